"""The correction pairs that every quasi-Newton update is made from (Waltz et al., section 3.8)."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.hessian.products import differences
from jaxipm.local import Curvature, Local, localise
from jaxipm.model.scaled import Model
from jaxipm.state import State


class Secant(NamedTuple):
    x: Array
    gradient: Array
    """∇ₓL at the last x, with the new multipliers."""
    approximation: Any


class QuasiNewton(abc.ABC):
    exact = False

    @abc.abstractmethod
    def identity(self, x: Array) -> Any:
        """The approximation before any pair."""

    @abc.abstractmethod
    def update(self, approximation: Any, s: Array, y: Array) -> Any:
        """Take in a step s of unit length, along which the gradient changed by y."""

    @abc.abstractmethod
    def curvature(self, approximation: Any) -> Curvature: ...

    def start(self, x: Array) -> Secant:
        return Secant(x, jnp.zeros_like(x), self.identity(x))

    def linearise(self, model: Model, state: State, weight: Array) -> tuple[Local, Curvature, Secant]:
        x, last = state.point.v[: model.n], state.hessian
        local = localise(model, state.point, weight, model.first_derivatives(x, weight, state.point.y))
        s, y = x - last.x, jnp.where(model.x_box.free, local.force[: model.n] - last.gradient, 0)
        length = lanes.norm(s)
        informative = (length > 100 * model.precision.eps * lanes.norm_inf(x)) & lanes.all_finite(y / length)
        updated = self.update(last.approximation, s / length, y / length)
        approximation = lanes.select(informative, updated, last.approximation)
        return local, self.curvature(approximation), last._replace(approximation=approximation)

    def products(self, model: Model, state: State, local: Local, curvature: Curvature) -> Callable[[Array], Array]:
        return differences(model, state, local)

    def remember(self, model: Model, local: Local, before: State, after: State) -> Secant:
        x, new_x = before.point.v[: model.n], after.point.v[: model.n]
        gradient = local.weight * local.gradient - local.jacobian.transposed_times(after.point.y)
        # Restoration has another Lagrangian, and a failed search discredits what was learnt.
        afresh = (before.restoration.active != after.restoration.active) | (after.shift.floor > 0)
        afresh |= before.recovery.restarts + before.recovery.doubts != after.recovery.restarts + after.recovery.doubts
        return lanes.select(afresh, self.start(new_x), Secant(x, gradient, before.hessian.approximation))
