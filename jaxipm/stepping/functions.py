"""A problem's functions as the host calls them: on flat NumPy vectors, in the user's units."""

from typing import Protocol

import jax
import numpy as np
from jax import Array

from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import solver_settings
from jaxipm.model.derivatives import first_order, second_order
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import can_saturate


class Functions(Protocol):
    @property
    def can_saturate(self) -> bool:
        """Whether a row may be constant over a wide region without being constant everywhere."""
        ...

    def objective(self, x: np.ndarray) -> np.ndarray: ...

    def rows(self, x: np.ndarray) -> np.ndarray: ...

    def gradient(self, x: np.ndarray) -> np.ndarray: ...

    def first_order(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∇f and the Jacobian."""
        ...

    def second_order(self, x: np.ndarray, weight: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those, and the gradient and Hessian of weight·f − yᵀc."""
        ...


class TracedFunctions:
    def __init__(self, flat: FlatProblem, parameters: Parameters, with_hessian: bool) -> None:
        self._flat, self._parameters, self._with_hessian = flat, parameters, with_hessian
        self.can_saturate = can_saturate(flat)

    def objective(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_objective(x, self._parameters, self._flat))

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_rows(x, self._parameters, self._flat)) if self._flat.row_count else x[:0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_gradient(x, self._parameters, self._flat))

    def first_order(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._with_hessian:
            return jax.device_get(_first_order(x, self._parameters, self._flat))
        # A Hessian for nothing costs less than one more program.
        gradient, jacobian, *_ = self.second_order(x, np.ones((), x.dtype), np.zeros(self._flat.row_count, x.dtype))
        return gradient, jacobian

    def second_order(self, x: np.ndarray, weight: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, _second_order(x, self._parameters, weight, y, self._flat)))


@compiled("flat")
@solver_settings()
def _objective(x: Array, parameters: Parameters, flat: FlatProblem) -> Array:
    return flat.objective(x, parameters)


@compiled("flat")
@solver_settings()
def _gradient(x: Array, parameters: Parameters, flat: FlatProblem) -> Array:
    return jax.grad(flat.objective)(x, parameters)


@compiled("flat")
@solver_settings()
def _rows(x: Array, parameters: Parameters, flat: FlatProblem) -> Array:
    return flat.rows(x, parameters)


@compiled("flat")
@solver_settings()
def _first_order(x: Array, parameters: Parameters, flat: FlatProblem) -> tuple[Array, ...]:
    return first_order(flat, x, parameters)


@compiled("flat")
@solver_settings()
def _second_order(x: Array, parameters: Parameters, weight: Array, y: Array, flat: FlatProblem) -> tuple[Array, ...]:
    return second_order(flat, x, parameters, weight, y)
