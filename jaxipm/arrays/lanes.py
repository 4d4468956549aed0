"""Array helpers for lanes.

The iteration works on several problems at once, one in each lane, with the lane axis last: a scalar has shape
(lanes,), a vector (n, lanes) and a matrix (m, n, lanes). Elementwise work then vectorises across lanes
however small the problem is, and a branch on `any(...)` really skips.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backends.selection import backend
from jaxipm.unstable import custom_vmap

T = TypeVar("T")


def keep(values: Array) -> Array:
    """The same values, computed only once. Use it on costly values that many operations will read."""
    return backend().keep(values)


def select(mask: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def joined(first: Array, second: Array) -> Array:
    """The entries of one vector followed by those of another, such as the variables and the slacks."""
    return backend().joined(first, second)


def total(values: Array, kept_axes: int = 1) -> Array:
    """The sum over all axes but the last `kept_axes`."""
    return backend().reduce(values, "sum", kept_axes)


def total_along(values: Array, axis: int) -> Array:
    return backend().sum_along(values, axis % values.ndim)


def count(mask: Array, like: Array) -> Array:
    """The number of true entries in each lane. It is a float and at least 1, so that it can be a divisor."""
    return jnp.maximum(total(mask.astype(like.dtype)), 1)


def largest(values: Array, kept_axes: int = 1) -> Array:
    """The largest entry in each lane, or zero if that is larger. A NaN propagates."""
    return backend().reduce(values, "max", kept_axes)


def any_lane(mask: Array) -> Array:
    return backend().reduce(mask, "any", kept_axes=0)


@custom_vmap
def any_mapped(flag: Array) -> Array:
    """`any`, also over the axes of every enclosing `vmap`. A loop or a branch on the result is then not batched."""
    return jnp.any(flag)


@any_mapped.def_vmap
def _any_mapped_under_vmap(size: int, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_mapped(flag), False


def norm_inf(values: Array) -> Array:
    return largest(jnp.abs(values))


def norm(values: Array) -> Array:
    return jnp.sqrt(total(values * values))


def all_finite(values: Array) -> Array:
    return jnp.isfinite(total(values))


def signature(pivots: Array) -> Array:
    """The number of positive pivots minus that of negative ones.

    It is NaN if any pivot is zero or not finite, so a finite result determines both counts.
    """
    return total(jnp.where((pivots != 0) & jnp.isfinite(pivots), jnp.sign(pivots), jnp.nan))


def when_any(mask: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes of `mask`, skipped altogether when there are none."""
    return lax.cond(any_lane(mask), lambda: select(mask, compute(), otherwise), lambda: otherwise)


def probe(like: Array) -> Array:
    """A fixed vector in [−1, 1] that shares no symmetry with any problem, the same in each lane."""
    return jnp.broadcast_to(jnp.cos(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)[:, None], like.shape)


def codes(like: Array, value: int) -> Array:
    """An integer for each lane."""
    return jnp.full(like.shape[-1:], int(value), jnp.int32)


def flags(like: Array, value: bool) -> Array:
    """A boolean for each lane."""
    return jnp.full(like.shape[-1:], value)


def first_code(cases: Sequence[tuple[Array, int]], default: Array) -> Array:
    """The code of the first case that holds in each lane."""
    for holds, code in reversed(cases):
        default = jnp.where(holds, int(code), default)
    return default


def is_among(code: Array, values: Sequence[int]) -> Array:
    return functools.reduce(jnp.logical_or, (code == int(value) for value in values), flags(code, False))
