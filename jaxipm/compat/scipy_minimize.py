"""`minimize`, in the form of `scipy.optimize.minimize`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.api.calls import prepare, read_control, solve
from jaxipm.api.concrete import solve_now
from jaxipm.compat import snapping, trace_checks
from jaxipm.compat.differences import Differences
from jaxipm.compat.host_functions import DIFFERENCES, Evaluator, HostFunctions, Piece
from jaxipm.compat.scipy_forms import Rows, Stated, read_bounds, read_constraints, read_objective
from jaxipm.compat.scipy_options import DEFAULT_TOL, also_in_scipys_order, read_callback, read_options
from jaxipm.compat.scipy_result import as_result
from jaxipm.ipm.start.setup import BOUND_PUSH
from jaxipm.model.smoothness import quasi_newton_for
from jaxipm.problem import Problem
from jaxipm.solution import Solution
from jaxipm.status import Status
from jaxipm.stepping.interrupts import interruptible

DIFFERENCES_TOL = 1e-7
"""Differences leave ten digits of a gradient at best, and fewer where the function is large beside it."""
FINAL = (Status.STOPPED, Status.MAX_TIME, Status.INVALID_BOUNDS)
"""No second solve follows these."""

_outlines: dict[Any, Problem] = {}
"""The shapes and limits of the last black box. A loop over `minimize` would spend a fifth of its time tracing them."""

Limits = tuple[np.ndarray, np.ndarray]


@also_in_scipys_order
@interruptible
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

    A function gets exact derivatives if JAX can trace it, and the trace agrees with calls on numbers. Any other is
    called from Python, with the derivatives that are given, or else with finite differences and BFGS. SciPy's order of
    positional arguments works too, and this function can be SciPy's `method=`. See docs/migrating.md.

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
    # An outer `minimize` may be tracing the function that calls this one.
    with jax.core.eval_context(), jax.enable_x64(True):
        objective = read_objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
        blocks, limits = read_constraints(constraints, len(start)), read_bounds(bounds, len(start))
        ordered = sorted(blocks, key=lambda block: not block.is_equality)
        if settings.get("feasible") is True:
            ordered = [block._replace(keep_feasible=np.array(True)) for block in ordered]
        if any(block.keep_feasible.any() for block in ordered if not block.is_equality):
            settings.setdefault("feasible", tuple(block.keep_feasible for block in ordered if not block.is_equality))
        run = _Run(objective, ordered, limits, start, given)
        iterations = 0
        while True:
            shown = read_callback(callback, given["method"], iterations)
            solution, functions, used = run.solve(settings, dict(callback=shown, max_time=given.get("max_time")))
            iterations += int(solution.iterations)
            tol = used.get("tol", DEFAULT_TOL)
            point = snapping.onto_bounds(solution, functions, limits, run.row_limits, tol, run.allowed)
            if run.confirm(point, solution):
                break
            functions = run.host
            if int(solution.status) in FINAL:
                break
        gradient = np.array(functions.gradient(point.x))
        result = as_result(
            solution, point.x, gradient, run.host, blocks, iterations, None if bounds is None else limits
        )
    result.execution_time = time.perf_counter() - began
    return result


class _Run:
    """The functions of one call, each with its trace for as long as that is trusted."""

    def __init__(
        self, objective: Stated, ordered: list[Rows], limits: Limits, start: np.ndarray, given: dict[str, Any]
    ) -> None:
        def piece(stated: Stated, size: int | None = None, allowed: Any = None) -> Piece:
            relative = given.get("finite_diff_rel_step") if stated.relative_step is None else stated.relative_step
            return Piece(stated, Differences(*limits, given.get("eps"), relative, allowed), size)

        self.ordered, self.limits, self.start = ordered, limits, start
        constraints = [piece(block.stated) for block in ordered]
        self.kept = [(block, piece) for block, piece in zip(ordered, constraints) if block.keep_feasible.any()]
        self.host = HostFunctions(piece(objective, 1, self.allowed if self.kept else None), constraints)
        with np.errstate(all="ignore"):
            # Like the solver's own start, our calls stay off the bounds.
            reach = [BOUND_PUSH * np.minimum(np.maximum(np.abs(side), 1), limits[1] - limits[0]) for side in limits]
            self.inner = limits[0] + np.nan_to_num(reach[0], posinf=0), limits[1] - np.nan_to_num(reach[1], posinf=0)
            self.inside = np.clip(start, *self.inner)
            self._trace()
        sides = [block.limits(piece.size) for block, piece in zip(ordered, constraints)]
        self.row_limits = tuple(np.concatenate([[], *(pair[i] for pair in sides)]) for i in (0, 1))

    def allowed(self, x: np.ndarray) -> bool:
        """Whether the objective may be called."""
        return all(block.kept_rows_hold(piece.plain(x)) for block, piece in self.kept)

    def _trace(self) -> None:
        points = trace_checks.probes(self.inside, *self.inner, self.allowed)
        # From outside the kept rows, the objective has to wait for the answer.
        self.unchecked = [] if points else [self.host.goal]
        points = points or trace_checks.probes(self.inside, *self.inner, lambda x: True)
        for piece in self.host.pieces:
            if piece.stated.linear:
                piece.call(self.inside)
            else:
                piece.trace = trace_checks.trace(piece, self.inside, [] if piece in self.unchecked else points)
        trace_checks.drop_unfaithful([piece for piece in self.host.pieces if piece not in self.unchecked], points)

    def solve(self, settings: dict[str, Any], control: dict[str, Any]) -> tuple[Solution, Any, dict[str, Any]]:
        """With the functions and the settings that it used."""
        pieces = self.host.pieces
        if all(piece.is_exact for piece in pieces):
            problem = self._problem([piece.trace.rows if piece.trace else piece.stated.traced for piece in pieces])
            solution = jax.device_get(solve(problem, self.start, **control, **settings))
            assert solution.evaluations is not None
            self.host.goal.calls.update(dict(zip(("value", "jacobian", "hessian"), map(int, solution.evaluations))))
            return solution, Evaluator(problem, self.start), settings
        settings = self._within_reach(settings)
        limits = tuple(side.tobytes() for side in (*self.limits, *self.row_limits))
        key = limits, tuple(piece.size for piece in pieces), tuple(block.is_equality for block in self.ordered)
        if (outline := _outlines.get(key)) is None:
            _outlines.clear()
            outline = _outlines[key] = self._problem([lambda x, size=p.size: jnp.zeros(size) for p in pieces])
        call, flat, chosen = prepare(
            outline, self.start, (), None, settings | dict(executor="numpy", linear_solver="dense")
        )
        solution = solve_now(call, flat, chosen, read_control(**control, options=chosen), functions=self.host).solution
        return jax.device_get(solution), self.host, settings

    def confirm(self, point: snapping.Point, solution: Solution) -> bool:
        """Whether the traces hold at the answer too. Those that do not are dropped."""
        pieces = self.host.pieces
        traced = [piece for piece in pieces if piece.trace]
        values = np.split(np.append(point.objective, point.rows), np.cumsum([piece.size or 0 for piece in pieces]))
        with np.errstate(all="ignore"):
            if self.unchecked:
                trace_checks.drop_unfaithful(self.unchecked, trace_checks.probes(point.x, *self.inner, self.allowed))
            wrong = [p for p, value in zip(pieces, values) if p.trace and not trace_checks.agrees(p, point.x, value)]
        if not wrong and int(solution.status) == Status.NON_FINITE and np.isfinite(np.concatenate(values)).all():
            # So a derivative is at fault, as that of a norm at zero. Differences may well be finite.
            wrong = [p for p in traced if p.trace and not np.isfinite(p.jacobian(point.x)).all()] or traced
        for piece in wrong:
            piece.trace = None
        return all(piece.trace for piece in traced)

    def _problem(self, functions: list[Any]) -> Problem:
        ineq = [block for block in self.ordered if not block.is_equality]
        first = len(functions) - len(ineq)
        return Problem(
            lambda x: functions[0](x).reshape(()),
            eq=lambda x: tuple(function(x) for function in functions[1:first]),
            ineq=lambda x: tuple(function(x) for function in functions[first:]),
            bounds=self.limits,
            ineq_bounds=(tuple(block.lower for block in ineq), tuple(block.upper for block in ineq)),
        )

    def _within_reach(self, settings: dict[str, Any]) -> dict[str, Any]:
        """The Hessian and the tolerance that the functions' derivatives allow."""
        settings, pieces = dict(settings), self.host.pieces
        if settings.get("hessian", "auto") in ("auto", "exact", "hvp", "finite-difference"):
            # Asking a trace is dear, so the others go first.
            known = all(piece.has_hessian(self.inside) for piece in sorted(pieces, key=lambda piece: piece.is_exact))
            settings["hessian"] = "exact" if known else quasi_newton_for(len(self.start))
        if coarsest := max((piece.eps for piece in pieces if piece.slope_source == DIFFERENCES), default=0):
            settings["tol"] = np.maximum(settings.get("tol", 0), max(DIFFERENCES_TOL, coarsest**0.5))
        return settings
