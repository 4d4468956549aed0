"""The user's functions, traced once and restated on flat vectors."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.model.trees import Layout
from jaxipm.precision import Precision

if TYPE_CHECKING:
    from jaxipm.problem import Problem

Parameters = dict[str, list[Any]]
"""Every array that the functions read besides x: the leaves of `args`, and what each function closes over."""


@dataclasses.dataclass(frozen=True, eq=False)
class FlatProblem:
    """Pure functions of a flat x and explicit parameters. The rows are `eq` followed by `ineq`."""

    x: Layout
    eq: Layout
    ineq: Layout
    objective_dtype: np.dtype
    dtype: np.dtype
    programs: dict[str, Any]
    colouring: Any = None
    """Set by `sparsity.with_colouring` when the derivatives are sparse."""

    @property
    def precision(self) -> Precision:
        return Precision.of(self.dtype)

    @property
    def row_count(self) -> int:
        return self.eq.size + self.ineq.size

    def objective(self, x: Array, parameters: Parameters) -> Array:
        return self._call("objective", x, parameters)[0].astype(self.dtype)

    def rows(self, x: Array, parameters: Parameters) -> Array:
        leaves = self._call("eq", x, parameters) + self._call("ineq", x, parameters)
        return self.eq.ravel(leaves, self.dtype)

    def lagrangian(
        self, x: Array, parameters: Parameters, weight: Array | float, y: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """weight·f − yᵀc, with f and c."""
        objective, rows = self.objective(x, parameters), self.rows(x, parameters)
        return weight * objective - jnp.sum(y * rows), (objective, rows)

    def _call(self, name: str, x: Array, parameters: Parameters) -> list[Array]:
        inputs = jax.tree.leaves(self.x.unravel(x)) + parameters["args"]
        return list(jax.core.eval_jaxpr(self.programs[name], parameters[name], *inputs))


def flatten_problem(problem: "Problem", x0: Any, args: tuple[Any, ...]) -> tuple[FlatProblem, Parameters]:
    """Trace the functions at one member's shapes. The caller supplies the parameters' "args" entry."""
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(x0)):
        raise TypeError("x0 is complex. Use its real and imaginary parts as separate variables.")
    x = Layout.of(x0)
    if x.size == 0:
        raise ValueError("x0 holds no numbers. Give a starting value for at least one variable.")
    programs, parameters, outputs = {}, {}, {}
    for name in ("objective", "eq", "ineq"):
        traced, outputs[name] = _trace(name, getattr(problem, name), x, args)
        programs[name], parameters[name] = traced.jaxpr, list(traced.consts)
    if getattr(outputs["objective"], "shape", None) != ():
        raise ValueError(
            f"objective must return a scalar, but it returned {Layout.of(outputs['objective']).describe()}. "
            "Reduce it to one number, with jnp.sum for instance."
        )
    # The coarsest type that x or a result passes through limits the accuracy of the whole solve.
    results = [a for a in jax.tree.leaves(outputs) if a.size and jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = min(x.dtypes + Layout.of(results).dtypes, key=lambda dtype: dtype.itemsize)
    objective, eq, ineq = (Layout.of(outputs[name]) for name in ("objective", "eq", "ineq"))
    return FlatProblem(x, eq, ineq, objective.dtypes[0], dtype, programs), parameters


def _trace(name: str, function: Callable[..., Any] | None, x: Layout, args: tuple[Any, ...]) -> tuple[Any, Any]:
    def call(x: Any, args: tuple[Any, ...]) -> Any:
        if function is None:
            return None
        result = call_user(name, function, "x, *args", x, *args)
        if result is None:
            raise TypeError(f"{name} returned None. End it with a return statement; () stands for no rows.")
        return jax.tree.map(lambda leaf: _real(name, leaf), result)

    with jax.default_matmul_precision("highest"):
        return jax.make_jaxpr(call, return_shape=True)(x.abstract(), args)


def _real(name: str, leaf: Any) -> Array:
    try:
        array = jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(f"{name} returned a {type(leaf).__name__}. Return arrays or numbers.") from None
    if array.dtype == bool:
        raise TypeError(f"{name} returned booleans. Return the difference a - b in place of a comparison.")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned complex numbers. Return real and imaginary parts separately.")
    return array


def call_user(name: str, function: Callable[..., Any], form: str, *inputs: Any) -> Any:
    """Call one of the user's functions on tracers, and explain the usual mistakes."""
    try:
        return function(*inputs)
    except Exception as error:
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(cause, jax.errors.TracerBoolConversionError) for cause in causes):
            raise TypeError(
                f"{name} branches in Python on a traced value (if, while, max, min). "
                "Use jnp.where, jnp.maximum or jax.lax.cond."
            ) from error
        conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
        if any(isinstance(cause, conversions) for cause in causes):
            raise TypeError(
                f"{name} hands a traced value to NumPy, math or float(), or uses one as a size. Write it with "
                "jax.numpy (jnp.sin for np.sin, jnp.array for np.array), and close over sizes."
            ) from error
        if isinstance(error, TypeError) and not _accepts(function, inputs):
            raise TypeError(
                f"{name} is called as {name}({form}), here with {len(inputs)} argument(s), which it does not "
                "accept. Every function of a Problem receives all of args."
            ) from error
        error.add_note(f"Raised by {name}, called with {Layout.of(inputs).describe()}.")
        raise


def _accepts(function: Callable[..., Any], inputs: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*inputs)
    except TypeError:
        return False
    except ValueError:  # A built-in without a signature.
        pass
    return True
