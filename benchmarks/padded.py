"""Many CUTEst problems through one compiled solver, for sweeps over options.

Compiling dominates a CUTEst run. Here each problem is padded to one of a few sizes, with fixed variables and
empty rows, and its functions are reached through host callbacks. The iterates are those of the problem itself
up to rounding; the times mean nothing.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

import jaxipm
from benchmarks.cutest_set import Compiled

SIZES = [(16, 12, 40), (11, 170, 0), (64, 98, 50), (200, 0, 0)]
"""Variables, equalities and inequalities."""

_current: dict[str, Any] = {}


def _on_host(order: int, block: str, _: Any, output: Any, x: Any, weights: Any = None) -> None:
    functions, output = _current["functions"], np.asarray(output)
    n, first = len(functions.x0), 1 + functions.eq_count
    point = np.array(np.asarray(x).reshape(-1)[:n], float)
    if _current.get(order, (None,))[0] != point.tobytes():
        _current[order] = point.tobytes(), np.asarray(functions.derivatives[order](point))
    values = _current[order][1][{"objective": slice(1), "eq": slice(1, first), "ineq": slice(first, None)}[block]]
    if weights is not None:
        values = np.tensordot(np.asarray(weights).reshape(-1)[: len(values)], values, 1)
    output[...] = 0
    output[(..., *map(slice, values.shape))] = values


def _block(block: str, count: int) -> Any:
    """A function whose gradient can be differentiated again, with one callback for each derivative."""

    def host(order: int, shape: tuple[int, ...], x: jax.Array, *weights: jax.Array) -> jax.Array:
        callback, result = functools.partial(_on_host, order, block), jax.ShapeDtypeStruct(shape, x.dtype)
        return buffer_callback(callback, result, vmap_method="expand_dims")(x, *weights)

    def jacobian(x: jax.Array) -> jax.Array:
        return host(1, (count, *x.shape), x)

    values = jax.custom_jvp(lambda x: host(0, (count,), x))
    values.defjvps(lambda dx, _, x: jacobian(x) @ dx)
    pullback = jax.custom_jvp(lambda x, y: y @ jacobian(x))
    pullback.defjvps(lambda dx, _, x, y: host(2, 2 * x.shape, x, y) @ dx, None)
    function = jax.custom_vjp(lambda x: values(x))
    function.defvjp(lambda x: (values(x), x), lambda x, y: (pullback(x, y),))
    return function


@functools.cache
def _problem(eq_count: int, ineq_count: int) -> jaxipm.Problem:
    """One for each size, with the limits as arguments."""

    def with_limits(function: Any) -> Any:
        return lambda x, bounds, row_limits: function(x)

    objective, blocks = _block("objective", 1), (("eq", eq_count), ("ineq", ineq_count))
    functions = lambda x: objective(x)[0], *(_block(*block) if block[1] else lambda x: () for block in blocks)
    return jaxipm.Problem(
        *map(with_limits, functions),
        bounds=lambda bounds, row_limits: bounds,
        ineq_bounds=lambda bounds, row_limits: (row_limits if ineq_count else None, None),
    )


def room_for(*sizes: int) -> tuple[int, int, int] | None:
    return next((room for room in SIZES if all(np.less_equal(sizes, room))), None)


def load(functions: Compiled, ineq_count: int) -> tuple[Any, ...]:
    """The problem, its start and its arguments."""
    sizes = len(functions.x0), functions.eq_count, ineq_count
    n, eq_room, ineq_room = room_for(*sizes)
    _current.clear()
    _current["functions"] = functions
    x0, lower, upper = (np.pad(vector, (0, n - sizes[0])) for vector in functions[:3])
    return _problem(eq_room, ineq_room), x0, (lower, upper), np.where(np.arange(ineq_room) < ineq_count, 0, -np.inf)
