"""A call on concrete arrays: NumPy runs it at once, and XLA takes over when the work repays compiling.

Work is counted and never timed, so a script takes the same path, and gives the same bits, on every run.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxipm.api import interpreted, resumable
from jaxipm.api.packing import Axes, Call, Solved, no_warm_start
from jaxipm.arrays import lanes
from jaxipm.arrays.precision import unchecked
from jaxipm.batching.capacity import lane_count
from jaxipm.batching.devices import Placement, home
from jaxipm.executor.programs import EQUATION_WORK
from jaxipm.executor.source import meter
from jaxipm.model.flat import FlatProblem
from jaxipm.model.opaque import Functions
from jaxipm.model.sparsity.facts import FEWEST_VARIABLES
from jaxipm.model.trees import is_key
from jaxipm.options import LARGEST_COUNT, Options
from jaxipm.status import Status
from jaxipm.stepping.driver import Control, Glance, Pace, drive

USUAL_PASSES = 10
"""A run that has just begun is foreseen to take this many."""
FOR_LANES, FOR_SPARSITY = 0.65, 0.95
"""By what share of one small problem's these make a program dearer to compile."""


def solve_now(
    call: Call,
    flat: FlatProblem,
    options: Options,
    control: Control,
    axes: Axes = None,
    size: int = 1,
    placement: Placement | None = None,
    functions: Functions | None = None,
) -> Solved:
    """With no `axes`, the results have no batch axis."""
    options = dataclasses.replace(options, verbose=False) if options.verbose else options
    leaves, structure = jax.tree.flatten(call)
    sharding = home(placement, leaves)
    run: Any
    if not lanes.on_cpu() or (sharding is not None and (placement is not None or jax.device_count() > 1)):
        if options.executor == "numpy":
            raise ValueError(
                "executor='numpy' runs on the host, but this call is placed on an accelerator or on chosen devices. "
                "Leave executor unset."
            )
        program = resumable.find(structure, flat, options, control.watches, axes, size, placement)
        run = resumable.CompiledRun(program, call, control, sharding)
    elif axes is None and (program := resumable.find(structure, flat, options, control.watches, axes)).is_wanted:
        run = resumable.CompiledRun(program, call, control, sharding)
    else:
        run = _Runs(call, flat, options, control, axes, size, functions, sharding)
    with unchecked():
        return run.finish(drive(run, control, flat.x))


class _Runs:
    """On the host, a call is a row of runs of a fixed size, each on the executor that is then the better one."""

    def __init__(
        self,
        call: Call,
        flat: FlatProblem,
        options: Options,
        control: Control,
        axes: Axes,
        size: int,
        functions: Functions | None,
        sharding: Any,
    ) -> None:
        self._call, self._flat, self._options, self._control = call, flat, options, control
        self._axes, self._size, self._functions, self._sharding = axes, size, functions, sharding
        self._run: Any = None
        self._parts: list[Solved] = []
        self._first, self._own_pace = 0, Pace()
        self._may_switch = options.executor == "auto"
        self._warm_call, self._warm_axes = (call, axes) if axes is None else _always_warm(call, flat, axes, size)
        key = jax.tree.structure(self._warm_call), flat, options, control.watches, self._warm_axes
        self._program = resumable.find(*key) if axes is None else resumable.find(*key, *self._room())

    @functools.cached_property
    def _dearness(self) -> float:
        stored = interpreted.lay_out(self._flat, self._options, self._size)[0]
        # NumPy leaves the middle sizes unanalysed, and XLA may well find them sparse.
        sparse = 1 if stored.sparsity else 0.5 * (stored.x.size >= FEWEST_VARIABLES)
        return 1 + FOR_LANES * (self._axes is not None) + FOR_SPARSITY * sparse

    def _room(self) -> tuple[Any, ...]:
        """A batch's program does not depend on its size, unless it would leave most of the lanes idle."""
        if self._may_switch:
            stored = interpreted.lay_out(self._flat, self._options, self._size)[0]
            if 4 * self._size <= lane_count(stored, self._options, LARGEST_COUNT):
                return (1 << (self._size - 1).bit_length(),)
        leaves = zip(jax.tree.leaves(self._warm_call), self._warm_axes or ())
        return None, None, sum(leaf.nbytes // self._size for leaf, axis in leaves if axis is not None)

    @property
    def pace(self) -> Pace:
        return self._program.pace if self._program.is_wanted else self._own_pace

    def _begin(self) -> None:
        compiled = self._program.is_wanted
        call, axes = (self._warm_call, self._warm_axes) if compiled else (self._call, self._axes)
        count = self._program.size if compiled else interpreted.lay_out(self._flat, self._options, self._size)[2]
        self._filled, self._passes, self._work = min(count, self._size - self._first), 0, 0.0
        members = np.arange(self._first, self._first + count, dtype=np.int32)
        members[self._filled :] = -1
        call = call if axes is None else _members(call, axes, self._first, count)
        if compiled:
            self._run = resumable.CompiledRun(
                self._program, call, self._control, None, None if axes is None else members
            )
        else:
            given = self._flat, self._options, axes, self._size, members, self._functions
            self._run = interpreted.InterpretedRun(call, *given)

    def advance(self, passes: int) -> Glance:
        if self._run is None:
            self._begin()
        run, first, before = self._run, self._first, meter.work
        glance = run.advance(passes)
        if not glance.running:
            self._end(None)
        if self._may_switch and not self._program.is_wanted:
            self._count(meter.work - before, run.equations, (self._size - first) / self._filled)
        return glance._replace(running=self._first < self._size, ended=first + glance.ended)

    def _count(self, work: float, equations: int, runs: float) -> None:
        self._program.spent += work
        self._passes, self._work = self._passes + 1, self._work + work
        whole_run = self._work * (max(1, USUAL_PASSES / self._passes) if self._run else 1)
        cost = EQUATION_WORK * equations * self._dearness
        if self._program.spent + runs * whole_run - self._work > cost:
            self._program.is_wanted = True
            # The run begins again, unless someone has been shown its iterates or may be waiting for its best point.
            if not self._control.watches and self._control.max_time is None:
                self._run = None

    def _end(self, status: Status | None) -> None:
        solved, filled = self._run.finish(status), self._filled
        self._parts.append(solved if self._axes is None else jax.tree.map(lambda a: np.asarray(a)[:filled], solved))
        self._first, self._run = self._first + filled, None

    def finish(self, status: Status | None) -> Solved:
        if self._run is not None:
            self._end(status)
        if status is not None and (count := self._size - self._first):
            rest = _members(self._call, self._axes or (), self._first, count)
            self._parts.append(interpreted.starts(rest, self._flat, self._options, self._axes, count, status))
        whole = self._parts[0] if len(self._parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *self._parts)
        return jax.device_put(whole, self._sharding)


def _always_warm(call: Call, flat: FlatProblem, axes: tuple[int | None, ...], size: int) -> tuple[Call, Axes]:
    """The same call with a warm start for each member, which may be one that cannot be used."""
    given = call.inputs.warm_start
    leaves, structure = jax.tree.flatten(given or no_warm_start(flat))
    first = len(axes) - len(leaves) * (given is not None)
    leaves = [
        np.broadcast_to(leaf, (size, *np.shape(leaf))) if axis is None else np.moveaxis(np.asarray(leaf), axis, 0)
        for leaf, axis in itertools.zip_longest(leaves, axes[first:])
    ]
    inputs = call.inputs._replace(warm_start=jax.tree.unflatten(structure, leaves))
    return call._replace(inputs=inputs), (*axes[:first], *[0] * len(leaves))


def _members(call: Call, axes: tuple[int | None, ...], first: int, count: int) -> Call:
    """Past the end of the batch, its last member is repeated."""

    def cut(leaf: Any, axis: int | None) -> Any:
        if axis is None:
            return leaf
        if is_key(leaf):
            return leaf.take(np.minimum(first + np.arange(count), leaf.shape[axis] - 1), axis)
        given = np.asarray(leaf).swapaxes(0, axis)[first : first + count]
        part = np.empty((count, *given.shape[1:]), given.dtype)
        part[: len(given)], part[len(given) :] = given, given[-1]
        return part.swapaxes(0, axis)

    leaves, structure = jax.tree.flatten(call)
    return jax.tree.unflatten(structure, map(cut, leaves, axes))
