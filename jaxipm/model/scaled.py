"""The scaled problem in lanes: values and derivatives of the user's functions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.box import Box
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Job, vmap_axes
from jaxipm.model.scaling import Scales
from jaxipm.model.smoothness import has_custom_vjp
from jaxipm.precision import Precision


@dataclasses.dataclass(frozen=True)
class Model:
    """min f(x) subject to r(v) = c(x) − (0, s) = 0 and v = (x, s) in the box."""

    flat: FlatProblem
    job: Job
    """In lanes, except for the parameters: those keep their batch axis first, or are shared."""
    batched_parameters: Any
    scales: Scales
    box: Box

    @property
    def n(self) -> int:
        return self.flat.x.size

    @property
    def eq_count(self) -> int:
        return self.flat.eq.size

    @property
    def precision(self) -> Precision:
        return self.flat.precision

    @property
    def x_box(self) -> Box:
        return self.box.part(slice(None, self.n))

    @property
    def slack_box(self) -> Box:
        return self.box.part(slice(self.n, None))

    def on_rows(self, slack_values: Array) -> Array:
        """Extend values on the `ineq` rows with zeros for the `eq` rows."""
        zeros = jnp.zeros(
            (*slack_values.shape[:-2], self.eq_count, slack_values.shape[-1]), slack_values.dtype
        )
        return jnp.concatenate([zeros, slack_values], -2)

    def residual(self, v: Array, rows: Array) -> Array:
        return rows - self.on_rows(v[self.n :])

    def objective(self, x: Array) -> Array:
        return self.scales.objective * self._each(self.flat.objective, x)

    def rows(self, x: Array) -> Array:
        return self.scales.rows * self._each(self.flat.rows, x)

    def first_derivatives(self, x: Array) -> tuple[Array, Array]:
        """∇f and the Jacobian of the rows."""
        forward = self.flat.row_count > self.n and not has_custom_vjp(self.flat)

        def derivatives(x: Array, parameters: Parameters) -> tuple[Array, Array]:
            jacobian = jax.jacfwd if forward else jax.jacrev
            return jax.grad(self.flat.objective)(x, parameters), jacobian(self.flat.rows)(x, parameters)

        return self._scaled(*self._each(derivatives, x))

    def second_derivatives(self, x: Array, weight: Array, y: Array) -> tuple[Array, Array, Array]:
        """∇f, the Jacobian and the Hessian of weight·f − yᵀc, from one joint linearisation."""

        def derivatives(x: Array, parameters: Parameters, weight: Array, y: Array) -> Any:
            return jax.jacfwd(jax.grad(self._lagrangian, has_aux=True))(x, parameters, weight, y)

        hessian, (gradient, jacobian) = self._each(derivatives, x, *self._user_weights(weight, y))
        unit = self.scales.x_unit
        return *self._scaled(gradient, jacobian), hessian * unit * unit[:, None]

    def lagrangian_gradient(self, x: Array, weight: Array, y: Array) -> Array:
        gradient = jax.grad(lambda *inputs: self._lagrangian(*inputs)[0])
        return self.scales.x_unit * self._each(gradient, x, *self._user_weights(weight, y))

    def _lagrangian(self, x: Array, parameters: Parameters, weight: Array, y: Array) -> Any:
        objective, rows = self.flat.objective(x, parameters), self.flat.rows(x, parameters)
        return weight * objective - jnp.sum(y * rows), (objective, rows)

    def _user_weights(self, weight: Array, y: Array) -> tuple[Array, Array]:
        return weight * self.scales.objective, y * self.scales.rows

    def _scaled(self, gradient: Array, jacobian: Array) -> tuple[Array, Array]:
        unit = self.scales.x_unit
        return gradient * unit * self.scales.objective, jacobian * unit * self.scales.rows[:, None]

    def _each(self, function: Callable[..., Any], x: Array, *others: Array) -> Any:
        axes = (-1, vmap_axes(self.batched_parameters), *[-1] * len(others))
        return jax.vmap(function, axes, -1)(x * self.scales.x_unit, self.job.parameters, *others)
