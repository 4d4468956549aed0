"""`minimize`, in the form of `scipy.optimize.minimize`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxipm.api.calls import prepare, read_control, solve
from jaxipm.api.concrete import solve_on_shared_program
from jaxipm.api.tracing import flatten_problem
from jaxipm.compat.differences import Differences
from jaxipm.compat.host_functions import DIFFERENCES, HostFunctions, Piece
from jaxipm.compat.scipy_forms import Rows, Stated, evaluate_all, read_bounds, read_constraints, read_objective
from jaxipm.compat.scipy_options import also_in_scipys_order, read_callback, read_options
from jaxipm.compat.scipy_result import as_result
from jaxipm.ipm.start.setup import BOUND_PUSH
from jaxipm.problem import Problem
from jaxipm.stepping.functions import Functions, TracedFunctions

DIFFERENCES_TOL = 1e-7
"""Differences leave ten digits of a gradient at best, and fewer where the function is large beside it."""
LARGEST_BFGS = 500
"""With more variables, L-BFGS takes over."""


@also_in_scipys_order
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: dict[str, Any] | None = None,
    *,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    callback: Callable[..., Any] | None = None,
    **more_options: Any,
) -> Any:
    """Solve a problem stated as for `scipy.optimize.minimize`, in float64, and return an `OptimizeResult`.

    A function that JAX can trace gets exact derivatives. Any other is called from Python, with the derivatives that are
    given, or else with finite differences and BFGS. SciPy's order of positional arguments works too, and this
    function can be SciPy's `method=`. See docs/migrating.md.

    Args:
        options: those of SLSQP, trust-constr and `solve`. Others are ignored with a warning, as in SciPy.
        method: one of jaxipm's methods. The names of SciPy's are accepted, and select the default.
        hess: a function; or `BFGS()`, `SR1()` or the name of a difference scheme, to select that `hessian` mode.
    """
    start = np.atleast_1d(np.asarray(x0, float))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not shape {start.shape}. jaxipm.solve takes any shape.")
    given = {"tol": tol, "method": method, **(options or {}), **more_options}
    settings = read_options(given, hess)
    began = time.perf_counter()
    control: dict[str, Any] = dict(callback=read_callback(callback, given["method"]), max_time=given.get("max_time"))
    # An outer `minimize` may be tracing the function that calls this one.
    with jax.core.eval_context(), jax.enable_x64(True):
        objective = read_objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
        blocks, limits = read_constraints(constraints, len(start)), read_bounds(bounds, len(start))
        ordered = sorted(blocks, key=lambda block: not block.is_equality)
        if any(block.keep_feasible.any() for block in ordered if not block.is_equality):
            settings.setdefault("feasible", tuple(block.keep_feasible for block in ordered if not block.is_equality))
        stated = [objective, *(block.stated for block in ordered)]
        problem = _problem([one.traced for one in stated], ordered, limits)
        whole = _works(flatten_problem, problem, start, ())
        traceable = [whole or _works(jax.eval_shape, functools.partial(one.traced), start) for one in stated]
        functions: Functions
        if all(traceable):
            solution = solve(problem, start, **control, **settings)
            flat, parameters = flatten_problem(problem, start, ())
            functions = TracedFunctions(flat, {**parameters, "args": []}, with_hessian=False)
        else:
            functions = _on_host(stated, traceable, start, limits, given)
            settings = _within_reach(settings, functions, len(start))
            problem = _problem([_stand_in(()), *(_stand_in((p.size,)) for p in functions.constraints)], ordered, limits)
            call, flat, chosen = prepare(problem, start, (), None, settings)
            solution = solve_on_shared_program(call, flat, chosen, read_control(**control, options=chosen), functions)
        result = as_result(jax.device_get(solution), functions, blocks, limits, settings, has_bounds=bounds is not None)
    result.execution_time = time.perf_counter() - began
    return result


def _problem(functions: list[Any], ordered: list[Rows], bounds: tuple[np.ndarray, np.ndarray]) -> Problem:
    ineq = [block for block in ordered if not block.is_equality]
    first = len(functions) - len(ineq)
    return Problem(
        functions[0],
        eq=Partial(evaluate_all, tuple(functions[1:first])),
        ineq=Partial(evaluate_all, tuple(functions[first:])),
        bounds=bounds,
        ineq_bounds=(tuple(block.lower for block in ineq), tuple(block.upper for block in ineq)),
    )


def _stand_in(shape: tuple[int, ...]) -> Callable[[Any], Any]:
    """Gives a problem the shape of a function that is called from Python."""
    return lambda x: jnp.zeros(shape)


def _works(trace: Callable[..., Any], *arguments: Any) -> bool:
    """Whatever a trace raises may be due to the trace. If it is not, the first call on numbers raises it again."""
    try:
        trace(*arguments)
    except Exception:
        return False
    return True


def _on_host(
    stated: list[Stated],
    traceable: list[bool],
    start: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    given: dict[str, Any],
) -> HostFunctions:
    def piece(one: Stated, can_trace: bool) -> Piece:
        relative = given.get("finite_diff_rel_step") if one.relative_step is None else one.relative_step
        return Piece(
            one, can_trace, Differences(*limits, given.get("eps"), relative), None if one is stated[0] else inside
        )

    # The constraints are first called here, for their sizes. Like the solver's own start, this is off the bounds.
    with np.errstate(invalid="ignore"):
        margins = [
            np.nan_to_num(BOUND_PUSH * np.minimum(np.maximum(np.abs(side), 1), limits[1] - limits[0]), posinf=0)
            for side in limits
        ]
        inside = np.clip(start, limits[0] + margins[0], limits[1] - margins[1])
    objective, *constraints = map(piece, stated, traceable)
    return HostFunctions(objective, constraints)


def _within_reach(settings: dict[str, Any], functions: HostFunctions, n: int) -> dict[str, Any]:
    """The Hessian and the tolerance that the functions' derivatives allow."""
    settings, mode = dict(settings), settings.get("hessian", "exact")
    if mode in ("exact", "hvp", "finite-difference"):
        known = all(piece.curvature_source for piece in functions.pieces)
        settings["hessian"] = "exact" if known else "bfgs" if n <= LARGEST_BFGS else "lbfgs"
    if any(piece.slope_source == DIFFERENCES for piece in functions.pieces):
        settings["tol"] = np.maximum(settings.get("tol", 0), DIFFERENCES_TOL)
    return settings
