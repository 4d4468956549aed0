"""Refinement that converges where plain refinement crawls: the generalised conjugate residual method."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision

MAX_DIRECTIONS = 16
"""Each removes one slow mode. More than this many means that the rows are in effect dependent."""


class _Iterate(NamedTuple):
    solution: Array
    error: Array
    directions: Array
    images: Array
    pending: Array
    rounds: Array


def refine(
    times: Callable[[Array], Array], approximate: Callable[[Array], Array], rhs: Array, unit: Array, wanted: Array
) -> tuple[Array, Array]:
    """Solve times(u) = rhs, given an approximate inverse. Returns u and an estimate of its error.

    It minimises that estimate, `approximate(rhs − times(u))`, with each entry measured in its `unit`.
    """
    precision = Precision.of(rhs.dtype)

    def improve(last: _Iterate) -> _Iterate:
        # The first round only solves, so that one compiled copy of the inverse serves all.
        first = last.rounds < 0
        image = approximate(jnp.where(first, rhs, times(last.error * unit))) / unit
        shares = jnp.sum(last.images * image, 1, keepdims=True)
        direction, fresh = last.error - jnp.sum(shares * last.directions, 0), image - jnp.sum(shares * last.images, 0)
        size = lanes.norm(fresh)
        # A direction that the matrix annihilates belongs to dependent rows, and would only inflate their multipliers.
        usable = (
            last.pending
            & ~first
            & (size > 100 * precision.eps / precision.least_dual_diagonal * lanes.norm(last.error))
        )
        direction, fresh = (jnp.where(usable, vector / size, 0) for vector in (direction, fresh))
        length = lanes.total(fresh * last.error)
        solution, error = last.solution + length * direction, jnp.where(first, image, last.error - length * fresh)
        pending = last.pending & (first | usable) & (lanes.norm(error) > precision.eps**0.7 * lanes.norm(solution))
        slot = jnp.maximum(last.rounds, 0)
        directions, images = last.directions.at[slot].set(direction), last.images.at[slot].set(fresh)
        return _Iterate(solution, error, directions, images, pending, last.rounds + 1)

    zeros, none = jnp.zeros_like(rhs), jnp.zeros((MAX_DIRECTIONS, *rhs.shape), rhs.dtype)
    start = _Iterate(zeros, zeros, none, none, wanted, jnp.int32(-1))
    done = lax.while_loop(lambda last: lanes.any_lane(last.pending) & (last.rounds < MAX_DIRECTIONS), improve, start)
    return done.solution * unit, done.error * unit
