"""A `Solution` as SciPy's `OptimizeResult`, with the fields of both SLSQP and trust-constr."""

from typing import Any

import numpy as np

from jaxipm.compat import snapping
from jaxipm.compat.host_functions import EXACT, GIVEN, HostFunctions
from jaxipm.compat.scipy_forms import Rows
from jaxipm.compat.scipy_options import DEFAULT_TOL
from jaxipm.solution import Solution
from jaxipm.stepping.functions import Functions


def as_result(
    solution: Solution,
    functions: Functions,
    blocks: list[Rows],
    bounds: tuple[np.ndarray, np.ndarray],
    settings: dict[str, Any],
    has_bounds: bool,
) -> Any:
    """`blocks` are in the user's order. The solution and the functions have the equalities first."""
    from scipy.optimize import OptimizeResult

    order = np.argsort([not block.is_equality for block in blocks], kind="stable")
    duals, ordered = solution.multipliers, [blocks[i] for i in order]
    multipliers = [np.array(y) for y in (*duals.eq, *duals.ineq)]
    row_limits = tuple(
        np.concatenate([[], *(np.broadcast_to(getattr(b, side), y.shape) for b, y in zip(ordered, multipliers))])
        for side in ("lower", "upper")
    )
    point = snapping.onto_bounds(solution, functions, bounds, row_limits, settings.get("tol", DEFAULT_TOL))
    values = np.split(point.rows, np.cumsum([len(y) for y in multipliers], dtype=int))
    multipliers, values = ([parts[i] for i in np.argsort(order)] for parts in (multipliers, values))
    gradient = np.array(functions.gradient(point.x))
    return OptimizeResult(
        x=point.x,
        fun=point.objective,
        jac=gradient,
        grad=gradient,
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.iterations),
        niter=int(solution.iterations),
        **_derivatives(solution, functions, blocks, settings.get("hessian", "exact")),
        maxcv=point.violation,
        constr_violation=point.violation,
        optimality=float(solution.residuals.stationarity),
        multipliers=multipliers,
        # trust-constr adds its multipliers to the objective, and lists the bounds as a last constraint.
        v=[-y for y in multipliers] + [duals.upper - duals.lower] * has_bounds,
        constr=values + [point.x] * has_bounds,
        solution=solution,
    )


def _derivatives(solution: Solution, functions: Functions, blocks: list[Rows], mode: str) -> dict[str, Any]:
    """How often the objective and its derivatives were taken, and where each derivative came from."""
    assert solution.evaluations is not None
    counts = list(map(int, solution.evaluations))
    sources = dict(jac=EXACT, hess=mode, constraints=[EXACT] * len(blocks))
    if isinstance(functions, HostFunctions):
        counts = [functions.goal.calls[kind] for kind in ("value", "jacobian", "hessian")]
        slopes = {piece.name: piece.slope_source for piece in functions.pieces}
        given = mode == "exact" and any(piece.curvature_source == GIVEN for piece in functions.pieces)
        sources = dict(
            jac=slopes["fun"], hess=GIVEN if given else mode, constraints=[slopes[b.stated.name] for b in blocks]
        )
    return dict(zip(("nfev", "njev", "nhev"), counts), derivatives=sources)
