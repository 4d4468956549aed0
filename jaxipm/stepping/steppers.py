"""The iteration's `init` and `step` as programs of their own: shared between problems, or made for one."""

import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays.bundle import Packed
from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import solver_settings
from jaxipm.batching.storage import with_storage
from jaxipm.ipm import iteration, trace
from jaxipm.ipm.plan import Plan
from jaxipm.ipm.state import State
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job, Result, to_lanes
from jaxipm.model.relay import Question, Relay, RelayedModel
from jaxipm.model.trees import Layout
from jaxipm.options import Options
from jaxipm.status import RUNNING
from jaxipm.stepping.functions import Functions
from jaxipm.stepping.padding import Padding, Sizes

SPARE_ANSWERS = 256
"""Room on the tape for so many values of the rows. A step that needs more gets a longer tape, and a new program."""


class Glance(NamedTuple):
    """What the driver sees after a step."""

    status: int
    iterations: int
    row: np.ndarray
    """The history's row for the iterate that the step began at."""

    @classmethod
    def of(cls, numbers: Array) -> "Glance":
        counts = np.asarray(numbers[0])
        return cls(int(counts[0]), int(counts[1]), np.asarray(numbers[1]))


class Stepper(Protocol):
    @property
    def storage(self) -> str | None:
        """For the log."""
        ...

    def advance(self, passes: int) -> Glance:
        """Take at least one step, and at most `passes`."""
        ...

    def result(self) -> Result:
        """On the host, with the lane axis last."""
        ...


def _plan(flat: FlatProblem, options: Options) -> Plan:
    return dataclasses.replace(Plan.of(flat, options), latest_only=True)


def _watched(options: Options) -> Options:
    """The driver writes the log and the history itself, so these options need no program of their own."""
    return dataclasses.replace(options, verbose=False, history=1, smoothing=False)


def _in_lane(job: Job, parameters: Any) -> tuple[Job, Any]:
    job = job._replace(parameters={})
    laid = to_lanes(job, jax.tree.map(lambda _: False, job)._replace(member=True), 1)
    return laid._replace(parameters=parameters), jax.tree.map(lambda _: False, parameters)


def _glance(state: State) -> tuple[Array, Array]:
    assert state.result.history is not None
    return jnp.concatenate([state.result.status, state.result.iterations]), state.result.history[0, :, 0]


def _result(state: Packed[State]) -> Result:
    result = jax.device_get(state).open().result
    return result._replace(best=result.best.open(), history=None)


class OwnStepper:
    """The functions are compiled in."""

    def __init__(self, flat: FlatProblem, options: Options, job: Job) -> None:
        self._program, self._job = (flat, _watched(options)), job
        self._state = _own_start(job, *self._program)

    @property
    def storage(self) -> str | None:
        return trace.describe_storage(with_storage(*self._program, members=1))

    def advance(self, passes: int) -> Glance:
        self._state, glance = _own_steps(self._job, self._state, np.int32(passes), *self._program)
        return Glance.of(glance)

    def result(self) -> Result:
        return _result(self._state)


@compiled("flat", "options")
@solver_settings()
def _own_start(job: Job, flat: FlatProblem, options: Options) -> Packed[State]:
    plan = _plan(with_storage(flat, options, members=1), options)
    return Packed.of(iteration.init(plan, *_in_lane(job, job.parameters)), flat.dtype)


@compiled("flat", "options")
@solver_settings()
def _own_steps(job: Job, state: Packed[State], passes: Array, flat: FlatProblem, options: Options) -> Any:
    plan = _plan(with_storage(flat, options, members=1), options)

    def goes_on(carry: tuple[Array, Packed[State]]) -> Array:
        return (carry[0] == 0) | ((carry[0] < passes) & (carry[1].open().result.status[0] == RUNNING))

    def step(carry: tuple[Array, Packed[State]]) -> tuple[Array, Packed[State]]:
        after = iteration.step(plan, *_in_lane(job, job.parameters), carry[1].open(), jnp.ones(1, bool))
        return carry[0] + 1, Packed.of(after, flat.dtype)

    _, state = lax.while_loop(goes_on, step, (jnp.int32(0), state))
    return state, _glance(state.open())


class SharedStepper:
    """The functions are called from Python, between runs of a program that knows only the padded sizes."""

    storage = None

    def __init__(self, sizes: Sizes, options: Options, job: Job, functions: Functions) -> None:
        self._padding, self._functions, dtype = Padding(sizes), functions, job.x0.dtype
        room = self._padding.room
        self._job = jax.device_put(self._padding.job(jax.device_get(job._replace(parameters={}))))
        self._program = _outline(room, dtype), dataclasses.replace(_watched(options), linear_solver="dense")
        largest = Question.SECOND_ORDER if options.hessian == "exact" else Question.FIRST_ORDER
        self._longest = sum(map(math.prod, largest.shapes(room.variables, room.rows)))
        self._answers = np.zeros(4 * self._longest + SPARE_ANSWERS * (room.variables + room.rows), dtype)
        self.seconds_in_functions = 0.0
        self._state, _ = self._run(None)

    def advance(self, passes: int) -> Glance:
        self._state, glance = self._run(self._state)
        return Glance.of(glance)

    def result(self) -> Result:
        return self._padding.result(_result(self._state))

    def _run(self, state: Packed[State] | None) -> Any:
        answered, saturates = 0, np.bool_(self._functions.can_saturate)
        program = _quickly_compiled_step if self._padding.room.is_small else _compiled_step
        while True:
            *done, asked = program(self._job, state, (self._answers, np.int32(answered), saturates), *self._program)
            if (asked := np.asarray(asked))[0] == Question.NONE:
                self._answers[:answered] = 0
                return done
            start = time.perf_counter()
            question = Question(int(asked[0]))
            parts = self._evaluate(question, asked[1:])
            self.seconds_in_functions += time.perf_counter() - start
            answer = self._padding.answer(question, parts)
            self._answers[answered : answered + len(answer)] = answer
            answered += len(answer)
            if answered + self._longest >= len(self._answers):
                self._answers = np.pad(self._answers, (0, 3 * len(self._answers)))

    def _evaluate(self, question: Question, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        padding, functions = self._padding, self._functions
        weight, x, y = (
            numbers[0, ...],
            numbers[1:][padding.variables],
            numbers[1 + padding.room.variables :][padding.rows],
        )
        match question:
            case Question.OBJECTIVE:
                return (functions.objective(x),)
            case Question.ROWS:
                return (functions.rows(x),)
            case Question.FIRST_ORDER:
                return functions.first_order(x)
            case Question.SECOND_ORDER:
                return functions.second_order(x, weight, y)
            case _:
                gradient, jacobian = functions.first_order(x)
                with np.errstate(all="ignore"):
                    return (weight * gradient - y @ jacobian,)


@functools.cache
def _outline(room: Sizes, dtype: np.dtype) -> FlatProblem:
    x, eq, ineq = (Layout.of(jax.ShapeDtypeStruct((size,), dtype)) for size in room)
    return dataclasses.replace(FlatProblem.outline(x, eq, ineq, dtype, dtype), model_type=RelayedModel)


@solver_settings()
def _relayed_step(job: Job, before: Packed[State] | None, tape: Any, flat: FlatProblem, options: Options) -> Any:
    relay = Relay.of(flat.x.size + flat.row_count, *tape)
    plan, (job, _) = _plan(flat, options), _in_lane(job, relay)
    if before is None:
        state = iteration.init(plan, job, None)
    else:
        state = iteration.step(plan, job, None, before.open(), jnp.ones(1, bool))
    return Packed.of(state, flat.dtype), _glance(state), relay.asked[...]


_compiled_step = compiled("flat", "options")(_relayed_step)
_quickly_compiled_step = compiled("flat", "options", quickly=True)(_relayed_step)
