"""The stop tests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.context import Context, Move
from jaxipm.model.job import Result
from jaxipm.state import Monitor
from jaxipm.status import RUNNING, Fault, Status, StepKind
from jaxipm.steps import restoration
from jaxipm.termination import best, faults, progress

NEAR_TOLERANCE, NEAR_PATIENCE = 100.0, 10
"""Within this factor of tol, a run that has not improved for this many iterations ends as acceptable."""


class Verdict(NamedTuple):
    status: Array
    provisional: Array
    """The status stands only if no direction of negative curvature leads away."""
    stagnant: Array
    """The review found no progress at an infeasible point, so restoration should take over."""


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

    final = solved | acceptable | infeasible | unbounded
    rank, kept = best.update(context, eligible=running & ~broken, final=final)
    given_up, trap = stuck | least_violation, context.state.restoration.trap
    cases = [
        (broken, Status.NON_FINITE),
        (solved, Status.SOLVED),
        (acceptable, Status.ACCEPTABLE),
        (unbounded, Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (given_up & (rank.error <= context.acceptable_tol), Status.ACCEPTABLE),
        (given_up & _far_down(context, rank), Status.UNBOUNDED),
        (given_up & (trap > 0) & (rank.violation >= trap), Status.INFEASIBLE),
        (given_up, Status.STALLED),
        (result.iterations >= context.model.job.max_iter, Status.MAX_ITERATIONS),
    ]
    status = jnp.where(running, lanes.first_code(cases, result.status), result.status)
    provisional = running & ~broken & (solved | acceptable | least_violation) & progress.may_escape(monitor)
    fault, fault_row = lanes.select(running, (fault, fault_row), (result.fault, result.fault_row))
    return (
        Verdict(status, provisional & exact_hessian, stagnant),
        monitor._replace(best_rank=jnp.stack(rank)),
        result._replace(best=kept, fault=fault, fault_row=fault_row),
    )


def second_attempt(context: Context, verdict: Verdict, move: Move) -> Array:
    """A minimum of the violation may be only local, so a lane goes back to its start once, restoration first."""
    state = context.state
    trapped = (state.result.status == RUNNING) & (verdict.status == Status.INFEASIBLE) & ~move.taken
    if state.keeping is not None:
        trapped &= ~state.keeping
    return lanes.once(trapped & (state.restoration.trap == 0) & (state.result.iterations < context.model.job.max_iter))


def conclude(context: Context, verdict: Verdict, move: Move, restoring: Array, retry: Array) -> tuple[Monitor, Result]:
    """Account for the move. A lane that found its way out of a saddle runs on, if it has iterations left."""
    result, escaped = context.state.result, move.report.kind == StepKind.CURVATURE
    spent = result.iterations >= context.model.job.max_iter
    status = lanes.first_code([(escaped & spent, Status.MAX_ITERATIONS), (escaped | retry, RUNNING)], verdict.status)
    monitor = progress.after_move(context, move, escaped | retry, verdict.stagnant, restoring != context.restoring)
    return monitor, result._replace(status=status, iterations=result.iterations + (status == RUNNING))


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
