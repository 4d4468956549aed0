"""Solving a batch of jobs in lanes, also when the batch comes from `jax.vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.blocks import merge_axes
from jaxipm.arrays.bundle import Packed
from jaxipm.arrays.precision import solver_settings
from jaxipm.batching.capacity import lane_count
from jaxipm.batching.refill import Progress, with_refill
from jaxipm.ipm import iteration
from jaxipm.ipm.plan import Plan
from jaxipm.ipm.state import State
from jaxipm.model.job import Job, Result, take, to_lanes
from jaxipm.status import RUNNING


def solver(plan: Plan, batched: Job, progress: Progress | None = None) -> Callable[[Job], Result]:
    """A function that solves a batch of jobs. Under `jax.vmap` it solves one larger batch."""

    @jax.custom_batching.custom_vmap
    def solve(jobs: Job) -> Result:
        with solver_settings():
            return _members_first(_schedule(plan, jobs, batched, progress))

    @solve.def_vmap
    def solve_mapped(outer: int, mapped: list[Job], jobs: Job) -> tuple[Result, Any]:
        inner = jobs.member.shape[-1]

        merged = merge_axes(jobs, mapped[0], batched, outer, inner)
        merged = merged._replace(member=jnp.where(merged.member < 0, -1, jnp.arange(outer * inner, dtype=jnp.int32)))
        results = solver(plan, jax.tree.map(lambda a, b: a or b, mapped[0], batched), progress)(merged)
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return solve


def _members_first(result: Result) -> Result:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result._replace(best=result.best.open()))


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
        return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], 0), leaf.dtype), shapes)
    if size > count:
        return with_refill(init, step, count, jobs.member, plan.flat.dtype, progress)
    everywhere, dtype = jnp.ones(count, bool), plan.flat.dtype
    _, state = lax.while_loop(
        lambda carry: carry[0] | lanes.any_lane(carry[1].open().result.status == RUNNING),
        lambda carry: (False, Packed.of(step(None, carry[1].open(), everywhere), dtype)),
        (True, Packed.of(init(None), dtype)),
    )
    if progress:
        progress(jnp.sum(jobs.member >= 0))
    return state.open().result
