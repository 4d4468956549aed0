"""Many CUTEst problems through one compiled solver, for sweeps over options.

Compiling dominates a CUTEst run. Here each problem is padded to one of a few sizes, with fixed variables and
empty rows, and its functions are reached through host callbacks. The iterates are those of the problem itself
up to rounding; the times mean nothing.
"""

import functools
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks.cutest_set import Compiled

SIZES = [(16, 10, 40), (24, 170, 0), (110, 103, 50), (200, 0, 0)]
"""Variables, equalities and inequalities."""

_current: dict[str, Any] = {}


def _on_host(order: int, block: str, count: int, dtype: np.dtype, x: np.ndarray) -> np.ndarray:
    functions = _current["functions"]
    n, first = len(functions.x0), 1 + functions.eq_count
    point = np.asarray(x, float).reshape(-1)[:n]
    if _current.get(order, (None,))[0] != point.tobytes():
        _current[order] = point.tobytes(), np.asarray(functions.derivatives[order](point))
    values = _current[order][1][{"objective": slice(1), "eq": slice(1, first), "ineq": slice(first, None)}[block]]
    padded = np.zeros((count,) + x.shape[-1:] * order, dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded.reshape(x.shape[:-1] + padded.shape)


def _derivative(order: int, block: str, count: int) -> Any:
    @jax.custom_jvp
    def function(x: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct((count,) + x.shape * order, x.dtype)
        host = functools.partial(_on_host, order, block, count, x.dtype)
        return jax.pure_callback(host, shape, x, vmap_method="expand_dims")

    function.defjvp(lambda x, dx: (function(*x), _derivative(order + 1, block, count)(*x) @ dx[0]))
    return function


@functools.cache
def _functions(eq_count: int, ineq_count: int) -> tuple[Any, ...]:
    objective = _derivative(0, "objective", 1)
    blocks = (("eq", eq_count), ("ineq", ineq_count))
    return lambda x: objective(x)[0], *(_derivative(0, *block) if block[1] else lambda x: () for block in blocks)


def load(functions: Compiled, ineq_count: int) -> tuple[jaxipm.Problem, np.ndarray]:
    sizes = len(functions.x0), functions.eq_count, ineq_count
    n, eq_room, ineq_room = next(room for room in SIZES if all(np.less_equal(sizes, room)))
    _current.clear()
    _current["functions"] = functions
    x0, lower, upper = (np.pad(vector, (0, n - sizes[0])) for vector in functions[:3])
    row_limits = (np.where(np.arange(ineq_room) < ineq_count, 0, -np.inf), None) if ineq_room else None
    return jaxipm.Problem(*_functions(eq_room, ineq_room), bounds=(lower, upper), ineq_bounds=row_limits), x0
