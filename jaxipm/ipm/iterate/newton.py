"""Newton's method on the perturbed KKT conditions at the current point."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.log_barrier import barrier_gradient
from jaxipm.ipm.iterate.point import Point
from jaxipm.kkt.interface import InertiaCorrection
from jaxipm.kkt.system import Direction, System, factor_system
from jaxipm.model.box import Box


def multiplier_step(point: Point, box: Box, dv: Array, target: Array) -> Array:
    """dz from the linearised gap·z = target."""
    return jnp.where(box.paired, (target - point.z * box.signed(dv)) / point.gap - point.z, 0)


@dataclasses.dataclass(frozen=True)
class Newton:
    iterate: Iterate
    system: System

    @classmethod
    def factor(
        cls, iterate: Iterate, correction: InertiaCorrection, dual_regularisation: Array, correct: Array
    ) -> "Newton":
        diagonal = iterate.barrier_curvature
        if iterate.fit is not None:
            diagonal += jnp.pad(iterate.fit.damping, [(0, len(diagonal) - iterate.model.n), (0, 0)])
        system = factor_system(
            iterate.model,
            iterate.curvature.factorable(),
            iterate.local.jacobian,
            diagonal,
            typical=iterate.typical_curvature,
            dual_regularisation=dual_regularisation,
            correction=correction,
            correct=correct,
        )
        return cls(iterate, system)

    def rhs(self, mu: Array, corrector: Array | None = None) -> tuple[Array, Array]:
        """The right-hand side for the complementarity target μ + corrector."""
        model, point, local = self.iterate.model, self.iterate.point, self.iterate.local
        b_v = -mu * barrier_gradient(model, point.gap) - local.lagrangian_gradient
        if corrector is not None:
            b_v = b_v + model.box.net(corrector / point.gap)
        return b_v, -self.iterate.unwanted_residual

    def affine_and_centring(self) -> tuple[Direction, Direction]:
        """The direction for any μ is affine + μ·centring."""
        b_v, b_rows = self.rhs(jnp.zeros_like(self.iterate.local.theta))
        centring = -barrier_gradient(self.iterate.model, self.iterate.point.gap)
        dv, dy = self.system.solve(jnp.stack([b_v, centring]), jnp.stack([b_rows, jnp.zeros_like(b_rows)]))
        return Direction(dv[0], dy[0]), Direction(dv[1], dy[1])

    def dz(self, dv: Array, target: Array) -> Array:
        return multiplier_step(self.iterate.point, self.iterate.model.box, dv, target)
