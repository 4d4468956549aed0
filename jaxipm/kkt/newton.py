"""Newton's method on the perturbed KKT conditions at the current point."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm.context import Context
from jaxipm.kkt.system import Direction, System, factor_system
from jaxipm.local import barrier_pull
from jaxipm.model.box import net, signed
from jaxipm.state import Point, Shift


def multiplier_step(point: Point, paired: Array, dv: Array, target: Array) -> Array:
    """dz from the linearised gap·z = target."""
    return jnp.where(paired, (target - point.z * signed(dv)) / point.gap - point.z, 0)


@dataclasses.dataclass(frozen=True)
class Newton:
    context: Context
    system: System

    @classmethod
    def factor(cls, context: Context, shift: Shift, correct: Array) -> "Newton":
        system = factor_system(
            context.backend,
            context.model,
            context.curvature.factorable(),
            context.local.jacobian,
            context.sigma,
            typical=context.typical_curvature,
            softness=jnp.where(context.restoring, context.local.theta, context.state.dual_regularisation),
            shift=shift,
            correct=correct,
        )
        return cls(context, system)

    def rhs(self, mu: Array, corrector: Array | None = None) -> tuple[Array, Array]:
        """The right-hand side for the complementarity target μ + corrector."""
        model, point, local = self.context.model, self.context.point, self.context.local
        b_v = mu * barrier_pull(model, point.gap) - local.force
        if corrector is not None:
            b_v = b_v + net(corrector / point.gap)
        return b_v, -self.context.unwanted_residual - jnp.where(self.context.restoring, local.theta * point.y, 0)

    def affine_and_centring(self) -> tuple[Direction, Direction]:
        """The direction for any μ is affine + μ·centring."""
        b_v, b_rows = self.rhs(jnp.zeros_like(self.context.local.theta))
        pull = barrier_pull(self.context.model, self.context.point.gap)
        dv, dy = self.system.solve(jnp.stack([b_v, pull]), jnp.stack([b_rows, jnp.zeros_like(b_rows)]))
        return Direction(dv[0], dy[0]), Direction(dv[1], dy[1])

    def dz(self, dv: Array, target: Array) -> Array:
        return multiplier_step(self.context.point, self.context.model.box.paired, dv, target)
