"""The correction pairs that every quasi-Newton update is made from (Waltz et al., section 3.8)."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.hessian.products import differences
from jaxipm.ipm.hessian.strategy import Linearisation, TakenStep
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.local import localise
from jaxipm.ipm.iterate.point import Point
from jaxipm.linalg.operators import Curvature
from jaxipm.model.scaled import Model

SHORTEST_STEP = 100.0
"""A step below this times eps·‖x‖ is skipped. It has hardly two correct digits, and its change of gradient has none."""


class Secant(NamedTuple):
    x: Array
    gradient: Array
    """∇ₓL at the last x, with the new multipliers."""
    approximation: Any


class QuasiNewton(abc.ABC):
    @abc.abstractmethod
    def identity(self, x: Array) -> Any:
        """The approximation before any pair."""

    @abc.abstractmethod
    def update(self, approximation: Any, s: Array, y: Array) -> Any:
        """Take in a step s of unit length, along which the gradient changed by y."""

    @abc.abstractmethod
    def curvature(self, approximation: Any) -> Curvature: ...

    def start(self, model: Model, point: Point) -> Secant:
        return self._blank(point.v[: model.n])

    def _blank(self, x: Array) -> Secant:
        return Secant(x, jnp.zeros_like(x), self.identity(x))

    def linearise(
        self, model: Model, point: Point, weight: Array, feasible_mode: Array | None, memory: Secant
    ) -> Linearisation:
        x = point.v[: model.n]
        local = localise(model, point, weight, model.first_derivatives(x, weight, point.y))
        s = x - memory.x
        y = jnp.where(model.x_box.free, local.lagrangian_gradient[: model.n] - memory.gradient, 0)
        length = lanes.norm(s)
        informative = (length > SHORTEST_STEP * model.precision.eps * lanes.norm_inf(x)) & lanes.all_finite(y / length)
        updated = self.update(memory.approximation, s / length, y / length)
        approximation = lanes.select(informative, updated, memory.approximation)
        return Linearisation(
            local,
            self.curvature(approximation),
            products=lambda: differences(model, point, local, feasible_mode),
            memory=Secant(x, memory.gradient, approximation),
        )

    def remember(self, memory: Secant, iterate: Iterate, step: TakenStep, forget: Array) -> Secant:
        local, after = iterate.local, step.point
        gradient = local.weight * local.gradient - local.jacobian.transposed_times(after.y)
        return lanes.select(forget, self._blank(after.v[: len(memory.x)]), memory._replace(gradient=gradient))
