"""`solve` and `solve_batch`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxipm.api.axes import leaf_axes
from jaxipm.api.tracing import flatten_problem, read_arguments, without_statics
from jaxipm.api.warm_start import WarmStart, read_warm_start
from jaxipm.arrays.precision import Precision
from jaxipm.model.flat import FlatProblem
from jaxipm.model.smoothness import with_hessian_mode
from jaxipm.model.trees import as_arrays
from jaxipm.options import Options, checked_count, checked_seconds, parse_options
from jaxipm.problem import Problem
from jaxipm.runtime.devices import choose_placement, move_to
from jaxipm.runtime.dispatch import dispatch
from jaxipm.runtime.driver import Control
from jaxipm.runtime.interrupts import interruptible
from jaxipm.runtime.packing import Call, Inputs
from jaxipm.solution import Iteration, Solution

_DEFAULTS = Options().split()


@interruptible
def solve(
    problem: Problem,
    x0: Any,
    *args: Any,
    warm_start: Solution | WarmStart | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    max_time: float | None = None,
    **options: Any,
) -> Solution:
    """Find a local minimum of `problem` from the start `x0`.

    On a CPU it starts at once, and compiles by itself once that would save time. It works under `jit`, `vmap`,
    `scan` and `grad`. Numerical failure is reported in the solution's `status`, never raised.

    Args:
        problem: what to solve.
        x0: the start; any pytree of arrays. Its dtype sets the precision of the solve.
        *args: passed on to each of the problem's functions. The solution is differentiable in them. Beside arrays
            and numbers they may hold functions, as an Equinox module does.
        warm_start: an earlier solution of a problem with the same shapes, or a `WarmStart`, to start from. `x0` is
            used if that solve failed.
        callback: called with each iterate. It stops the run by returning True or raising StopIteration.
        max_time: seconds, not counting compilation, after which the best point so far is returned. Neither this nor
            `callback` works under a trace.
        **options: `tol`, `max_iter`, `method`, `barrier`, `globalisation`, `hessian`, `lbfgs_memory`, `start`,
            `feasible`, `smoothing`, `verbose`, `history`, `memory_limit`, `linear_solver`, `lanes`, `executor`,
            `target`, `retries`, `x_scale`, `smoothed`, `safeguards`, `unconverged_derivatives`, `lift`,
            `violation_tol` and `first_mu`. The manual's page on options describes them.
    """
    call, flat, settings = prepare(problem, x0, args, warm_start, options)
    control = read_control(callback, max_time, settings)
    return _warn_of_tol(dispatch(call, flat, settings, control), call)


def prepare(
    problem: Problem, x0: Any, args: tuple[Any, ...], warm_start: Any, options: dict[str, Any]
) -> tuple[Call, FlatProblem, Options]:
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    flat, parameters = flatten_problem(problem, inputs.x0, inputs.args, None, settings.lift)
    return Call(parameters, numbers, without_statics(inputs)), flat, with_hessian_mode(flat, settings)


def read_control(callback: Any, max_time: Any, options: Options) -> Control:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, the iteration, not {callback!r}.")
    return Control(callback, None if max_time is None else checked_seconds("max_time", max_time), options.verbose)


@interruptible
def solve_batch(
    problem: Problem,
    x0: Any,
    *args: Any,
    in_axes: Any = 0,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    workers: int | None = None,
    warm_start: Solution | WarmStart | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    max_time: float | None = None,
    **options: Any,
) -> Solution:
    """Solve `problem` for a batch of starts or arguments. Results have a leading axis, in input order.

    Args:
        in_axes: as for `jax.vmap`, over `(x0, *args)`. `(None, 0)` shares one start.
        devices: where to run. By default, wherever the inputs are already placed, or else all local devices.
        progress: whether to show a progress bar. Needs tqdm.
        workers: the most threads to use on a CPU, outside `jit`. By default, one for each core that the process may
            use. No result depends on it.
        warm_start: a batch of solutions or warm starts, or one for every member.
        callback: called with each iterate of each member. Stopping ends the whole batch, as `max_time` does. Members
            that have ended keep their results, and those that have not begun return their start.

    The other arguments are those of `solve`.
    """
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    axes, size = leaf_axes(in_axes, *inputs)
    flat, parameters = flatten_problem(problem, inputs.x0, inputs.args, axes, settings.lift)
    call = Call(parameters, numbers, without_statics(inputs))
    settings = with_hessian_mode(flat, settings)
    placement = choose_placement(devices, jax.tree.leaves(call.inputs), axes, size)
    if devices is not None and placement is not None:
        call = move_to(placement, call)
    workers = None if workers is None else checked_count("workers", workers)
    control = read_control(callback, max_time, settings)._replace(workers=workers)
    axes = (None,) * len(jax.tree.leaves((parameters, numbers))) + axes
    return _warn_of_tol(dispatch(call, flat, settings, control, axes, size, placement, bool(progress)), call)


def _read(
    problem: Any, x0: Any, args: tuple[Any, ...], warm_start: Any, options: dict[str, Any]
) -> tuple[Inputs, Options, dict[str, Any]]:
    x0, args = read_arguments(problem, x0, args)
    settings, numbers = parse_options(options).split() if options else _DEFAULTS
    for name in ("feasible", "x_scale"):
        if numbers[name] is not None:
            numbers[name] = as_arrays(numbers[name], name)
    return Inputs(x0, args, read_warm_start(warm_start)), settings, numbers


def _warn_of_tol(solution: Solution, call: Call) -> Solution:
    tol, dtype = call.numbers["tol"], solution.residuals.stationarity.dtype
    if isinstance(tol, float) and 0 < tol < Precision.of(dtype).smallest_tol:
        wider = " Or use float64: turn on jax_enable_x64 and give a float64 x0." if dtype.itemsize < 8 else ""
        warnings.warn(
            f"tol={tol:g} is below what {dtype} can reach, so expect ACCEPTABLE rather than SOLVED. "
            f"Leave tol unset to get {Precision.of(dtype).default_tol:.1e}.{wider}",
            stacklevel=4,
        )
    return solution
