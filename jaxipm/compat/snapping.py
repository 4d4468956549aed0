"""An interior point ends a little inside a bound that holds it. SciPy's users expect to find it on the bound."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxipm.compat.host_functions import Evaluator, HostFunctions
from jaxipm.solution import Solution

Functions = Evaluator | HostFunctions

NEAR = (1e-3, 1e-6)
"""Relative gaps to try closing. A bound with a vanishing multiplier leaves a gap of about √tol."""
LARGEST_JACOBIAN = 10**6
"""Entries up to which dense least squares costs little beside the solve."""


class Point(NamedTuple):
    x: np.ndarray
    objective: float
    rows: np.ndarray
    violation: float


def onto_bounds(
    solution: Solution,
    functions: Functions,
    bounds: tuple[np.ndarray, ...],
    row_limits: tuple[np.ndarray, ...],
    tol: float,
    allowed: Callable[[np.ndarray], bool],
) -> Point:
    """The solution with its held variables on their bounds, if that is no worse to within `tol`, and `allowed`."""
    rows = np.concatenate([[], *solution.eq, *solution.ineq])
    found = Point(np.array(solution.x), float(solution.objective), rows, float(solution.residuals.feasibility))
    if not solution.success:
        return found
    tried, multipliers = found.x, (solution.multipliers.lower, solution.multipliers.upper)
    for near in NEAR:
        x = found.x
        for bound, z in zip(bounds, multipliers):
            gap = np.abs(found.x - bound)
            x = np.where((gap <= near * np.maximum(np.abs(found.x), 1)) & (gap <= 1e4 * near * z), bound, x)
        if np.array_equal(x, tried) or np.array_equal(x, found.x):
            continue
        tried = x
        # The functions need not be defined on a bound, as a logarithm is not.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            violation = violation_of(rows := functions.rows(x), row_limits)
            if violation > max(found.violation, tol) and len(x) * len(row_limits[0]) <= LARGEST_JACOBIAN:
                x = np.clip(_with_rows_restored(x, found, functions, bounds, row_limits), *bounds)
                violation = violation_of(rows := functions.rows(x), row_limits)
            objective = (
                float(functions.objective(x)) if violation <= max(found.violation, tol) and allowed(x) else np.inf
            )
            if -np.inf < objective <= found.objective + tol * abs(found.objective):
                return Point(x, objective, rows, violation)
    return found


def violation_of(rows: np.ndarray, limits: tuple[np.ndarray, ...]) -> float:
    return float(np.max([limits[0] - rows, rows - limits[1]], initial=0))


def _with_rows_restored(
    x: np.ndarray,
    before: Point,
    functions: Functions,
    bounds: tuple[np.ndarray, ...],
    limits: tuple[np.ndarray, ...],
) -> np.ndarray:
    """The least change of the other variables that gives the active rows their values back, to first order."""
    rows, jacobian = before.rows, functions.first_order(before.x)[1]
    active = np.minimum(rows - limits[0], limits[1] - rows) <= NEAR[0] * np.maximum(np.abs(rows), 1)
    movable, change = (bounds[0] < x) & (x < bounds[1]), np.zeros_like(x)
    if np.isfinite(jacobian).all():
        change[movable] = np.linalg.lstsq(jacobian[np.ix_(active, movable)], jacobian[active] @ (before.x - x))[0]
    return x + change
