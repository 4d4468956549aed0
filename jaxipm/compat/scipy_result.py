"""A `Solution` as SciPy's `OptimizeResult`, with the fields of both SLSQP and trust-constr."""

from typing import Any

import numpy as np

from jaxipm.compat.host_functions import GIVEN, HostFunctions
from jaxipm.compat.scipy_forms import Rows
from jaxipm.compat.snapping import violation_of
from jaxipm.solution import Solution


def as_result(
    solution: Solution,
    x: np.ndarray,
    gradient: np.ndarray,
    host: HostFunctions,
    blocks: list[Rows],
    iterations: int,
    bounds: tuple[np.ndarray, np.ndarray] | None,
) -> Any:
    """`blocks` are in the user's order. The solution and the functions have the equalities first."""
    from scipy.optimize import OptimizeResult

    places = np.argsort(np.argsort([not block.is_equality for block in blocks], kind="stable"))
    duals, constraints = solution.multipliers, [host.constraints[i] for i in places]
    multipliers = [np.array((*duals.eq, *duals.ineq)[i]) for i in places]
    values = [piece.plain(x) for piece in constraints]
    excesses = [violation_of(rows, (block.lower, block.upper)) for block, rows in zip(blocks, values)]
    violation, has_bounds = float(np.max([violation_of(x, bounds) if bounds else 0, *excesses])), bounds is not None
    given = solution.hessian == "exact" and not all(piece.is_exact for piece in host.pieces)
    return OptimizeResult(
        x=x,
        fun=float(host.goal.plain(x)[0]),
        jac=gradient,
        grad=gradient,
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=iterations,
        niter=iterations,
        nfev=host.goal.calls["value"],
        njev=host.goal.calls["jacobian"],
        nhev=host.goal.calls["hessian"],
        derivatives=dict(
            jac=host.goal.slope_source,
            hess=GIVEN if given else solution.hessian,
            constraints=[piece.slope_source for piece in constraints],
        ),
        maxcv=violation,
        constr_violation=violation,
        optimality=float(solution.residuals.stationarity),
        multipliers=multipliers,
        # trust-constr adds its multipliers to the objective, and lists the bounds as a last constraint.
        v=[-y for y in multipliers] + [duals.upper - duals.lower] * has_bounds,
        constr=values + [x] * has_bounds,
        solution=solution,
    )
