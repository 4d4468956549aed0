"""SciPy's objective and constraints called from Python, for when JAX cannot trace them all."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.compat.differences import Differences
from jaxipm.compat.scipy_forms import Stated, as_dense

EXACT, GIVEN, DIFFERENCES = "exact", "given", "finite differences"


class Piece:
    """The objective, as a vector of one entry, or one constraint; each with the best derivatives to be had."""

    def __init__(self, stated: Stated, traceable: bool, differences: Differences, start: np.ndarray | None) -> None:
        """A constraint is called at `start` for its size. The objective, which may be undefined there, has none."""
        self.name, self.calls = stated.name, collections.Counter[str]()
        self._differences, self._last = differences, (b"", np.zeros(0))
        self._function, self._jacobian, self._hessian = stated.function, stated.jacobian, stated.hessian
        self.slope_source = EXACT if traceable or stated.linear else GIVEN if stated.jacobian else DIFFERENCES
        self.curvature_source = EXACT if traceable or stated.linear else GIVEN if stated.hessian else None
        if traceable and not stated.linear:
            self._function, self._jacobian, self._hessian = map(jax.jit, _by_jax(stated.traced))
        self.size = 1 if start is None else len(self.value(start))

    def value(self, x: np.ndarray) -> np.ndarray:
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._evaluate(x)
        return self._last[1]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self.calls["jacobian"] += 1
        if self._jacobian is None:
            return self._differences.jacobian(self._evaluate, x, functools.partial(self.value, x))
        return self._shaped(self._jacobian(x.copy()), (self.size, len(x)), "first derivative")

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the weighted sum of the entries."""
        assert self._hessian is not None
        self.calls["hessian"] += 1
        return self._shaped(self._hessian(x.copy(), weights), (len(x), len(x)), "Hessian")

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self.calls["value"] += 1
        result = self._function(x.copy())
        if result is None or np.iscomplexobj(result):
            raise TypeError(f"{self.name} returned {result!r}. Return real numbers.")
        values = np.array(result, float).ravel()
        if len(values) != (size := getattr(self, "size", len(values))):
            wanted = "a scalar" if size == 1 else f"{size} values, as at the start"
            raise ValueError(f"{self.name} must return {wanted}, but it returned {len(values)} values.")
        return values

    def _shaped(self, matrix: Any, shape: tuple[int, int], what: str) -> np.ndarray:
        array = as_dense(matrix)
        if array.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(f"The {what} of {self.name} has shape {array.shape}. It must have shape {shape}.")
        return array.reshape(shape)


def _by_jax(function: Callable[[Array], Array]) -> tuple[Callable[..., Array], ...]:
    def values(x: Array) -> Array:
        return jnp.ravel(function(x)).astype(float)

    return values, jax.jacfwd(values), jax.hessian(lambda x, weights: weights @ values(x))


class HostFunctions:
    """The `Functions` of the stepping driver. The rows are in the order of the pieces."""

    can_saturate = True

    def __init__(self, objective: Piece, constraints: list[Piece]) -> None:
        self.goal, self.constraints = objective, constraints

    @property
    def pieces(self) -> list[Piece]:
        return [self.goal, *self.constraints]

    def objective(self, x: np.ndarray) -> np.ndarray:
        return self.goal.value(x)[0, ...]

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[:0], *(piece.value(x) for piece in self.constraints)])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.goal.jacobian(x)[0]

    def first_order(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stacked = np.concatenate([piece.jacobian(x) for piece in self.pieces])
        return stacked[0], stacked[1:]

    def second_order(self, x: np.ndarray, weight: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        gradient, jacobian = self.first_order(x)
        weights = np.split(np.append(weight, -y), np.cumsum([piece.size for piece in self.pieces])[:-1])
        hessians = [piece.hessian(x, own) for piece, own in zip(self.pieces, weights)]
        with np.errstate(all="ignore"):
            hessian = np.sum(hessians, 0)
            return gradient, jacobian, weight * gradient - y @ jacobian, (hessian + hessian.T) / 2
