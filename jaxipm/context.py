"""What the strategies are given in an iteration, and what a step method gives back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.errors import Errors
from jaxipm.kkt.interface import Backend
from jaxipm.local import Curvature, Local
from jaxipm.model.scaled import Model
from jaxipm.state import LastStep, Point, State


@dataclasses.dataclass(frozen=True)
class Context:
    model: Model
    state: State
    local: Local
    curvature: Curvature
    errors: Errors
    backend: Backend
    hessian_products: Callable[[], Callable[[Array], Array]] | None
    """Sets up products with the true Hessian, if `curvature` is factored only as an approximation."""

    def with_state(self, **changes: Any) -> "Context":
        return dataclasses.replace(self, state=self.state._replace(**changes))

    @property
    def acceptable_tol(self) -> Array:
        return jnp.maximum(self.model.precision.acceptable_tol, self.model.job.tol)

    @property
    def point(self) -> Point:
        return self.state.point

    @property
    def restoring(self) -> Array:
        return self.state.restoration.active

    @property
    def unwanted_residual(self) -> Array:
        """What a full step should remove."""
        return jnp.where(self.state.monitor.holding, 0, self.local.residual)

    @property
    def sigma(self) -> Array:
        """Σ = Z/S, the barrier's primal-dual Hessian over v."""
        return jnp.sum(self.point.z / self.point.gap, 0)

    @property
    def mean_product(self) -> Array:
        return self.model.box.mean(self.point.gap * self.point.z)

    @property
    def typical_curvature(self) -> Array:
        """Stands in for 1 where a constant has the units of W, on problems whose curvature is far smaller."""
        slope = lanes.norm_inf(self.local.gradient) / jnp.maximum(lanes.norm_inf(self.point.v[: self.model.n]), 1)
        size = jnp.maximum(lanes.norm_inf(self.curvature.diagonal()), slope)
        return jnp.where(self.restoring | (size == 0), 1, jnp.clip(size, self.model.precision.tiny**0.5, 1))

    @property
    def mu_floor(self) -> Array:
        job, scale = self.model.job, self.model.scales.objective
        return 0.1 * job.tol * jnp.minimum(scale, 1) if job.centre is None else job.centre * scale


class Demand(NamedTuple):
    """Which lanes ask what of the step method."""

    step: Array
    curvature_check: Array
    """Lanes at a first-order point, which end there unless negative curvature leads away."""
    new_barrier: Array
    """Lanes whose barrier problem has changed, so that a filter or a penalty starts afresh."""


class Move(NamedTuple):
    point: Point
    taken: Array
    failed: Array
    """The method has no acceptable step left to try from this point."""
    consistent: Array
    """Whether the linearised rows had a solution."""
    mu: Array
    memory: Any
    report: LastStep
    tentative: Array
    """The step may yet be taken back, so nothing should be concluded from it."""


class Method(Protocol):
    def start(self, model: Model, point: Point, theta: Array) -> Any:
        """The method's memory at a first point with violation `theta`."""
        ...

    def advance(self, context: Context, demand: Demand) -> Move: ...
