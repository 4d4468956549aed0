"""A `solve` outside any trace: which program runs it, and when one of its own has become worth compiling."""

import functools
import time
import weakref
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm.api.packing import Call, pack, unpack
from jaxipm.api.resumable import solve_with_pauses
from jaxipm.arrays import lanes
from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import solver_settings, unchecked
from jaxipm.batching.capacity import dense_bytes
from jaxipm.batching.devices import is_pinned
from jaxipm.batching.storage import refuse_unless_dense_fits
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job, Result, members_first
from jaxipm.options import Options
from jaxipm.solution import Solution
from jaxipm.stepping.driver import Control, drive
from jaxipm.stepping.functions import Functions, TracedFunctions
from jaxipm.stepping.padding import COMMON_SIZES, Sizes
from jaxipm.stepping.shared import SharedStepper

PATIENCE = 2.0
"""Seconds of shared solves after which a problem gets its own program: a fair part of what that will cost."""

_spent: weakref.WeakKeyDictionary[FlatProblem, dict[Options, float]] = weakref.WeakKeyDictionary()
"""Seconds on the shared program, but for the first solve, which compiles."""


def solve_now(call: Call, flat: FlatProblem, options: Options, control: Control) -> Solution:
    spent = _spent.setdefault(flat, {})
    if spent.get(options, 0) >= PATIENCE and not control.watches:
        return solve_with_pauses(call, flat, options, control)
    if not _can_share(call, flat, options):
        return solve_with_pauses(call, flat, options, control, watched=True)
    began, solution = time.perf_counter(), solve_on_shared_program(call, flat, options, control)
    if not control.watches:
        spent[options] = spent[options] + time.perf_counter() - began if options in spent else 0
    return solution


def solve_on_shared_program(
    call: Call, flat: FlatProblem, options: Options, control: Control, functions: Functions | None = None
) -> Solution:
    """`functions` take the place of those of `flat`, which then gives only shapes and limits."""
    refuse_unless_dense_fits(flat, options)
    job, with_hessian = _job(call, flat, options.hessian), options.hessian == "exact"
    with unchecked():
        stepper = SharedStepper(
            Sizes.of(flat), options, job, functions or TracedFunctions(flat, job.parameters, with_hessian)
        )
        result = stepper.result(drive(stepper, control, flat.x))
        outline = _outline(flat.x, flat.eq, flat.ineq, flat.objective_dtype, flat.dtype)
        return _solution(result, job._replace(parameters={}, warm=None, kept=None), outline, options.hessian)


def _can_share(call: Call, flat: FlatProblem, options: Options) -> bool:
    """Results must stay on a device that was chosen."""
    # Conjugate gradients ask a question for each product, and the answers cannot be differentiated.
    by_products = options.hessian == "hvp" or (options.hessian == "finite-difference" and flat.x.size > COMMON_SIZES[0])
    dense = options.linear_solver != "sparse" and dense_bytes(flat, options) <= options.memory_limit
    placed = jax.device_count() > 1 and any(map(is_pinned, jax.tree.leaves(call)))
    return lanes.on_cpu() and Sizes.of(flat).is_small and dense and not by_products and not placed


_outline = functools.lru_cache(maxsize=256)(FlatProblem.outline)


@compiled("flat", "hessian", quickly=True)
@solver_settings()
def _job(call: Call, flat: FlatProblem, hessian: str) -> Job:
    shared = jax.tree.map(lambda _: False, call.inputs)
    return pack(flat, call.parameters, call.inputs, shared, call.numbers, jnp.zeros(1, jnp.int32))[0]


@compiled("flat", "hessian", quickly=True)
@solver_settings()
def _solution(result: Result, job: Job, flat: FlatProblem, hessian: str) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], unpack(flat, members_first(result), job, hessian))
