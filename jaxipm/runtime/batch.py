"""Solving a batch of jobs in lanes, also when the batch comes from `jax.vmap`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes, staging
from jaxipm.arrays.precision import solver_settings
from jaxipm.backends import selection
from jaxipm.backends.selection import backend
from jaxipm.ipm import iteration
from jaxipm.ipm.plan import Plan
from jaxipm.ipm.state import State
from jaxipm.ipm.trace import COLUMNS
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Answer, Best, Duals, Job, Result, cut_short, in_lanes, members_first, take
from jaxipm.model.sharing import sharing
from jaxipm.runtime.capacity import lane_count
from jaxipm.runtime.refill import EMPTY, Lanes, Progress, read_table, result_layout, with_refill
from jaxipm.runtime.storage import with_storage
from jaxipm.sensitivity.blocks import merge_axes
from jaxipm.status import RUNNING
from jaxipm.unstable import custom_vmap, in_present_x64


def solver(plan: Plan, batched: Job, progress: Progress | None = None, total: int = 0) -> Callable[[Job], Result]:
    """A function that solves a batch of jobs. Under `jax.vmap` it solves one larger batch.

    `total` is the size that the enclosing `vmap`s will make. They replace a smaller batch, so that one is not traced.
    """
    flat, options = plan.flat, plan.options
    has_effects = options.verbose or progress or flat.has_effects

    def run(jobs: Job) -> Result:
        return selection.follow_target(options.target, functools.partial(_solve_to_end, plan, batched, progress), jobs)

    @custom_vmap
    def solve(jobs: Job) -> Result:
        if has_effects or len(jobs.member) >= total:
            return run(jobs)
        shapes = jax.eval_shape(functools.partial(not_begun, flat, options.history), jobs, np.int32(RUNNING))
        return selection.deferred(run, shapes, jobs)

    @solve.def_vmap
    @in_present_x64
    def solve_mapped(outer: int, mapped: list[Job], jobs: Job) -> tuple[Result, Any]:
        inner = jobs.member.shape[-1]

        merged = merge_axes(jobs, mapped[0], batched, outer, inner)
        merged = merged._replace(member=jnp.where(merged.member < 0, -1, jnp.arange(outer * inner, dtype=jnp.int32)))
        # The storage was chosen for the `total`, which leaves out any `vmap` that stands outside a `jit` or a loop.
        larger = plan if outer * inner <= total else Plan.of(with_storage(flat, options, outer * inner), options)
        merged_batched = jax.tree.map(lambda a, b: a or b, mapped[0], batched)
        results = solver(larger, merged_batched, progress, total)(merged)
        results = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return solve


@solver_settings()
def _solve_to_end(plan: Plan, batched: Job, progress: Progress | None, jobs: Job) -> Result:
    if len(jobs.member) == 0:
        one = jax.tree.map(lambda a, has: jnp.zeros((1, *a.shape[1:]), a.dtype) if has else a, jobs, batched)
        shapes = jax.eval_shape(functools.partial(_solve_to_end, plan, batched, None), one)
        return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    batch = Batch(plan, batched, len(jobs.member))
    shapes = batch.shapes(jobs)

    def to_end(jobs: Job) -> Result:
        idle, table = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        finished, table, _ = batch.advance(jobs, idle, table, batch.size, None, progress)
        return batch.result(finished, table)

    return batch.as_a_whole(to_end, jobs)


def not_begun(flat: FlatProblem, history: int, jobs: Job, status: Array) -> Result:
    """The result of members that have not begun, which holds their starting points. The batch axis is first."""
    n, size = flat.x.size, len(jobs.member)
    x = jobs.x0 if jobs.warm is None else jnp.where(jobs.warm.usable[..., None], jobs.warm.x, jobs.x0)
    x = jnp.broadcast_to(jnp.clip(x, jobs.lower[..., :n], jobs.upper[..., :n]), (size, n))

    def unknown(*shape: int) -> Array:
        return jnp.full((size, *shape), jnp.nan, flat.dtype)

    rows = unknown(flat.row_count)
    zero = jnp.zeros(size, jnp.int32)
    answer = Answer(x, unknown(), rows, Duals(*map(jnp.zeros_like, (rows, x, x))))
    table = unknown(history, len(COLUMNS) + n) if history else None
    cones = flat.cones and jax.tree.map(jnp.transpose, flat.cones.blank_duals(unknown()))
    best = Best(answer, unknown(3), unknown(n + flat.ineq.size), cones)
    return Result(best, zero + status, zero, zero, zero, zero, table)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A run of `size` jobs that may pause. Its state is its lanes and, if those are refilled, a table of results."""

    plan: Plan
    batched: Job
    size: int

    @functools.cached_property
    def count(self) -> int:
        flat, options = self.plan.flat, self.plan.options
        shared = self.size > 1 and options.hessian == "exact" and sharing(flat, self.batched.parameters).jacobian
        return lane_count(flat, options, self.size, shared)

    @property
    def refills(self) -> bool:
        return self.size > self.count

    def shapes(self, jobs: Job) -> tuple[Lanes, Any]:
        """The shapes of the lanes and of the table. A run starts from zeros of these shapes."""
        members, dtype = jax.ShapeDtypeStruct((self.count,), np.int32), self.plan.flat.dtype
        state = staging.shapes_of(self._new_pool, jobs, members if self.refills else None)
        table = jax.ShapeDtypeStruct((self.size, len(result_layout(state, dtype).rows)), dtype)
        idle: Any = state, members, jax.ShapeDtypeStruct((), np.int32)
        return Lanes(*idle), table if self.refills else None

    def advance(
        self, jobs: Job, before: Lanes, table: Any, size: Any, passes: Array | None, progress: Progress | None = None
    ) -> tuple[Lanes, Any, Array]:
        """Take about `passes`, or run to the end if that is None. Only the first `size` jobs need to run.

        Returns the lanes, the table and the number of passes taken.
        """
        new_pool, step = functools.partial(self._new_pool, jobs), functools.partial(self._step, jobs)
        if self.refills:
            new_pool = functools.partial(self._optimised, new_pool)
            return with_refill(new_pool, step, jobs.member, size, before, table, passes, progress)

        def running(state: State) -> Array:
            return state.result.status == RUNNING

        def goes_on(carry: tuple[State, Array]) -> Array:
            wanted = (carry[1] == 0) | lanes.any_lane(running(carry[0]))
            return wanted if passes is None else wanted & (carry[1] < passes)

        def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
            return step(None, carry[0], jnp.ones(self.count, bool)), carry[1] + 1

        if passes is None:
            state = new_pool(None)
        else:
            state = lax.cond(before.loaded == 0, lambda: new_pool(None), lambda: before.state)
        state, taken = lax.while_loop(goes_on, one_pass, (state, jnp.int32(0)))
        if progress:
            progress(jnp.sum(jobs.member >= 0))
        members = jnp.where(running(state), jnp.arange(self.size, dtype=jnp.int32), EMPTY)
        return Lanes(state, members, jnp.int32(self.size)), None, taken

    def result(self, running: Lanes, table: Any, with_running: bool = False) -> Result:
        """The results, with the batch axis first."""
        result = read_table(running, table, with_running) if self.refills else running.state.result
        return members_first(result)

    def result_so_far(self, jobs: Job, running: Lanes, table: Any, status: Array) -> Result:
        """Members that have not ended get `status`."""
        waiting = jnp.arange(self.size) >= running.loaded
        return jax.tree.map(
            lambda new, old: jnp.where(waiting.reshape(-1, *[1] * (old.ndim - 1)), new, old),
            not_begun(self.plan.flat, self.plan.options.history, jobs, status),
            cut_short(self.result(running, table, with_running=True), status),
        )

    def as_a_whole(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, for a function that calls `advance`, optimised by the back end."""
        # Optimising a loop that refills might copy the table and the pool, so there `advance` optimises each part.
        return function(*arguments) if self.refills else self._optimised(function, *arguments)

    @functools.cached_property
    def _new_pool(self) -> Callable[[Job, Array | None], State]:
        @staging.jit  # One trace then gives both its shapes and its values.
        def new_pool(jobs: Job, members: Array | None) -> State:
            return iteration.init(self.plan, self._in_lanes(jobs, members), self.batched.parameters)

        return new_pool

    def _step(self, jobs: Job, members: Array | None, state: State, occupied: Array) -> State:
        def step(job: Job, state: State, occupied: Array) -> State:
            return iteration.step(self.plan, job, self.batched.parameters, state, occupied)

        given = self._in_lanes(jobs, members), state, occupied
        return self._optimised(step, *given) if self.refills else step(*given)

    def _optimised(self, function: Callable[..., Any], *arguments: Any) -> Any:
        flat = self.plan.flat
        return backend().optimised(function, *arguments, lane_count=self.count, size=flat.x.size + flat.row_count)

    def _in_lanes(self, jobs: Job, members: Array | None) -> Job:
        return in_lanes(jobs if members is None else take(jobs, self.batched, members), self.batched, self.count)
