"""The stop tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.context import Context, Move
from jaxipm.model.job import Result
from jaxipm.state import Monitor
from jaxipm.status import RUNNING, Fault, Status, StepKind
from jaxipm.steps import recovery, restoration
from jaxipm.termination import best, divergence, faults, progress

NEAR_TOLERANCE, NEAR_PATIENCE = 100.0, 10
"""Within this factor of tol, a run that has not improved for this many iterations ends as acceptable."""


class Verdict(NamedTuple):
    status: Array
    provisional: Array
    """The status stands only if no direction of negative curvature leads away."""
    stagnant: Array
    """The review found no progress at an infeasible point, so restoration should take over."""
    sound: Array
    """Values and derivatives are finite here."""
    may_retreat: Array
    """Only a derivative is not, and the run has not already stopped making progress."""
    doubtful: Array
    """The multipliers are diverging, so a success may be no minimum."""


def judge(context: Context, exact_hessian: bool) -> tuple[Verdict, Monitor, Result]:
    """Apply the stop tests to the current point, and keep it if it is the best so far."""
    result, errors, restoring = context.state.result, context.errors, context.restoring
    running = result.status == RUNNING
    error = jnp.where(restoring, restoration.stationarity(context), errors.kkt)
    monitor, stuck, stagnant = progress.review(context, error)

    solved = ~restoring & (errors.kkt <= context.model.job.tol)
    acceptable = ~restoring & _no_more_digits(context, monitor)
    # A stuck restoration is held to a looser test: rounding limits it as it does the problem itself.
    strictness = jnp.where(stuck, 10, 0.05).astype(error.dtype)
    least_violation = restoring & (error <= strictness * context.model.precision.acceptable_tol)
    infeasible, unbounded = least_violation & _never_feasible(context), _diverges(context)
    fault, fault_row = faults.find(context, running, exact_hessian)
    broken = (fault != Fault.NONE) & ~(solved & (fault == Fault.HESSIAN))
    has_values = (fault == Fault.NONE) | (fault >= Fault.JACOBIAN)
    monitor, doubtful = divergence.watch(context, monitor)

    final = solved | acceptable | infeasible | unbounded
    rank, kept = best.update(context, eligible=running & has_values, final=final & ~broken)
    given_up, trap = stuck | least_violation, context.state.recovery.trap
    cases = [
        (broken, Status.NON_FINITE),
        (solved, Status.SOLVED),
        (acceptable, Status.ACCEPTABLE),
        (unbounded, Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (given_up & (rank.error <= context.acceptable_tol), Status.ACCEPTABLE),
        (given_up & ~jnp.isfinite(kept.open().residuals[0]), Status.NON_FINITE),
        (given_up & _far_down(context, rank), Status.UNBOUNDED),
        (given_up & (trap > 0) & (rank.violation >= trap), Status.INFEASIBLE),
        (given_up, Status.STALLED),
        (result.iterations >= context.model.job.max_iter, Status.MAX_ITERATIONS),
    ]
    status = jnp.where(running, lanes.first_code(cases, result.status), result.status)
    provisional = running & ~broken & (solved | acceptable | least_violation) & progress.may_escape(monitor)
    fault, fault_row = lanes.select(running & broken, (fault, fault_row), (result.fault, result.fault_row))
    return (
        Verdict(status, provisional, stagnant, ~broken, broken & has_values & ~stuck, doubtful),
        monitor._replace(best_rank=jnp.stack(rank)),
        result._replace(best=kept, fault=fault, fault_row=fault_row),
    )


def seek_recourse(context: Context, verdict: Verdict, move: Move) -> recovery.Recourse:
    """The lanes that are about to end, and should try something else first."""
    state, memory = context.state, context.state.recovery
    ending = (state.result.status == RUNNING) & ~move.taken
    can_go_on = ending & (state.result.iterations < context.model.job.max_iter)
    restore = can_go_on & (verdict.status == Status.INFEASIBLE) & (memory.restorations <= recovery.MAX_PLATEAUS)
    if state.keeping is not None:
        restore &= ~state.keeping
    # A run that has come back to the point that it doubted has found no descent there.
    margin = 10 * context.acceptable_tol * (1 + jnp.abs(context.point.objective))
    elsewhere = (context.point.objective < memory.doubted_objective - margin) & (memory.doubts < recovery.MAX_DOUBTS)
    # Without a barrier or a multiplier, a restart would only do the same again.
    differs = (context.model.box.pair_count > 0) | (lanes.norm_inf(context.point.y) + context.local.theta > 0)
    wandering = (state.monitor.quiet >= progress.REVIEW_PERIOD) & (state.result.iterations % recovery.LEAP_PERIOD == 0)
    masks = recovery.Recourse(
        retreat=can_go_on & verdict.may_retreat & (memory.retreats < recovery.MAX_RETREATS),
        restore=restore,
        restart=can_go_on & (verdict.status == Status.STALLED) & differs & (memory.restarts < recovery.MAX_RESTARTS),
        doubt=ending & _is_success(verdict.status) & verdict.doubtful & elsewhere,
        leap=(verdict.status == RUNNING) & wandering & ~context.restoring & ~move.tentative,
    )
    return recovery.Recourse(*lanes.once(jnp.stack(masks)))


def _is_success(status: Array) -> Array:
    return (status == Status.SOLVED) | (status == Status.ACCEPTABLE)


def conclude(
    context: Context, verdict: Verdict, move: Move, restoring: Array, recourse: recovery.Recourse, lost: Array
) -> tuple[Monitor, Result]:
    """Account for the move. A lane that found a way out or has a recourse runs on, if it has iterations left."""
    result, escaped = context.state.result, (move.report.kind == StepKind.CURVATURE) | recourse.doubt
    spent = result.iterations >= context.model.job.max_iter
    goes_on = escaped | recourse.retreat | recourse.afresh
    cases = [(escaped & spent, Status.MAX_ITERATIONS), (goes_on, RUNNING), (lost, Status.STALLED)]
    status = lanes.first_code(cases, verdict.status)
    mode_changed = restoring != context.restoring
    monitor = progress.after_move(context, move, escaped, recourse.afresh, verdict.stagnant, mode_changed)
    fault = lanes.first_code([(lost & ~goes_on, Fault.FLAT_ROW)], result.fault)
    return monitor, result._replace(status=status, iterations=result.iterations + (status == RUNNING), fault=fault)


def _no_more_digits(context: Context, monitor: Monitor) -> Array:
    error, tol = context.errors.beyond_rounding, context.model.job.tol
    near = error <= jnp.minimum(NEAR_TOLERANCE * tol, context.acceptable_tol)
    return ((error <= tol) & (monitor.quiet >= 2)) | (near & (monitor.quiet >= NEAR_PATIENCE))


def _never_feasible(context: Context) -> Array:
    """The violation is real, and no earlier point showed that the rows can be met."""
    seen, violation, loosest = best.Rank.held(context), context.errors.violation, context.acceptable_tol
    real = violation > jnp.minimum(30 * context.model.job.tol, loosest)
    return real & (seen.error > loosest) & (seen.violation > jnp.minimum(0.1 * violation, loosest))


def _diverges(context: Context) -> Array:
    """The objective is still falling, far out, at a point that meets the rows as well as its size allows."""
    model, point, precision = context.model, context.point, context.model.precision
    before = best.Rank.held(context).objective
    plunges = (point.objective < -precision.huge) & (point.objective < before - 0.01 * jnp.abs(before))
    runs_off = (lanes.norm_inf(point.v[: model.n]) > precision.huge) & (point.objective < before)
    allowance = precision.acceptable_tol + context.local.row_noise / precision.root_eps
    feasible = jnp.all(model.violation(point.rows) <= allowance, 0)
    return (plunges | runs_off) & feasible & ~context.restoring & (context.state.result.iterations > 0)


def _far_down(context: Context, rank: best.Rank) -> Array:
    """Rounding can halt a run to infinity before it gets to `huge`."""
    return (rank.violation <= context.acceptable_tol) & (rank.objective < -(context.model.precision.huge**0.6))
