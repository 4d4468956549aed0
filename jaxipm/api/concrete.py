"""A `solve` outside any trace: which program runs it, and when one of its own has become worth compiling."""

import dataclasses
import functools
import time
import weakref
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm.api.packing import Call, pack, unpack
from jaxipm.arrays import lanes
from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import solver_settings
from jaxipm.batching.capacity import dense_bytes
from jaxipm.batching.storage import refuse_unless_dense_fits
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job, Result
from jaxipm.model.smoothness import require_hessian
from jaxipm.options import Options
from jaxipm.solution import Solution
from jaxipm.stepping.driver import Control, drive
from jaxipm.stepping.functions import Functions, TracedFunctions
from jaxipm.stepping.padding import Sizes
from jaxipm.stepping.steppers import OwnStepper, SharedStepper

PATIENCE = 2.0
"""Seconds of shared solves after which a problem is compiled whole: a fair part of what that will cost."""
LONGEST_WHOLE = 20.0
"""Seconds that `max_iter` iterations may spend in the functions when those are called one by one. That is
mostly dispatch, which a whole program saves. A longer solve must stay open to Ctrl-C."""


@dataclasses.dataclass
class _Record:
    """Of a problem's shared solves, but for the first, which compiles."""

    seconds: float = 0.0
    seconds_in_functions: float = 0.0
    passes: int = 0


_records: weakref.WeakKeyDictionary[FlatProblem, dict[Options, _Record]] = weakref.WeakKeyDictionary()


def has_earned_its_program(flat: FlatProblem, options: Options, max_iter: int) -> bool:
    record = _records.get(flat, {}).get(options)
    if record is None or record.seconds < PATIENCE:
        return False
    return record.seconds_in_functions * max_iter <= LONGEST_WHOLE * record.passes


def solve_by_steps(
    call: Call, flat: FlatProblem, options: Options, control: Control, functions: Functions | None = None
) -> Solution:
    """`functions` take the place of those of `flat`, which then gives only shapes and limits."""
    began, job = time.perf_counter(), _job(call, flat, options.hessian)
    # A step that is run for its question alone may well hold NaN.
    with jax.debug_nans(False), jax.debug_infs(False):
        if functions is None and not _can_share(flat, options):
            result = drive(OwnStepper(flat, options, job), options, control, flat.x)
        else:
            refuse_unless_dense_fits(flat, options)
            functions = functions or TracedFunctions(flat, job.parameters, options.hessian == "exact")
            stepper = SharedStepper(Sizes.of(flat), options, job, functions)
            result = drive(stepper, options, control, flat.x)
            passes = int(result.iterations[0]) + 1
            if control.callback is None:
                _note(flat, options, time.perf_counter() - began, stepper.seconds_in_functions, passes)
        outline = _outline(flat.x, flat.eq, flat.ineq, flat.objective_dtype, flat.dtype)
        return _solution(result, job._replace(parameters={}, warm=None, kept=None), outline, options.hessian == "exact")


def _can_share(flat: FlatProblem, options: Options) -> bool:
    """Conjugate gradients would ask too many questions in one step."""
    by_products = options.hessian in ("hvp", "finite-difference")
    dense = options.linear_solver != "sparse" and dense_bytes(flat, options) <= options.memory_limit
    return lanes.on_cpu() and Sizes.of(flat).is_small and dense and not by_products


def _note(flat: FlatProblem, options: Options, seconds: float, seconds_in_functions: float, passes: int) -> None:
    records = _records.setdefault(flat, {})
    if record := records.get(options):
        record.seconds += seconds
        record.seconds_in_functions += seconds_in_functions
        record.passes += passes
    else:
        records[options] = _Record()


_outline = functools.lru_cache(maxsize=256)(FlatProblem.outline)


@compiled("flat", "hessian", quickly=True)
@solver_settings()
def _job(call: Call, flat: FlatProblem, hessian: str) -> Job:
    require_hessian(flat, hessian)
    shared = jax.tree.map(lambda _: False, call.inputs)
    return pack(flat, call.parameters, call.inputs, shared, call.numbers, jnp.zeros(1, jnp.int32))[0]


@compiled("flat", "with_hessian", quickly=True)
@solver_settings()
def _solution(result: Result, job: Job, flat: FlatProblem, with_hessian: bool) -> Any:
    members_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)
    return jax.tree.map(lambda leaf: leaf[0], unpack(flat, members_first, job, with_hessian))
