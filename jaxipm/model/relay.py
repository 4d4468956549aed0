"""A model whose functions are not in the program, so that one compiled iteration serves every problem of a size.

A step reads its evaluations, in order, from a tape of answers. At the first that is missing it notes the question and
runs on with zeros. The driver discards that run, adds the answer, and runs the step again. This is reverse
communication with no change to the iteration, and with no callback, so JAX's persistent cache can keep the program.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.dense import DenseCurvature, DenseMatrix
from jaxipm.linalg.operators import Curvature
from jaxipm.model.scaled import Model, Slopes, hessian_in_scaled_units, in_scaled_units


class Question(enum.IntEnum):
    NONE = 0
    OBJECTIVE = 1
    ROWS = 2
    FIRST_ORDER = 3
    SECOND_ORDER = 4
    LAGRANGIAN_GRADIENT = 5
    VALUES = 6

    def axes(self) -> tuple[str, ...]:
        """Of each part of the answer: "x" runs over the variables, and "c" over the rows."""
        return ((), ("",), ("c",), ("x", "cx"), ("x", "cx", "x", "xx"), ("x",), ("", "c"))[self]

    def shapes(self, variables: int, rows: int) -> list[tuple[int, ...]]:
        return [tuple(variables if axis == "x" else rows for axis in part) for part in self.axes()]


class Relay(NamedTuple):
    """It takes the place of a job's parameters."""

    answers: Array
    answered: Array
    """How much of the tape is filled."""
    can_saturate: Array
    cursor: Any
    asked: Any
    """References to how much has been read, and to the first open question: its kind, weight, x and y."""

    @classmethod
    def of(cls, size: int, answers: Array, answered: Array, can_saturate: Array) -> "Relay":
        asked = jnp.zeros(2 + size, answers.dtype)
        return cls(answers, answered, can_saturate, jax.new_ref(jnp.int32(0)), jax.new_ref(asked))


class RelayedModel(Model):
    """For one lane."""

    @property
    def can_saturate(self) -> Array:
        return self._relay.can_saturate

    def objective(self, x: Array) -> Array:
        return self.scales.objective * self._ask(Question.OBJECTIVE, x)[0]

    def rows(self, x: Array) -> Array:
        return self.scales.rows * self._ask(Question.ROWS, x)[0]

    def values(self, x: Array) -> tuple[Array, Array]:
        objective, rows = self._ask(Question.VALUES, x)
        return self.scales.objective * objective, self.scales.rows * rows

    def first_derivatives(self, x: Array, weight: Array, y: Array) -> Slopes:
        (gradient, jacobian), (weight, y) = self._ask(Question.FIRST_ORDER, x), self._user_weights(weight, y)
        return self._slopes(gradient, jacobian, weight * gradient - DenseMatrix.of(jacobian).transposed_times(y))

    def second_derivatives(self, x: Array, weight: Array, y: Array) -> tuple[Slopes, Curvature]:
        *slopes, hessian = self._ask(Question.SECOND_ORDER, x, *self._user_weights(weight, y))
        hessian = hessian_in_scaled_units(hessian, self.scales, self.x_box.free)
        return self._slopes(*slopes), DenseCurvature(DenseMatrix.of(hessian))

    def lagrangian_gradient(self, x: Array, weight: Array, y: Array) -> Array:
        return self.scales.x_unit * self._ask(Question.LAGRANGIAN_GRADIENT, x, *self._user_weights(weight, y))[0]

    def _slopes(self, *parts: Array) -> Slopes:
        gradient, jacobian, of_lagrangian = in_scaled_units(*parts, scales=self.scales, free=self.x_box.free)
        return Slopes(gradient, DenseMatrix.of(jacobian), of_lagrangian)

    @property
    def _relay(self) -> Relay:
        assert isinstance(self.job.parameters, Relay)
        return self.job.parameters

    def _ask(self, question: Question, x: Array, weight: Array | None = None, y: Array | None = None) -> list[Array]:
        relay, shapes = self._relay, question.shapes(self.n, self.flat.row_count)
        sizes, start = [math.prod(shape) for shape in shapes], relay.cursor[...]
        if sum(sizes) == 0:
            return [jnp.zeros((*shape, 1), x.dtype) for shape in shapes]
        weight = jnp.zeros_like(x[0]) if weight is None else weight
        y = jnp.zeros_like(self.scales.rows) if y is None else y
        posed = jnp.concatenate([jnp.full_like(weight, int(question)), weight, (x * self.scales.x_unit)[:, 0], y[:, 0]])
        relay.asked[...] = jnp.where(start == relay.answered, posed, relay.asked[...])
        relay.cursor[...] = jnp.minimum(start + sum(sizes), relay.answered + 1)
        answer = lax.dynamic_slice_in_dim(relay.answers, start, sum(sizes))
        return [part.reshape(*shape, 1) for part, shape in zip(lax.split(answer, sizes), shapes)]
