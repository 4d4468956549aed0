"""`solve` and `solve_batch`."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.api.axes import leaf_axes
from jaxipm.api.packing import Inputs, pack, unpack
from jaxipm.api.tracing import flatten_problem
from jaxipm.arrays.compiling import compiled
from jaxipm.arrays.precision import Precision, solver_settings
from jaxipm.batching.devices import Placement, choose_placement, move_to, spread
from jaxipm.batching.engine import run_jobs
from jaxipm.batching.storage import with_storage
from jaxipm.ipm.plan import Plan
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import require_second_derivatives
from jaxipm.model.trees import as_arrays
from jaxipm.options import Options, parse_options
from jaxipm.problem import Problem
from jaxipm.report.progress import ProgressBar
from jaxipm.solution import Solution

_DEFAULTS = Options().split()


class _Call(NamedTuple):
    """The part of a call that can change without a new compilation."""

    parameters: Parameters
    inputs: Inputs
    numbers: dict[str, Any]


def solve(problem: Problem, x0: Any, *args: Any, warm_start: Solution | None = None, **options: Any) -> Solution:
    """Find a local minimum of `problem` from the start `x0`.

    The call compiles by itself, and works under `jit`, `vmap`, `scan` and `grad`. Numerical failure is reported
    in the solution's `status`, never raised.

    Args:
        problem: what to solve.
        x0: the start; any pytree of arrays. Its dtype sets the precision of the solve.
        *args: passed on to each of the problem's functions. The solution is differentiable in them.
        warm_start: an earlier solution of a problem with the same shapes, to start from. `x0` is used if
            that solve failed.
        **options: `tol`, `max_iter`, `method`, `barrier`, `hessian`, `lbfgs_memory`, `start`, `feasible`,
            `smoothing`, `verbose`, `history`, `memory_limit` and `linear_solver`; see docs/options.md.
    """
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    flat, parameters = flatten_problem(problem, inputs.x0, inputs.args)
    call = _Call(parameters, inputs, numbers)
    return _warn_of_tol(_solve_one(call, flat, settings), call)


def solve_batch(
    problem: Problem,
    x0: Any,
    *args: Any,
    in_axes: Any = 0,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    warm_start: Solution | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem` for a batch of starts or arguments. Results have a leading axis, in input order.

    Args:
        in_axes: as for `jax.vmap`, over `(x0, *args)`. `(None, 0)` shares one start.
        devices: where to run. By default, wherever the inputs are already placed, or else all local devices.
        progress: whether to show a progress bar. Needs tqdm.
        warm_start: a batch of solutions, or one solution for every member.

    The other arguments are those of `solve`.
    """
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    axes, size = leaf_axes(in_axes, *inputs)
    flat, parameters = flatten_problem(problem, inputs.x0, inputs.args, axes)
    call = _Call(parameters, inputs, numbers)
    placement = choose_placement(devices, jax.tree.leaves(call.inputs), axes, size)
    if devices is not None and placement is not None:
        call = move_to(placement, call)
    return _warn_of_tol(_solve_many(call, flat, settings, axes, size, placement, bool(progress)), call)


def _read(
    problem: Any, x0: Any, args: tuple[Any, ...], warm_start: Any, options: dict[str, Any]
) -> tuple[Inputs, Options, dict[str, Any]]:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxipm.Problem, not a {type(problem).__name__}. Wrap it: Problem(objective)."
        )
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution, not a {type(warm_start).__name__}. Pass a guess as x0."
        )
    settings, numbers = parse_options(options).split() if options else _DEFAULTS
    if numbers["feasible"] is not None:
        numbers["feasible"] = as_arrays(numbers["feasible"], "feasible")
    args = tuple(as_arrays(arg, f"args[{i}]") for i, arg in enumerate(args))
    return Inputs(as_arrays(x0, "x0"), args, warm_start), settings, numbers


def _warn_of_tol(solution: Solution, call: _Call) -> Solution:
    tol, dtype = call.numbers["tol"], solution.residuals.stationarity.dtype
    if isinstance(tol, float) and 0 < tol < Precision.of(dtype).smallest_tol:
        wider = " Or use float64: turn on jax_enable_x64 and give a float64 x0." if dtype.itemsize < 8 else ""
        warnings.warn(
            f"tol={tol:g} is below what {dtype} can reach, so expect ACCEPTABLE rather than SOLVED. "
            f"Leave tol unset to get {Precision.of(dtype).default_tol:.1e}.{wider}",
            stacklevel=3,
        )
    return solution


@compiled("flat", "options")
def _solve_one(call: _Call, flat: FlatProblem, options: Options) -> Solution:
    shared = jax.tree.map(lambda _: False, call.inputs)
    return jax.tree.map(
        lambda leaf: leaf[0], _solve_members(flat, options, shared, None, jnp.zeros(1, jnp.int32), call)
    )


@compiled("flat", "options", "axes", "size", "placement", "progress")
def _solve_many(
    call: _Call,
    flat: FlatProblem,
    options: Options,
    axes: tuple[int | None, ...],
    size: int,
    placement: Placement | None,
    progress: bool,
) -> Solution:
    leaves, structure = jax.tree.flatten(call.inputs)
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes)]
    call, batched = (
        call._replace(inputs=jax.tree.unflatten(structure, leaves)),
        jax.tree.unflatten(structure, [axis is not None for axis in axes]),
    )
    run = functools.partial(_solve_members, flat, options, batched, ProgressBar(size) if progress else None)
    if placement is None:
        return run(jnp.arange(size, dtype=jnp.int32), call)
    return spread(placement, run, size, call, jax.tree.map(lambda _: False, call)._replace(inputs=batched))


def _solve_members(
    flat: FlatProblem, options: Options, batched: Inputs, progress: ProgressBar | None, members: Array, call: _Call
) -> Solution:
    parameters, inputs, numbers = call
    with solver_settings():
        if options.hessian in ("exact", "hvp"):
            advice = "Use hessian='bfgs', 'sr1', 'lbfgs' or 'finite-difference', which need only gradients."
            require_second_derivatives(flat, advice)
        flat = with_storage(flat, options, len(members))
        jobs, batched_jobs = pack(flat, parameters, inputs, batched, numbers, members)
        smoothing = jax.tree.map(lambda value: jnp.asarray(value).astype(flat.dtype), numbers["smoothing"])
        return unpack(flat, run_jobs(Plan.of(flat, options), batched_jobs, progress, jobs, smoothing), jobs)
