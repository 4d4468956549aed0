"""A concrete call on a program with its functions compiled in, which pauses for the driver several times a second."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.backend import register_backend_cache

from jaxipm.api.packing import Call, Inputs, axes_first, pack, unpack
from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import solver_settings, unchecked
from jaxipm.batching.batch import Schedule
from jaxipm.batching.devices import Placement, home, spread
from jaxipm.batching.refill import Lanes
from jaxipm.batching.storage import with_storage
from jaxipm.ipm import trace
from jaxipm.ipm.plan import Plan
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job
from jaxipm.options import Options
from jaxipm.solution import Solution
from jaxipm.stepping.driver import Control, Glance, Pace, drive


@dataclasses.dataclass(eq=False)
class _Program:
    """All that shapes a compiled run, and what is known of it from earlier ones."""

    flat: FlatProblem
    options: Options
    watched: bool
    axes: tuple[int | None, ...] | None
    """None for `solve`, whose results have no batch axis."""
    size: int
    placement: Placement | None
    pace: Pace = dataclasses.field(default_factory=Pace)
    schedule: Any = None
    zeros: Any = None
    """The lanes before a run, as they are carried; and the shape of its table."""
    shapes: Any = None

    def carried(self, lanes: Lanes) -> Any:
        """One problem's lanes go from call to call as one array, since each array costs as much as a pass does."""
        if self.axes is not None:
            return lanes
        return jnp.concatenate([leaf.ravel().astype(self.flat.dtype) for leaf in jax.tree.leaves(lanes)])

    def opened(self, carried: Any) -> Lanes:
        if self.axes is not None:
            return carried
        shapes, structure = jax.tree.flatten(self.shapes)
        parts = lax.split(carried, [shape.size for shape in shapes])
        return jax.tree.unflatten(structure, [a.reshape(s.shape).astype(s.dtype) for a, s in zip(parts, shapes)])

    def jobs(self, call: Call, batched: Inputs, members: Array) -> Job:
        """The first call also makes the schedule."""
        flat = with_storage(self.flat, self.options, len(members))
        jobs, batched_jobs = pack(flat, call.parameters, call.inputs, batched, call.numbers, members)
        self.schedule = self.schedule or Schedule(Plan.of(flat, self.options, self.watched), batched_jobs, len(members))
        return jobs

    def on_each_device(self, run: Any, call: Call, own: Any) -> tuple[Any, Any]:
        call, batched = axes_first(call, self.axes)
        return spread(
            self.placement,
            lambda members, call, own: run(self.jobs(call, batched.inputs, members), own),
            self.size,
            call,
            batched,
            own,
        )


@functools.lru_cache(maxsize=256)
def _program(structure: Any, *settings: Any) -> _Program:
    return _Program(*settings)


register_backend_cache(_program, "jaxipm's resumable programs")


def solve_with_pauses(
    call: Call,
    flat: FlatProblem,
    options: Options,
    control: Control,
    watched: bool = False,
    axes: tuple[int | None, ...] | None = None,
    size: int = 1,
    placement: Placement | None = None,
) -> Solution:
    """A program that is `watched` in any case need not be compiled again for a log or a callback."""
    if options.verbose:
        options = dataclasses.replace(options, verbose=False)
    leaves, structure = jax.tree.flatten(call)
    program = _program(structure, flat, options, watched or control.watches, axes, size, placement)
    run = _Run(program, call, control.watches, home(placement, leaves))
    with unchecked():
        if (status := drive(run, control, flat.x)) is not None:
            return _finish(call, run.lanes, run.table, np.int32(status), program)
    return _finish(call, run.lanes, run.table, None, program) if run.solution is None else run.solution


class _Run:
    def __init__(self, program: _Program, call: Call, watched: bool, sharding: Any) -> None:
        self._program, self._call, self._watched, self.pace = program, call, watched, program.pace
        program.zeros = program.zeros or _zeros(call, program)
        self.lanes, table = program.zeros
        self.table, self.solution = table and np.zeros(table.shape, table.dtype), None
        if sharding is not None:
            # Or else the second call, whose inputs the first has placed, would be compiled again.
            self.lanes, self.table = jax.device_put((self.lanes, self.table), sharding)

    @property
    def storage(self) -> str | None:
        return trace.describe_storage(self._program.schedule.plan.flat)

    def advance(self, passes: int) -> Glance:
        self.solution, (self.lanes, self.table, counts, latest) = _advance(
            self._call, self.lanes, self.table, np.int32(passes), self._program
        )
        running, taken, ended = np.asarray(counts).reshape(-1, 3).T.tolist()
        if self._watched and (latest := np.asarray(latest)).ndim > 2:
            latest = np.hstack(list(latest))
        return Glance(any(running), max(taken), sum(ended), latest)


@solver_settings()
def _zeros(call: Call, program: _Program) -> tuple[Any, Any]:
    found = []

    def note_shapes(jobs: Job, own: Any) -> Any:
        found.append(program.schedule.shapes(jobs))
        return (), ()

    jax.eval_shape(lambda call: program.on_each_device(note_shapes, call, ()), call)
    devices = () if program.placement is None else (program.placement.parts,)
    program.shapes, table = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*devices, *a.shape), a.dtype), found[0])
    carried = jax.eval_shape(program.carried, program.shapes)
    return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), carried)), table


def _solution(program: _Program, jobs: Job, result: Any) -> Solution:
    solution = unpack(program.flat, result, jobs, program.options.hessian)
    return jax.tree.map(lambda leaf: leaf[0], solution) if program.axes is None else solution


@compiled("program", donate=("table",))
@solver_settings()
def _advance(call: Call, lanes: Any, table: Any, passes: Array, program: _Program) -> Any:
    """The solution comes too where making it costs less than one more call would."""
    program.pace.forget()

    def run(jobs: Job, before: Any) -> Any:
        schedule = program.schedule
        lanes, table, taken = schedule.advance(jobs, *before, passes)
        counts = jnp.stack([lanes.is_running(schedule.size), taken, lanes.ended(jobs.member)]).astype(jnp.int32)
        solution = None if schedule.refills else _solution(program, jobs, schedule.result(lanes, table))
        return solution, (program.carried(lanes), table, counts, lanes.state.open().latest)

    return program.on_each_device(run, call, (program.opened(lanes), table))


@compiled("program")
@solver_settings()
def _finish(call: Call, lanes: Any, table: Any, status: Array | None, program: _Program) -> Solution:
    def run(jobs: Job, own: Any) -> Any:
        schedule = program.schedule
        result = schedule.result(*own) if status is None else schedule.result_so_far(jobs, *own, status)
        return _solution(program, jobs, result), ()

    return program.on_each_device(run, call, (program.opened(lanes), table))[0]
