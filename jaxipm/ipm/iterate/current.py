"""The current iterate with its local model. It holds no strategy's memory, so any strategy may read it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.local import Local
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.residuals import Optimality
from jaxipm.linalg.operators import Curvature
from jaxipm.model.scaled import Model

MU_FLOOR = 0.1
"""Times `tol`: complementarity then passes the stop test with room to spare."""


class Mode(NamedTuple):
    """What each lane's steps are for, and what they must respect."""

    restoring: Array
    """They lower the violation alone."""
    keeping: Array | None
    """In feasible mode, the chosen rows have come to hold and are now kept so."""
    holding: Array
    """They leave the residual as it is, since lowering it further would only raise the multipliers."""
    theta_ceiling: Array
    """None may raise θ beyond this."""


class Iterate(NamedTuple):
    model: Model
    point: Point
    mode: Mode
    local: Local
    curvature: Curvature
    """The Hessian W of the Lagrangian in x, or what stands in for it. Fixed variables are zeroed."""
    optimality: Optimality
    hessian_products: Callable[[], Callable[[Array], Array]] | None
    """Sets up products with the true Hessian, if what is factored is only an approximation."""

    @property
    def x(self) -> Array:
        return self.point.v[: self.model.n]

    @property
    def exact_hessian(self) -> bool:
        return self.hessian_products is None

    @property
    def acceptable_tol(self) -> Array:
        return jnp.maximum(self.model.precision.acceptable_tol, self.model.job.tol)

    @property
    def unwanted_residual(self) -> Array:
        """What a full step should remove."""
        return jnp.where(self.mode.holding, 0, self.local.residual)

    @property
    def barrier_curvature(self) -> Array:
        """Σ = Z/S, the barrier's primal-dual Hessian over v."""
        return self.model.box.both(self.point.z / self.point.gap)

    @property
    def mean_product(self) -> Array:
        return self.model.box.mean(self.point.gap * self.point.z)

    @property
    def typical_curvature(self) -> Array:
        """Stands in for 1 where a constant has the units of W, on problems whose curvature is far smaller."""
        slope = lanes.norm_inf(self.local.gradient) / jnp.maximum(lanes.norm_inf(self.x), 1)
        size = jnp.maximum(lanes.norm_inf(self.curvature.diagonal()), slope)
        return jnp.where(self.mode.restoring | (size == 0), 1, jnp.clip(size, self.model.precision.tiny**0.5, 1))

    @property
    def mu_floor(self) -> Array:
        job, scale = self.model.job, self.model.scales.objective
        return MU_FLOOR * job.tol * jnp.minimum(scale, 1) if job.centre is None else job.centre * scale
