"""The scheduler: a fixed number of lanes, each refilled from the batch as soon as its problem ends.

Cost then follows the mean iteration count rather than the worst, and working memory depends on the lanes.
Members are set up a block at a time into a pool, so that set-up stays out of the common pass.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import Bundle, Packed
from jaxipm.ipm.state import State
from jaxipm.model.job import Result
from jaxipm.status import RUNNING

Progress = Callable[[Array], None]
"""Called inside the program with the number of members that have just ended."""

EMPTY = -1


class _Lanes(NamedTuple):
    state: Packed[State]
    members: Array
    """Which member each lane holds, or `EMPTY`."""
    loaded: Array
    """How many members have been given a lane."""


def with_refill(
    init: Callable[[Array], State],
    step: Callable[[Array, State, Array], State],
    count: int,
    labels: Array,
    dtype: np.dtype,
    progress: Progress | None,
) -> Result:
    """Run every member through `count` lanes. The result has the members along its last axis."""
    size, positions = len(labels), jnp.arange(count, dtype=jnp.int32)
    new_pool = jax.jit(lambda members: Packed.of(init(members), dtype))
    load, store = (_load_each, _store_each) if lanes.on_cpu() else (_load_all, _store_all)

    def run_block(block: Array, carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        first = block * count
        pool, end = new_pool(first + positions), jnp.minimum(first + count, size)

        def one_pass(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
            packed, members, loaded = load(carry[0], pool, first, end)
            state = step(members, packed.open(), members != EMPTY)
            ended = (members != EMPTY) & (state.result.status != RUNNING)
            table = store(carry[1], state.result, members, ended)
            return _Lanes(Packed.of(state, dtype), jnp.where(ended, EMPTY, members), loaded), table

        def goes_on(carry: tuple[_Lanes, Array]) -> Array:
            return (carry[0].loaded < end) | ((end == size) & lanes.any_lane(carry[0].members != EMPTY))

        after = lax.while_loop(goes_on, one_pass, carry)
        if progress:
            progress(_ended(after[0], labels) - _ended(carry[0], labels))
        return after

    # Zeros read as a lane that has ended.
    idle = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(new_pool, positions))
    results = jax.eval_shape(lambda packed: Bundle.of(packed.open().result, dtype), idle)
    start = (
        _Lanes(idle, jnp.full_like(positions, EMPTY), jnp.int32(0)),
        jnp.zeros((size, results.rows.shape[0]), dtype),
    )
    _, table = lax.fori_loop(jnp.int32(0), jnp.int32(math.ceil(size / count)), run_block, start)
    return dataclasses.replace(results, rows=table.T).open()


def _ended(running: _Lanes, labels: Array) -> Array:
    """How many members have ended, not counting padding, which comes last and has a negative label."""
    real = jnp.sum(labels >= 0)
    return jnp.minimum(running.loaded, real) - jnp.sum((running.members != EMPTY) & (running.members < real))


# A CPU copies only the lanes that change, one by one. An accelerator moves all of them at once.


def _load_each(running: _Lanes, pool: Packed[State], first: Array, end: Array) -> _Lanes:
    waiting = lanes.as_bits(running.members == EMPTY)

    def load(carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        (state, members, loaded), lane = carry
        state = jax.tree.map(lambda old, new: lanes.put(old, lanes.cut(new, loaded - first), lane), state, pool)
        return _Lanes(state, lanes.put(members, loaded[None], lane), loaded + 1), lanes.next_lane(waiting, lane)

    return lax.while_loop(
        lambda carry: (carry[1] >= 0) & (carry[0].loaded < end), load, (running, lanes.next_lane(waiting))
    )[0]


def _store_each(table: Array, results: Result, members: Array, ended: Array) -> Array:
    def store(lane: Array, table: Array) -> Array:
        row = Bundle.of(jax.tree.map(lambda leaf: lanes.cut(leaf, lane), results), table.dtype).rows.T
        return lanes.put(table, row, lanes.cut(members, lane)[0], axis=0)

    return lanes.for_each(ended, store, table)


def _load_all(running: _Lanes, pool: Packed[State], first: Array, end: Array) -> _Lanes:
    empty = running.members == EMPTY
    drawn = running.loaded + jnp.cumsum(empty, dtype=jnp.int32) - 1
    fresh = empty & (drawn < end)
    arrivals = jax.tree.map(lambda leaf: leaf.at[..., drawn - first].get(mode="clip"), pool)
    loaded = running.loaded + jnp.sum(fresh, dtype=jnp.int32)
    return _Lanes(lanes.select(fresh, arrivals, running.state), jnp.where(fresh, drawn, running.members), loaded)


def _store_all(table: Array, results: Result, members: Array, ended: Array) -> Array:
    return table.at[jnp.where(ended, members, len(table))].set(Bundle.of(results, table.dtype).rows.T, mode="drop")
