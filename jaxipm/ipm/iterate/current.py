"""The current iterate with its local model. It holds no strategy's memory, so any strategy may read it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.cones import Cones
from jaxipm.ipm.iterate.local import Local
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.iterate.phase import Phase
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.residuals import Optimality
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.linalg.operators import Curvature
from jaxipm.model.scaled import Model

MU_FLOOR = 0.1
"""μ stays above this times `tol`, at which complementarity passes the stop test with a margin."""
NEAR_TOLERANCE = 100.0
"""An error within this times `tol` is near the tolerance. This is Ipopt's acceptable level."""


class Fit(NamedTuple):
    """What is known of an objective that is a sum of squares."""

    may_end: Array
    """Whether the curvature is the exact Hessian and the last step was small, as a success needs."""
    damping: Array
    """A diagonal to add to the curvature when it is factored."""
    size: Array
    """The size of the terms in the residuals, about ‖|J|·|x|‖. Their rounding error is eps times this."""
    on_plateau: Array
    """The residuals are not zero, and respond to no variable, as where an exponential has underflowed."""


class Iterate(NamedTuple):
    needs: Needs
    model: Model
    point: Point
    phase: Array
    feasible_mode: Array | None
    """The lanes in which the rows chosen by the `feasible` option have come to hold, and are now kept so."""
    theta_ceiling: Array | None
    """No step may raise θ beyond this. Only a retry sets it."""
    local: Local
    curvature: Curvature
    """The Hessian W of the Lagrangian in x, or what stands in for it. Fixed variables are zeroed."""
    optimality: Optimality
    hessian_products: Callable[[], Callable[[Array], Array]] | None
    """This sets up products with the true Hessian. It is None unless an approximation is factored."""
    cones: Cones | None
    fit: Fit | None = None

    @property
    def x(self) -> Array:
        return self.point.v[: self.model.n]

    @property
    def restoring(self) -> Array:
        return self.phase == int(Phase.RESTORATION) if self.needs.restoration else lanes.flags(self.phase, False)

    @property
    def settling(self) -> Array:
        return self.phase == int(Phase.SETTLING)

    @property
    def exact_hessian(self) -> bool:
        return self.hessian_products is None

    @property
    def near_tol(self) -> Array:
        return jnp.minimum(NEAR_TOLERANCE * self.model.job.tol, self.model.acceptable_tol)

    @property
    def unwanted_residual(self) -> Array:
        """The residual for the step to remove. Restoration's rows are r + θ·y = 0, and settling removes none."""
        residual = self.local.residual
        if self.needs.restoration:
            residual += jnp.where(self.restoring, self.local.theta * self.point.y, 0)
        return jnp.where(self.settling, 0, residual)

    @property
    def barrier_curvature(self) -> Array:
        """Σ = Z/S, the barrier's primal-dual Hessian over v."""
        return self.model.box.both(self.point.z / self.point.gap)

    @property
    def mean_product(self) -> Array:
        return self.model.box.mean(self.point.gap * self.point.z)

    @property
    def typical_curvature(self) -> Array:
        """The size of W, at most 1. It scales constants with the units of W on problems of very small curvature."""
        gradient_per_length = lanes.norm_inf(self.local.gradient) / jnp.maximum(lanes.norm_inf(self.x), 1)
        size = jnp.maximum(lanes.norm_inf(self.curvature.diagonal()), gradient_per_length)
        size = switched(Safeguard.TYPICAL_CURVATURE, self.model, size, 1)
        return jnp.where(self.restoring | (size == 0), 1, jnp.clip(size, self.model.precision.tiny**0.5, 1))

    @property
    def mu_floor(self) -> Array:
        return MU_FLOOR * self.model.job.tol * self.optimality.objective_unit
