"""The stop tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.termination import best, divergence, faults, progress
from jaxipm.ipm.termination.best import Rank
from jaxipm.ipm.termination.progress import Monitor, Review
from jaxipm.model.job import Result
from jaxipm.status import RUNNING, Fault, Status

NEAR_PATIENCE = 10
"""Near tol, a run that has not improved for this many iterations ends as acceptable. Ipopt waits for 15."""
LEAST_VIOLATION_TOL, STUCK_LEAST_VIOLATION_TOL = 0.05, 10.0
"""Restoration has converged when its own KKT error is within this times the acceptable tolerance. The usual value gives
Ipopt's 100·tol. The one for a stuck run allows for rounding, which limits restoration too."""
LEVELLED_TOL = 0.1
"""Where the violation has levelled off, this KKT error is enough. Along a curved valley of stiff rows the last digits
take hundreds of steps and change no verdict. A larger error means that the steps are blocked, as by a kink."""
REAL_VIOLATION = 30.0
"""Infeasibility needs a violation above this times tol. Restoration's barrier can leave less on a feasible problem."""
NEARLY_MET = 0.1
"""An earlier point with this share of the violation, and within the acceptable tolerance, refutes infeasibility."""
STILL_FALLING = 0.01
"""An unbounded objective must fall by this share of its best value. One that merely has a huge constant falls less."""
FAR_DOWN_POWER = 0.6
"""A run that stalls below −`huge` to this power (−1e12 in float64) is unbounded, as rounding can halt it from there."""


class Verdict(NamedTuple):
    status: Array
    provisional: Array
    """The status stands only if no direction of negative curvature leads away."""
    fault: Array
    """What is not finite at this point."""


def judge(iterate: Iterate, monitor: Monitor, review: Review, result: Result) -> tuple[Verdict, Monitor, Result]:
    """Apply the stop tests to the current point, and keep it if it is the best so far."""
    running = result.status == RUNNING
    solved = iterate.optimality.kkt <= iterate.model.job.tol
    fault, fault_row = faults.find(iterate, running)
    fault = jnp.where(solved & (fault == Fault.HESSIAN), int(Fault.NONE), fault)
    least_violation = _minimises_violation(iterate, review)
    may_end = True if iterate.fit is None else iterate.fit.may_end
    of_this_point = [
        (fault != Fault.NONE, Status.NON_FINITE),
        (solved & may_end, Status.SOLVED),
        (_at_precision_limit(iterate, monitor) & may_end, Status.ACCEPTABLE),
        (_diverges(iterate, monitor.best_rank) & (result.iterations > 0), Status.UNBOUNDED),
        (least_violation & _never_feasible(iterate, monitor.best_rank), Status.INFEASIBLE),
    ]
    status = lanes.first_code(of_this_point, result.status)

    lower_before = (status == Status.INFEASIBLE) & (iterate.optimality.violation > monitor.least_minimum)
    final = (status != RUNNING) & (fault == Fault.NONE) & ~lower_before
    # Restoration minimises the 2-norm, so a point on the way to a minimum may have a slightly smaller max-norm.
    eligible = (
        running & faults.has_values(fault) & (final | ~(iterate.optimality.violation >= 0.5 * monitor.least_minimum))
    )
    out_of_iterations = result.iterations >= iterate.model.job.max_iter
    cut_short = out_of_iterations & (monitor.quiet < NEAR_PATIENCE)
    rank, kept = best.update(iterate, monitor.best_rank, result, eligible, final, cut_short)
    monitor, result = monitor._replace(best_rank=rank), result._replace(best=kept)

    stationary = (status == Status.SOLVED) | (status == Status.ACCEPTABLE) | (least_violation & (fault == Fault.NONE))
    spent = lanes.first_code([(out_of_iterations, Status.MAX_ITERATIONS)], status)
    given_up = jnp.where(review.stuck | least_violation, _status_of_best(iterate, monitor, result), spent)
    verdict = Verdict(
        status=jnp.where(running, jnp.where(status == RUNNING, given_up, status), result.status),
        provisional=running & stationary & progress.may_escape(monitor) & iterate.needs.curvature_check,
        fault=fault,
    )
    fault, fault_row = lanes.select(
        running & (fault != Fault.NONE), (fault, fault_row), (result.fault, result.fault_row)
    )
    return verdict, monitor, result._replace(fault=fault, fault_row=fault_row)


def _status_of_best(iterate: Iterate, monitor: Monitor, result: Result) -> Array:
    """The status of a run that gives up and returns its best point."""
    rank, loosest = monitor.best_rank, iterate.model.acceptable_tol
    far_down = (rank.violation <= loosest) & (rank.objective < -(iterate.model.precision.huge**FAR_DOWN_POWER))
    cases = [
        (rank.error <= loosest, Status.ACCEPTABLE),
        (~jnp.isfinite(result.best.residuals[0]), Status.NON_FINITE),
        (switched(Safeguard.FAR_DOWN, iterate.model, far_down), Status.UNBOUNDED),
        (rank.violation >= monitor.least_minimum, Status.INFEASIBLE),
    ]
    return lanes.first_code(cases, lanes.codes(loosest, Status.STALLED))


def _minimises_violation(iterate: Iterate, review: Review) -> Array:
    strictness = jnp.where(review.stuck, STUCK_LEAST_VIOLATION_TOL, LEAST_VIOLATION_TOL).astype(review.error.dtype)
    tolerance = jnp.where(review.levelled, LEVELLED_TOL, strictness * iterate.model.precision.acceptable_tol)
    return iterate.restoring & (review.error <= tolerance)


def _at_precision_limit(iterate: Iterate, monitor: Monitor) -> Array:
    error, tol, loosest = iterate.optimality.beyond_rounding, iterate.model.job.tol, iterate.model.acceptable_tol
    settled = iterate.settling & divergence.multipliers_diverge(iterate, monitor.early_multipliers)
    at_limit = (error <= tol) | (settled & (iterate.optimality.kkt <= loosest))
    near = error <= iterate.near_tol
    return (at_limit & (monitor.quiet >= 2)) | (near & (monitor.quiet >= NEAR_PATIENCE))


def _never_feasible(iterate: Iterate, seen: Rank) -> Array:
    """The violation is real, and no earlier point showed that the rows can be met."""
    violation, loosest = iterate.optimality.violation, iterate.model.acceptable_tol
    real = violation > jnp.minimum(REAL_VIOLATION * iterate.model.job.tol, loosest)
    return real & (seen.error > loosest) & (seen.violation > jnp.minimum(NEARLY_MET * violation, loosest))


def _diverges(iterate: Iterate, before: Rank) -> Array:
    """The objective is still falling, far out, at a point that meets the rows as well as its size allows."""
    model, objective, precision = iterate.model, iterate.point.objective, iterate.model.precision
    falls = objective < before.objective - STILL_FALLING * jnp.abs(before.objective)
    # A positive objective may only be sinking towards a limit, as a sum of squares does along an endless valley.
    far_out = lanes.norm_inf(iterate.x * jnp.minimum(model.scales.x_unit, 1)) > precision.huge
    runs_off = far_out & (objective < jnp.minimum(before.objective, 0))
    allowance = precision.acceptable_tol + iterate.local.row_noise / precision.root_eps
    feasible = jnp.all(model.violation(iterate.point.rows) <= allowance, 0)
    return (((objective < -precision.huge) & falls) | runs_off) & feasible & ~iterate.restoring
