"""A concrete call on the NumPy executor. Every member of a run has its own lane, and it pauses after every pass.

When most members have ended, the others move to fewer lanes, once the work wasted on idle lanes would repay that trace.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.arrays import lanes
from jaxipm.arrays.caches import cached
from jaxipm.arrays.members import chosen
from jaxipm.backends import selection
from jaxipm.backends.numpy.interpreter.source import meter
from jaxipm.backends.numpy.opaque import QUESTIONS, Functions, answered_by, outline
from jaxipm.ipm import iteration
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.plan import Plan
from jaxipm.ipm.state import State
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Job, Result, cut_short, in_lanes, members_first
from jaxipm.model.scaled import in_each_lane
from jaxipm.options import Options
from jaxipm.runtime import cost_model
from jaxipm.runtime.batch import not_begun
from jaxipm.runtime.capacity import lane_count
from jaxipm.runtime.driver import Pause
from jaxipm.runtime.packing import Axes, Call, Solved, axes_first, pack, unpack
from jaxipm.runtime.programs import USUAL_CALLS, LazyProgram, find, interpret
from jaxipm.runtime.storage import with_storage
from jaxipm.status import RUNNING, Status

STATIC_OPTIONS = ("method", "barrier", "globalisation", "hessian", "lbfgs_memory", "start", "history")
"""The options that a trace of the iteration depends on, besides its `Needs`."""


@cached
def _plan(flat: FlatProblem, needs: Needs, *values: Any) -> Plan:
    return Plan.of(flat, Options(**dict(zip(STATIC_OPTIONS, values))), watched=True, needs=needs)


class Setup(NamedTuple):
    flat: FlatProblem
    """The problem, with its dense or sparse storage chosen."""
    plan: Plan
    """The plan for the problem's `outline`, which problems of one shape can share."""
    lane_count: int
    wasted: dict[int, float]
    """For each number of lanes, the work that narrowing to it would have saved so far."""


def _lanes_for(members: int) -> int:
    """Each number of lanes needs its own trace, so it is a power of four."""
    return 4 ** (((members - 1).bit_length() + 1) // 2)


@cached
def set_up(flat: FlatProblem, options: Options, size: int) -> Setup:
    with selection.for_numpy(True):
        stored = with_storage(flat, options, size)
        count = lane_count(stored, options, _lanes_for(size))
    values = (getattr(options, name) for name in STATIC_OPTIONS)
    return Setup(
        stored, _plan(outline(stored), Needs.of(flat, options), *values), count, collections.defaultdict(float)
    )


class TracedFunctions:
    """The `Functions` of a problem that JAX has traced."""

    def __init__(self, flat: FlatProblem, parameters: Parameters, batched: Any, may_compile: bool = True) -> None:
        self._flat = flat
        self._parameters, self._leaves = parameters, jax.tree.leaves(parameters)
        self._batched = tuple(map(bool, jax.tree.leaves(batched)))
        self._calls = USUAL_CALLS * may_compile
        self.programs = dict[str, LazyProgram]()

    def narrowed(self, places: np.ndarray) -> "TracedFunctions":
        """The functions of the lanes at these places."""
        batched = jax.tree.unflatten(jax.tree.structure(self._parameters), self._batched)
        parameters = jax.tree.map(lambda leaf, has: chosen(leaf, 0, places) if has else leaf, self._parameters, batched)
        return TracedFunctions(self._flat, parameters, batched, self._calls > 0)

    def answer(self, question: str, x: np.ndarray, *others: np.ndarray) -> Any:
        if question not in self.programs:
            static = QUESTIONS[question], self._flat, self._batched
            self.programs[question] = find(in_each_lane, static, x, self._parameters, *others)[0]
        return self.programs[question]([x, *self._leaves, *others], self._calls)


class NumpyRun:
    """One run on NumPy. Any `functions` replace the problem's own, and `flat` gives only shapes and limits."""

    def __init__(
        self,
        call: Call,
        flat: FlatProblem,
        options: Options,
        axes: Axes,
        size: int,
        members: np.ndarray,
        functions: Functions | None,
    ) -> None:
        stored, self.plan, count, self._wasted = set_up(flat, options, size)
        self._static, self._call = (flat, options, axes, count), call
        job, parameters, batched = interpret(_jobs, (flat, axes, count), call)
        self._job = jax.tree.map(np.ascontiguousarray, job._replace(member=members))
        self._functions = functions or TracedFunctions(stored, parameters, batched, options.executor == "auto")
        self._programs: list[LazyProgram] = []
        self._state: Any = None
        self._places = np.arange(count)
        """Each lane's place among the lanes that the run began with."""
        self._results: Result | None = None
        """The results of all those lanes when the run was last narrowed."""
        self._left_behind = 0

    @property
    def equations(self) -> int:
        """The equations in all its programs. Compiled code has a copy of the functions at each call site."""
        return sum(one.equations for one in (*self._programs, *getattr(self._functions, "programs", {}).values()))

    def advance(self, passes: int) -> Pause:
        with answered_by(self._functions):
            if self._state is None:
                init, leaves = find(_init, (self.plan.flat, self.plan), self._job)
                self._job, self._programs = self._job._replace(warm=None), [init]
                self._load(init(leaves))
            before = meter.work
            *self._state, latest, running, ended = self._programs[1].run(self._fixed + self._state)
        pause = Pause(bool(running), 1, self._left_behind + int(ended), latest, self.plan.flat)
        if running and (narrower := _lanes_for(int(running))) < len(self._places):
            self._wasted[narrower] += (meter.work - before) * (1 - narrower / len(self._places))
            if self._wasted[narrower] > cost_model.trace_cost(self.equations):
                self._narrow(narrower)
                self._left_behind = pause.ended
        return pause

    def _load(self, state: State) -> None:
        # The programs are kept in the cache of the first static argument.
        step, given = find(_step, (self.plan.flat, self.plan), self._job, state)
        inputs, job_leaves = step.as_inputs(given), len(jax.tree.leaves(self._job))
        self._programs[1:] = [step]
        self._fixed, self._state = inputs[:job_leaves], inputs[job_leaves:]

    def _narrow(self, count: int) -> None:
        assert isinstance(self._functions, TracedFunctions)
        state, self._results = self._programs[0].unflatten(self._state), self._all_results()
        running = np.flatnonzero((state.result.status == RUNNING) & (self._job.member >= 0))
        kept = np.resize(running, count)
        job, state = jax.tree.map(lambda leaf: np.ascontiguousarray(leaf[..., kept]), (self._job, state))
        self._job = job._replace(member=np.where(np.arange(count) < len(running), job.member, np.int32(-1)))
        self._functions, self._places = self._functions.narrowed(kept), self._places[kept]
        self._load(state)

    def _all_results(self) -> Result:
        def updated(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
            whole, real = np.array(whole), self._job.member >= 0
            whole[..., self._places[real]] = part[..., real]
            return whole

        result = self._programs[0].unflatten(self._state).result
        return result if self._results is None else jax.tree.map(updated, self._results, result)

    def finish(self, status: Status | None) -> Solved:
        """`status` is why the run was cut short, if it was."""
        return interpret(_solution, self._static, self._call, self._all_results(), status and np.int32(status))


def not_begun_solutions(
    call: Call, flat: FlatProblem, options: Options, axes: Axes, size: int, status: Status
) -> Solved:
    """The solutions of members that had not begun when the call was cut short. Each holds its starting point."""
    return interpret(_solution, (flat, options, axes, size), call, None, np.int32(status))


def _packed(flat: FlatProblem, axes: Axes, count: int, call: Call) -> tuple[Job, Job]:
    return pack(flat, *axes_first(call, axes), jnp.arange(count, dtype=jnp.int32))


def _jobs(flat: FlatProblem, axes: Axes, count: int, call: Call) -> tuple[Job, Any, Any]:
    jobs, batched = _packed(flat, axes, count, call)
    return in_lanes(jobs, batched, count)._replace(parameters={}), jobs.parameters, batched.parameters


def _init(_: FlatProblem, plan: Plan, job: Job) -> State:
    with selection.calls_out(True):
        return iteration.init(plan, job, None)


def _step(_: FlatProblem, plan: Plan, job: Job, state: State) -> tuple[Any, ...]:
    with selection.calls_out(True):
        state = iteration.step(plan, job, None, state, lanes.flags(job.tol, True))
    running, is_member = state.result.status == RUNNING, job.member >= 0
    return state, state.latest, jnp.sum(running & is_member), jnp.sum(~running & is_member)


def _solution(
    flat: FlatProblem, options: Options, axes: Axes, count: int, call: Call, result: Any, status: Any
) -> Solved:
    jobs, batched = _packed(flat, axes, count, call)
    if result is None:
        return unpack(flat, not_begun(flat, options.history, jobs, status), jobs, batched, options)
    result = members_first(result)
    return unpack(flat, result if status is None else cut_short(result, status), jobs, batched, options, axes is None)
