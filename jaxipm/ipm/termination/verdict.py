"""The stop tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.steps import restoration
from jaxipm.ipm.steps.method import Move
from jaxipm.ipm.termination import best, divergence, faults, progress
from jaxipm.ipm.termination.best import Rank
from jaxipm.ipm.termination.progress import Monitor
from jaxipm.model.job import Result
from jaxipm.status import RUNNING, Fault, Status

NEAR_TOLERANCE, NEAR_PATIENCE = 100.0, 10
"""Within this factor of tol, a run that has not improved for this many iterations ends as acceptable. Ipopt's are
100 and 15."""
LEAST_VIOLATION_TOL, STUCK_LEAST_VIOLATION_TOL = 0.05, 10.0
"""Times the acceptable tolerance, for restoration's own KKT error. The first gives Ipopt's 100·tol; the second
allows for rounding, which limits restoration as it does the problem itself."""


class Verdict(NamedTuple):
    status: Array
    provisional: Array
    """The status stands only if no direction of negative curvature leads away."""
    stagnant: Array
    """The review found no progress at an infeasible point, so restoration should take over."""
    idle: Array
    """The last step failed to move x."""
    sound: Array
    """Values and derivatives are finite here."""
    may_retreat: Array
    """Only a derivative is not, and the run has not already stopped making progress."""
    doubtful: Array
    """The multipliers are diverging, so a success may be no minimum."""
    holding: Array
    """They are, and the rows hold well enough."""
    wandering: Array
    """The KKT error has not improved for a whole review period."""
    seen_feasible: Array


class Recourse(NamedTuple):
    """The lanes that go on in spite of their verdict, in each of the ways of recovery/choice.py."""

    retreat: Array
    restore: Array
    restart: Array
    doubt: Array
    leap: Array

    @property
    def afresh(self) -> Array:
        return self.restore | self.restart | self.doubt

    @property
    def taken(self) -> Array:
        return self.retreat | self.leap | self.afresh


def judge(iterate: Iterate, monitor: Monitor, result: Result, trap: Array) -> tuple[Verdict, Monitor, Result]:
    """Apply the stop tests to the current point, and keep it if it is the best so far.

    `trap` is the violation at which an earlier attempt ended, or zero.
    """
    optimality, restoring, held = iterate.optimality, iterate.mode.restoring, Rank(*monitor.best_rank)
    running = result.status == RUNNING
    error = jnp.where(restoring, restoration.stationarity(iterate), optimality.kkt)
    monitor, stuck, stagnant = progress.review(iterate, monitor, result.iterations, error)
    watch, doubtful = divergence.watch(iterate, monitor.divergence, monitor.quiet)

    solved = ~restoring & (optimality.kkt <= iterate.model.job.tol)
    settled = watch.holding & doubtful & (optimality.kkt <= iterate.acceptable_tol) & (monitor.quiet >= 2)
    acceptable = ~restoring & (_no_more_digits(iterate, monitor.quiet) | settled)
    strictness = jnp.where(stuck, STUCK_LEAST_VIOLATION_TOL, LEAST_VIOLATION_TOL).astype(error.dtype)
    least_violation = restoring & (error <= strictness * iterate.model.precision.acceptable_tol)
    infeasible = least_violation & _never_feasible(iterate, held)
    unbounded = _diverges(iterate, held) & (result.iterations > 0)
    fault, fault_row = faults.find(iterate, running)
    broken = (fault != Fault.NONE) & ~(solved & (fault == Fault.HESSIAN))
    has_values = (fault == Fault.NONE) | (fault >= Fault.JACOBIAN)

    final = (solved | acceptable | (infeasible & ((trap == 0) | (optimality.violation <= trap))) | unbounded) & ~broken
    rank, kept = best.update(iterate, held, result, eligible=running & has_values, final=final)
    given_up = stuck | least_violation
    cases = [
        (broken, Status.NON_FINITE),
        (solved, Status.SOLVED),
        (acceptable, Status.ACCEPTABLE),
        (unbounded, Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (given_up & (rank.error <= iterate.acceptable_tol), Status.ACCEPTABLE),
        (given_up & ~jnp.isfinite(kept.open().residuals[0]), Status.NON_FINITE),
        (given_up & _far_down(iterate, rank), Status.UNBOUNDED),
        (given_up & (trap > 0) & (rank.violation >= trap), Status.INFEASIBLE),
        (given_up, Status.STALLED),
        (result.iterations >= iterate.model.job.max_iter, Status.MAX_ITERATIONS),
    ]
    verdict = Verdict(
        status=jnp.where(running, lanes.first_code(cases, result.status), result.status),
        provisional=running & ~broken & (solved | acceptable | least_violation) & progress.may_escape(monitor),
        stagnant=stagnant,
        idle=monitor.idle > 0,
        sound=~broken,
        may_retreat=broken & has_values & ~stuck,
        doubtful=doubtful,
        holding=watch.holding,
        wandering=monitor.quiet >= progress.REVIEW_PERIOD,
        seen_feasible=rank.is_feasible(iterate.acceptable_tol),
    )
    fault, fault_row = lanes.select(running & broken, (fault, fault_row), (result.fault, result.fault_row))
    monitor = monitor._replace(best_rank=jnp.stack(rank), divergence=watch)
    return verdict, monitor, result._replace(best=kept, fault=fault, fault_row=fault_row)


def conclude(
    iterate: Iterate,
    monitor: Monitor,
    result: Result,
    verdict: Verdict,
    move: Move,
    recourse: Recourse,
    mode_changed: Array,
    lost: Array,
) -> tuple[Monitor, Result]:
    """Account for the move. A lane that found a way out or has a recourse runs on, if it has iterations left.

    The `lost` lanes are on a plateau whose edge was not found.
    """
    escaped, spent = move.escaped | recourse.doubt, result.iterations >= iterate.model.job.max_iter
    goes_on = escaped | recourse.retreat | recourse.afresh
    cases = [(escaped & spent, Status.MAX_ITERATIONS), (goes_on, RUNNING), (lost, Status.STALLED)]
    status = lanes.first_code(cases, verdict.status)
    monitor = progress.after_move(iterate, monitor, move, escaped, recourse.afresh, verdict.stagnant, mode_changed)
    fault = lanes.first_code([(lost & ~goes_on, Fault.FLAT_ROW)], result.fault)
    return monitor, result._replace(
        status=status,
        iterations=result.iterations + (status == RUNNING),
        evaluations=result.evaluations + move.trials + recourse.taken,
        fault=fault,
    )


def _no_more_digits(iterate: Iterate, quiet: Array) -> Array:
    error, tol = iterate.optimality.beyond_rounding, iterate.model.job.tol
    near = error <= jnp.minimum(NEAR_TOLERANCE * tol, iterate.acceptable_tol)
    return ((error <= tol) & (quiet >= 2)) | (near & (quiet >= NEAR_PATIENCE))


def _never_feasible(iterate: Iterate, seen: Rank) -> Array:
    """The violation is real, and no earlier point showed that the rows can be met."""
    violation, loosest = iterate.optimality.violation, iterate.acceptable_tol
    real = violation > jnp.minimum(30 * iterate.model.job.tol, loosest)
    return real & (seen.error > loosest) & (seen.violation > jnp.minimum(0.1 * violation, loosest))


def _diverges(iterate: Iterate, before: Rank) -> Array:
    """The objective is still falling, far out, at a point that meets the rows as well as its size allows."""
    model, objective, precision = iterate.model, iterate.point.objective, iterate.model.precision
    plunges = (objective < -precision.huge) & (objective < before.objective - 0.01 * jnp.abs(before.objective))
    runs_off = (lanes.norm_inf(iterate.x) > precision.huge) & (objective < before.objective)
    allowance = precision.acceptable_tol + iterate.local.row_noise / precision.root_eps
    feasible = jnp.all(model.violation(iterate.point.rows) <= allowance, 0)
    return (plunges | runs_off) & feasible & ~iterate.mode.restoring


def _far_down(iterate: Iterate, rank: Rank) -> Array:
    """Rounding can halt a run to infinity before it gets to `huge`."""
    return (rank.violation <= iterate.acceptable_tol) & (rank.objective < -(iterate.model.precision.huge**0.6))
