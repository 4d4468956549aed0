"""Array helpers for lanes.

The iteration works on several problems at once, one a lane, with the lane axis last: a scalar has shape
(lanes,), a vector (n, lanes) and a matrix (m, n, lanes). Elementwise work then vectorises across lanes
however small the problem is, and a branch on `any(...)` really skips.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Below these sizes a fused multiply-and-sum beats a library call for each lane.
FUSED_MATVEC_ENTRIES = 10_000
FUSED_GRAM_ENTRIES = 600


def select(mask: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def _leading_axes(values: Array) -> tuple[int, ...]:
    return tuple(range(values.ndim - 1))


def total(values: Array) -> Array:
    return jnp.sum(values, _leading_axes(values))


def largest(values: Array) -> Array:
    """The largest entry in each lane, and at least zero."""
    return jnp.max(values, _leading_axes(values), initial=0)


def norm_inf(values: Array) -> Array:
    return largest(jnp.abs(values))


def norm(values: Array) -> Array:
    return jnp.sqrt(total(values * values))


def all_finite(values: Array) -> Array:
    return jnp.isfinite(total(values))


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector. The vector may have leading axes."""
    if matrix.shape[0] * matrix.shape[1] > FUSED_MATVEC_ENTRIES:
        return jnp.einsum("ijl,...jl->...il", matrix, vector)
    return jnp.sum(matrix * vector[..., None, :, :], -2)


def rmatvec(matrix: Array, vector: Array) -> Array:
    """matrix.T @ vector. The vector may have leading axes."""
    if matrix.shape[0] * matrix.shape[1] > FUSED_MATVEC_ENTRIES:
        return jnp.einsum("ijl,...il->...jl", matrix, vector)
    return jnp.sum(matrix * vector[..., :, None, :], -3)


def gram(matrix: Array, weights: Array) -> Array:
    """matrix.T @ diag(weights) @ matrix, with the lane axis first, as factorisations take it."""
    rows, columns, _ = matrix.shape
    if rows * columns**2 <= FUSED_GRAM_ENTRIES:
        return jnp.sum((matrix * weights[:, None])[:, :, None] * matrix[:, None], 0).transpose(2, 0, 1)
    stacked = matrix.transpose(2, 0, 1)
    return jnp.einsum("lki,lkj->lij", stacked * weights.T[:, :, None], stacked)


def when_any(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes of `mask`, skipped altogether when there are none."""
    return lax.cond(jnp.any(mask), lambda: select(mask, compute(), otherwise), lambda: otherwise)


def in_each(mask: Array, compute: Callable[[Callable[[Any], Any]], T], otherwise: T) -> T:
    """Like `when_any`, for rare and costly work: on a CPU only the lanes of `mask` pay for it.

    `compute` is given a function that cuts its operands down to the lanes being served.
    """
    if mask.shape[0] == 1 or jax.default_backend() != "cpu":
        return when_any(mask, lambda: compute(lambda tree: tree), otherwise)

    def serve(carry: tuple[Array, T]) -> tuple[Array, T]:
        waiting, results = carry
        lane = jnp.argmax(waiting)
        result = compute(lambda tree: jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, lane, 1, -1), tree))
        results = jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, lane, -1), results, result)
        return waiting & (jnp.arange(waiting.shape[0]) != lane), results

    return lax.while_loop(lambda carry: jnp.any(carry[0]), serve, (mask, otherwise))[1]


def codes(like: Array, value: int) -> Array:
    """An integer for each lane."""
    return jnp.full(like.shape[-1:], int(value), jnp.int32)


def flags(like: Array, value: bool) -> Array:
    """A boolean for each lane."""
    return jnp.full(like.shape[-1:], value)


def first_code(cases: list[tuple[Array, int]], default: Array) -> Array:
    """The code of the first case that holds in each lane."""
    for holds, code in reversed(cases):
        default = jnp.where(holds, int(code), default)
    return default
