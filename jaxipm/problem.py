"""The statement of a nonlinear program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.model.fingerprint import ByIdentity, hashable
from jaxipm.model.trees import as_arrays

FIELD_NAMES = ("objective", "eq", "ineq", "bounds", "ineq_bounds")


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray))


def split_arrays(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The arrays among a pytree's leaves, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(arrays: list[Any]) -> Any:
        given = iter(arrays)
        return jax.tree.unflatten(structure, [next(given) if _is_array(leaf) else leaf for leaf in leaves])

    return [leaf for leaf in leaves if _is_array(leaf)], rebuild


def _checked_limits(name: str, limits: Any) -> Any:
    if limits is None or callable(limits):
        return limits
    # The limits are copied as arrays, so that new values reuse the compiled program and later edits have no effect.
    sides = as_arrays(limit_pair(name, limits), name)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.array(leaf, float), sides)


def limit_pair(name: str, limits: Any) -> tuple[Any, Any]:
    is_sequence = isinstance(limits, (tuple, list)) or (_is_array(limits) and limits.ndim > 0)
    if not is_sequence or len(limits) != 2:
        found = f"{len(limits)} items" if is_sequence else f"a {type(limits).__name__}"
        raise ValueError(
            f"{name} must be the pair (lower, upper), or a function of *args that returns it; got {found}. "
            "For one (low, high) pair per entry, pass tuple(zip(*pairs))."
        )
    return limits[0], limits[1]


_ByIdentity = ByIdentity
"""Stored pickles may refer to the class by this name."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """The objective of `Problem.from_residuals`."""

    residuals: Callable[..., Any]

    def __call__(self, *inputs: Any) -> Any:
        return sum(jnp.sum(jnp.square(leaf)) for leaf in jax.tree.leaves(self.residuals(*inputs))) / 2

    def __repr__(self) -> str:
        return f"SumOfSquares({getattr(self.residuals, '__name__', self.residuals)})"


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `objective(x, *args)` subject to `eq(x, *args) == 0`, `ineq(x, *args) >= 0` and bounds on x.

    Args:
        objective: returns a scalar.
        eq: returns any pytree of arrays, or is None.
        ineq: likewise.
        bounds: `(lower, upper)`, or a function of `*args` that returns the pair. Each side is None, a scalar
            or a pytree that broadcasts to x. Infinite and equal bounds are allowed.
        ineq_bounds: the same for the rows of `ineq`. The default is `(0, inf)`.

    A problem is immutable. It is a pytree whose leaves are the arrays in its bounds and in any callable that
    is itself a pytree, so it can be an argument of a jitted function.

    Globals, attributes and closed-over values are read when a problem is first solved, as `jit` reads them.
    After changing one, build the problem again; that compiles nothing unless the computation has changed.
    """

    __slots__ = ("__weakref__", "_arrays", "_rest")
    _arrays: tuple[Any, ...]
    _rest: tuple[Any, tuple[Any, ...]]

    def __init__(
        self,
        objective: Callable[..., Any],
        eq: Callable[..., Any] | None = None,
        ineq: Callable[..., Any] | None = None,
        bounds: Any = None,
        ineq_bounds: Any = None,
    ) -> None:
        for name, function in (("objective", objective), ("eq", eq), ("ineq", ineq)):
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(
                    f"{name} must be one function of (x, *args), not a {type(function).__name__}. "
                    "For several constraints, return a tuple or dict of them from one function."
                )
        if ineq is None and ineq_bounds is not None:
            raise ValueError("ineq_bounds was given without ineq. Pass ineq too, or use bounds to limit x.")
        limits = _checked_limits("bounds", bounds), _checked_limits("ineq_bounds", ineq_bounds)
        leaves, structure = jax.tree.flatten((objective, eq, ineq, *limits))
        self._arrays = tuple(leaf for leaf in leaves if _is_array(leaf))
        self._rest = structure, tuple(None if _is_array(leaf) else hashable(leaf) for leaf in leaves)

    @classmethod
    def from_residuals(
        cls,
        residuals: Callable[..., Any],
        eq: Callable[..., Any] | None = None,
        ineq: Callable[..., Any] | None = None,
        bounds: Any = None,
        ineq_bounds: Any = None,
    ) -> "Problem":
        """A least-squares problem: minimise half the sum of the squares of `residuals(x, *args)`, which returns any
        pytree of arrays. The other arguments are those of `Problem`.

        Knowing the residuals, the solver needs fewer iterations and gets more digits, and `covariance` can be used.
        """
        if not callable(residuals):
            raise TypeError(f"residuals must be one function of (x, *args), not a {type(residuals).__name__}.")
        return cls(SumOfSquares(residuals), eq, ineq, bounds, ineq_bounds)

    def _field(self, name: str) -> Any:
        structure, others = self._rest
        arrays = iter(self._arrays)
        leaves = [next(arrays) if o is None else o.value if isinstance(o, ByIdentity) else o for o in others]
        return structure.unflatten(leaves)[FIELD_NAMES.index(name)]

    objective = property(lambda self: self._field("objective"))
    eq = property(lambda self: self._field("eq"))
    ineq = property(lambda self: self._field("ineq"))
    bounds = property(lambda self: self._field("bounds"))
    ineq_bounds = property(lambda self: self._field("ineq_bounds"))

    def __repr__(self) -> str:
        fields = {name: self._field(name) for name in FIELD_NAMES}
        shown = [f"{k}={getattr(v, '__name__', v)}" for k, v in fields.items() if v is not None]
        return f"Problem({', '.join(shown)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self._arrays, self._rest

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Problem":
        problem = object.__new__(cls)
        problem._arrays, problem._rest = tuple(arrays), rest
        return problem
