"""The scheduler: a fixed number of lanes, each refilled from the batch as soon as its problem ends.

Cost then follows the mean iteration count rather than the worst, and working memory depends on the lanes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm import iteration, lanes
from jaxipm.capacity import lane_count
from jaxipm.model.job import Job, Result, take, to_lanes
from jaxipm.plan import Plan
from jaxipm.precision import solver_settings
from jaxipm.state import State
from jaxipm.status import RUNNING

Progress = Callable[[Array], None]
"""Called inside the program with the number of members that have just ended."""


class _Lanes(NamedTuple):
    state: State
    members: Array
    """Which member each lane holds."""
    occupied: Array
    loaded: Array
    """How many members have been given a lane."""
    table: Array
    """A packed result for each member."""


def solver(plan: Plan, batched: Job, progress: Progress | None = None) -> Callable[[Job], Result]:
    """A function that solves a batch of jobs. Under `jax.vmap` it solves one larger batch."""

    @jax.custom_batching.custom_vmap
    def solve(jobs: Job) -> Result:
        with solver_settings():
            return _schedule(plan, jobs, batched, progress)

    @solve.def_vmap
    def solve_mapped(outer: int, mapped: list[Job], jobs: Job) -> tuple[Result, Any]:
        inner = jobs.member.shape[-1]

        def merge(leaf: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return leaf
            leaf = leaf if has_outer else leaf[None]
            leaf = leaf if has_inner else leaf[:, None]
            return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(
                outer * inner, *leaf.shape[2:]
            )

        merged = jax.tree.map(merge, jobs, mapped[0], batched)
        merged = merged._replace(
            member=jnp.where(merged.member < 0, -1, jnp.arange(outer * inner, dtype=jnp.int32))
        )
        results = solver(plan, jax.tree.map(lambda a, b: a or b, mapped[0], batched), progress)(merged)
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return solve


def _schedule(plan: Plan, jobs: Job, batched: Job, progress: Progress | None) -> Result:
    size = jobs.member.shape[0]
    count = lane_count(plan.flat, plan.options, size)

    def in_lanes(members: Array | None) -> Job:
        chosen = jobs if members is None else take(jobs, batched, members)
        moved = to_lanes(chosen._replace(parameters={}), batched._replace(parameters={}), count)
        return moved._replace(parameters=chosen.parameters)

    def init(members: Array | None) -> State:
        return iteration.init(plan, in_lanes(members), batched.parameters)

    def step(members: Array | None, state: State, occupied: Array) -> State:
        return iteration.step(plan, in_lanes(members), batched.parameters, state, occupied)

    if size == 0:
        one = jax.tree.map(lambda a, has: jnp.zeros((1, *a.shape[1:]), a.dtype) if has else a, jobs, batched)
        shapes = jax.eval_shape(lambda jobs: _schedule(plan, jobs, batched, None), one)
        return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    if size > count:
        return _with_refill(init, step, size, count, jobs.member, progress)
    everywhere = jnp.ones(count, bool)
    _, state = lax.while_loop(
        lambda carry: carry[0] | jnp.any(carry[1].result.status == RUNNING),
        lambda carry: (False, step(None, carry[1], everywhere)),
        (True, init(None)),
    )
    if progress:
        progress(jnp.sum(jobs.member >= 0))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), state.result)


def _with_refill(
    init: Callable[[Array], State],
    step: Callable[[Array, State, Array], State],
    size: int,
    count: int,
    labels: Array,
    progress: Progress | None,
) -> Result:
    """Set members up a block at a time, so that set-up stays out of the common pass."""
    init, positions = jax.jit(init), jnp.arange(count, dtype=jnp.int32)
    template = jax.eval_shape(init, positions)

    def run_block(block: Array, carry: _Lanes) -> _Lanes:
        first = block.astype(jnp.int32) * count
        pool, end = init(first + positions), jnp.minimum(first + count, size)

        def one_pass(carry: _Lanes) -> _Lanes:
            candidates = carry.loaded + jnp.cumsum(~carry.occupied, dtype=jnp.int32) - 1
            fresh = ~carry.occupied & (candidates < end)
            arrivals = jax.tree.map(lambda leaf: leaf.at[..., candidates - first].get(mode="clip"), pool)
            members, occupied = jnp.where(fresh, candidates, carry.members), carry.occupied | fresh
            state = step(members, lanes.select(fresh, arrivals, carry.state), occupied)
            ended = occupied & (state.result.status != RUNNING)
            table = carry.table.at[jnp.where(ended, members, size)].set(_pack(state.result), mode="drop")
            return _Lanes(
                state, members, occupied & ~ended, carry.loaded + jnp.sum(fresh, dtype=jnp.int32), table
            )

        def goes_on(carry: _Lanes) -> Array:
            return (carry.loaded < end) | ((end == size) & jnp.any(carry.occupied))

        after = lax.while_loop(goes_on, one_pass, carry)
        if progress:
            progress(_ended(after, labels) - _ended(carry, labels))
        return after

    # Zeros read as a lane that has ended.
    idle = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), template)
    table = jnp.zeros((size, _pack(idle.result).shape[1]), idle.point.v.dtype)
    start = _Lanes(idle, positions, jnp.zeros(count, bool), jnp.int32(0), table)
    return _unpack(lax.fori_loop(0, math.ceil(size / count), run_block, start).table, template.result)


def _ended(carry: _Lanes, labels: Array) -> Array:
    """How many members have ended, not counting padding, which comes last and has a negative label."""
    real = jnp.minimum(carry.loaded, jnp.sum(labels >= 0))
    return real - jnp.sum(carry.occupied & (labels[carry.members] >= 0))


def _pack(result: Result) -> Array:
    """One row for each lane, so that one scatter stores every field. The counts are exact as floats."""
    dtype, count = result.residuals.dtype, result.status.shape[0]
    return jnp.concatenate([leaf.reshape(-1, count).astype(dtype) for leaf in jax.tree.leaves(result)]).T


def _unpack(table: Array, template: Result) -> Result:
    leaves, structure = jax.tree.flatten(template)
    columns, start = [], 0
    for leaf in leaves:
        stop = start + math.prod(leaf.shape[:-1])
        columns.append(table[:, start:stop].reshape(len(table), *leaf.shape[:-1]).astype(leaf.dtype))
        start = stop
    return structure.unflatten(columns)
