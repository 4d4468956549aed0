"""SciPy's bounds and constraints, restated as a `Problem`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial


class Rows(NamedTuple):
    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray
    keep_feasible: np.ndarray

    @property
    def is_equality(self) -> bool:
        return not (self.lower.any() or self.upper.any())


def bind(caller: Callable[..., Any], function: Callable[..., Any], args: Any) -> Partial:
    """`caller(function, args, x)` as a pytree, so that new floats and arrays reuse the compiled program.

    Integers, strings and other objects stay as they are, since a SciPy function may use them as sizes or switches.
    """
    return Partial(caller, function, jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, args))


def _row_values(function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Array:
    return jnp.ravel(jnp.asarray(function(x, *args)))


def _product(matrix: Array, x: Array) -> Array:
    return matrix @ x


def evaluate_all(functions: tuple[Callable[[Array], Array], ...], x: Array) -> tuple[Array, ...]:
    return tuple(function(x) for function in functions)


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    pairs = list(bounds)
    if len(pairs) not in (1, n) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be a Bounds, or one (min, max) pair for each of the {n} variables.")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return np.array(lower, float), np.array([np.inf if high is None else high for _, high in pairs], float)


def read_constraints(constraints: Any, n: int) -> list[Rows]:
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    return [_read_one(f"constraints[{i}]", one, n) for i, one in enumerate([constraints] if single else constraints)]


def _read_one(name: str, constraint: Any, n: int) -> Rows:
    from scipy import optimize, sparse

    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f"{name} needs 'type' set to 'eq' or 'ineq', and a function under 'fun'.")
        function = bind(_row_values, constraint["fun"], tuple(constraint.get("args", ())))
        return Rows(function, np.array(0.0), np.array(0.0 if kind == "eq" else np.inf), np.array(False))
    if isinstance(constraint, optimize.LinearConstraint):
        matrix = np.asarray(constraint.A.toarray() if sparse.issparse(constraint.A) else constraint.A, float)
        if matrix.shape[1] != n:
            raise ValueError(f"{name}.A has {matrix.shape[1]} columns, but x0 has {n} entries. Make them equal.")
        function = Partial(_product, matrix)
    elif isinstance(constraint, optimize.NonlinearConstraint):
        function = bind(_row_values, constraint.fun, ())
    else:
        raise TypeError(
            f"{name} is a {type(constraint).__name__}. Use a dict, a LinearConstraint or a NonlinearConstraint."
        )
    limits = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
    return Rows(function, *limits, np.asarray(constraint.keep_feasible, bool))
