"""When a lane ends, with which status, and which point it returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.bundle import Bundle
from jaxipm.context import Context, Move
from jaxipm.model.job import Answer, Best, Duals, Result
from jaxipm.state import Monitor
from jaxipm.status import RUNNING, Fault, Status, StepKind
from jaxipm.steps import restoration

NEAR_TOLERANCE = 100.0
"""Within this factor of tol, a run that has stopped improving ends as acceptable."""
QUIET_LIMIT = 10
IDLE_LIMIT = 6
REVIEW_PERIOD = 50
MAX_RESTARTS = 8


class Verdict(NamedTuple):
    status: Array
    provisional: Array
    """The status stands only if no direction of negative curvature leads away."""
    stagnant: Array
    """The review found no progress at an infeasible point, so restoration should take over."""


def start_monitor(like: Array) -> Monitor:
    unknown, zero = jnp.full_like(like, jnp.inf), lanes.codes(like, 0)
    return Monitor(
        jnp.stack([unknown] * 2), zero, zero, jnp.stack([unknown] * 2), jnp.stack([unknown] * 3), zero
    )


def judge(context: Context, exact_hessian: bool) -> tuple[Verdict, Monitor, Result]:
    """Apply the stop tests to the current point, and keep it if it is the best so far."""
    model, state, errors, restoring = context.model, context.state, context.errors, context.restoring
    tol, result = model.job.tol, state.result
    acceptable_tol = jnp.maximum(model.precision.acceptable_tol, tol)
    running = result.status == RUNNING

    error = jnp.where(restoring, restoration.stationarity(context), errors.kkt)
    monitor, no_progress = _review(context, error)
    usual = ~restoring & jnp.isfinite(context.point.objective)
    solved = usual & (errors.kkt <= tol)
    at_rounding = (errors.beyond_rounding <= tol) & (monitor.quiet >= 2)
    near = (errors.beyond_rounding <= jnp.minimum(NEAR_TOLERANCE * tol, acceptable_tol)) & (
        monitor.quiet >= QUIET_LIMIT
    )
    acceptable = usual & (at_rounding | near)
    stagnant = no_progress & ~restoring & (errors.violation > acceptable_tol) & (monitor.restarts < 3)
    stuck = (monitor.idle >= IDLE_LIMIT) | (no_progress & ~stagnant)
    least_violation = restoring & (
        error <= jnp.where(stuck, 10, 0.05).astype(tol.dtype) * model.precision.acceptable_tol
    )
    best_error, best_violation, _ = monitor.best_rank
    infeasible = (
        least_violation
        & (errors.violation > jnp.minimum(30 * tol, acceptable_tol))
        & (best_error > acceptable_tol)
    )
    infeasible &= best_violation > jnp.minimum(0.1 * errors.violation, acceptable_tol)
    unbounded = _diverges(context)
    fault, fault_row = _find_fault(context, running, exact_hessian)
    broken = (fault != Fault.NONE) & ~(solved & (fault == Fault.HESSIAN))

    rank = jnp.stack(
        [jnp.where(usual, errors.beyond_rounding, jnp.inf), errors.violation, context.point.objective]
    )
    keep = solved | acceptable | infeasible | unbounded | _is_better(rank, monitor.best_rank, acceptable_tol)
    keep = lanes.once((running & keep & ~broken) | (result.iterations == 0))
    monitor = monitor._replace(best_rank=jnp.where(keep, rank, monitor.best_rank))
    given_up = stuck | least_violation
    status = lanes.first_code(
        [
            (broken, Status.NON_FINITE),
            (solved, Status.SOLVED),
            (acceptable, Status.ACCEPTABLE),
            (unbounded, Status.UNBOUNDED),
            (infeasible, Status.INFEASIBLE),
            (given_up & (monitor.best_rank[0] <= acceptable_tol), Status.ACCEPTABLE),
            (given_up & _far_down(context, monitor, acceptable_tol), Status.UNBOUNDED),
            (given_up, Status.STALLED),
            (result.iterations >= model.job.max_iter, Status.MAX_ITERATIONS),
        ],
        result.status,
    )
    provisional = (
        running & ~broken & (solved | acceptable | least_violation) & (monitor.restarts < MAX_RESTARTS)
    )
    here = Bundle.of(Best(_answer(context), errors.residuals, _stiffness(context)), tol.dtype)
    result = result._replace(
        best=lanes.select(keep, here, result.best),
        fault=jnp.where(running & broken, fault, result.fault),
        fault_row=jnp.where(running, fault_row, result.fault_row),
    )
    verdict = Verdict(jnp.where(running, status, result.status), provisional & exact_hessian, stagnant)
    return verdict, monitor, result


def conclude(context: Context, verdict: Verdict, move: Move, mode_changed: Array) -> tuple[Monitor, Result]:
    """Account for the move. A lane that found its way out of a saddle runs on, if it has iterations left."""
    monitor, result, point = context.state.monitor, context.state.result, context.point
    escaped = move.report.kind == StepKind.CURVATURE
    spent = result.iterations >= context.model.job.max_iter
    status = lanes.first_code([(escaped & spent, Status.MAX_ITERATIONS), (escaped, RUNNING)], verdict.status)
    change = jnp.abs(move.point.v - point.v) - 10 * context.model.precision.eps * jnp.abs(point.v)
    moved = move.taken & (lanes.largest(change) > 0)
    monitor = monitor._replace(
        record=jnp.where(escaped, jnp.inf, monitor.record),
        idle=jnp.where(
            moved | mode_changed, 0, monitor.idle + (move.failed | (move.taken & (monitor.quiet > 0)))
        ),
        checkpoint=jnp.where(escaped | verdict.stagnant, jnp.inf, monitor.checkpoint),
        best_rank=monitor.best_rank.at[0].set(jnp.where(escaped, jnp.inf, monitor.best_rank[0])),
        restarts=monitor.restarts + escaped + 3 * verdict.stagnant.astype(jnp.int32),
    )
    return monitor, result._replace(status=status, iterations=result.iterations + (status == RUNNING))


def _review(context: Context, error: Array) -> tuple[Monitor, Array]:
    """Track the error record, and now and then ask whether anything at all has improved."""
    monitor, iterations = context.state.monitor, context.state.result.iterations
    in_mode = jnp.stack([~context.restoring, context.restoring])
    beats = in_mode & (error < 0.9 * monitor.record)
    beaten = beats[0] | beats[1]
    quiet = jnp.where(beaten, 0, monitor.quiet + 1)
    due = (iterations % REVIEW_PERIOD == 0) & (iterations > 0)
    now = jnp.stack([context.point.objective, context.local.theta])
    gain = monitor.checkpoint - now
    # The longer the KKT error has stood still, the more the objective must fall to justify going on.
    wanted = jnp.minimum(
        context.model.precision.root_eps * (quiet.astype(gain.dtype) / REVIEW_PERIOD) ** 6, 1e-3
    )
    cheaper = ~context.restoring & (gain[0] > wanted * jnp.abs(now[0]))
    closer = gain[1] > jnp.where(context.restoring, 1e-3, 0.1).astype(gain.dtype) * now[1]
    closer &= context.errors.violation > context.model.job.tol
    monitor = monitor._replace(
        record=jnp.where(beats, error, monitor.record),
        quiet=quiet,
        checkpoint=jnp.where(due, now, monitor.checkpoint),
    )
    return monitor, due & (quiet >= REVIEW_PERIOD // 2) & ~cheaper & ~closer


def _is_better(rank: Array, best: Array, acceptable_tol: Array) -> Array:
    """Acceptable points rank by KKT error, other feasible ones by objective, and the rest by violation."""
    (error, violation, objective), (best_error, best_violation, best_objective) = rank, best
    feasible, best_feasible = violation <= 5 * acceptable_tol, best_violation <= 5 * acceptable_tol
    far_cheaper = feasible & (objective < best_objective - 1e-2 * (1 + jnp.abs(best_objective)))
    plain = jnp.where(best_feasible, feasible & (objective <= best_objective), violation <= best_violation)
    return jnp.where(
        best_error <= acceptable_tol, (error < best_error) | far_cheaper, (error <= acceptable_tol) | plain
    )


def _diverges(context: Context) -> Array:
    """The objective is falling without limit, at points that satisfy the rows as well as their size allows."""
    model, point, local = context.model, context.point, context.local
    huge = model.precision.huge
    far = (point.objective < -huge) | (
        (lanes.norm_inf(point.v[: model.n]) > huge) & (context.state.monitor.best_rank[2] >= point.objective)
    )
    allowance = model.precision.acceptable_tol + local.row_noise / model.precision.root_eps
    ineq = point.rows[model.eq_count :]
    violation = jnp.concatenate([jnp.abs(point.rows[: model.eq_count]), model.slack_box.violation(ineq)])
    return (
        far & ~context.restoring & (context.state.result.iterations > 0) & jnp.all(violation <= allowance, 0)
    )


def _far_down(context: Context, monitor: Monitor, acceptable_tol: Array) -> Array:
    """Rounding can halt a run to infinity before it gets to `huge`."""
    _, violation, objective = monitor.best_rank
    return (violation <= acceptable_tol) & (objective < -(context.model.precision.huge**0.6))


def _find_fault(context: Context, running: Array, exact_hessian: bool) -> tuple[Array, Array]:
    """What is not finite, and in which row."""
    point, local = context.point, context.local
    curvature = context.curvature.diagonal() if exact_hessian else jnp.zeros_like(local.gradient)
    checksum = point.objective + local.theta + lanes.total(local.dual) + lanes.total(curvature)

    def diagnose() -> tuple[Array, Array]:
        bad_rows, bad_jacobian = (
            ~jnp.isfinite(point.rows),
            ~jnp.isfinite(local.jacobian.times(jnp.ones_like(local.gradient))),
        )
        cases = [
            (~lanes.all_finite(point.v[: context.model.n]), Fault.START),
            (jnp.any(bad_rows, 0), Fault.ROW),
            (~jnp.isfinite(point.objective), Fault.OBJECTIVE),
            (~lanes.all_finite(local.gradient), Fault.GRADIENT),
            (jnp.any(bad_jacobian, 0), Fault.JACOBIAN),
            (~lanes.all_finite(curvature), Fault.HESSIAN),
        ]
        culprits = jnp.where(jnp.any(bad_rows, 0), bad_rows, bad_jacobian)
        indices = jnp.arange(len(culprits), dtype=jnp.int32)[:, None]
        return lanes.first_code(cases, none), jnp.min(
            jnp.where(culprits, indices, len(culprits)), 0, initial=len(culprits)
        )

    none = lanes.codes(checksum, Fault.NONE)
    return lanes.when_any(running & ~jnp.isfinite(checksum), diagnose, (none, none))


def _stiffness(context: Context) -> Array:
    model, scales = context.model, context.model.scales
    per_user_unit = jnp.concatenate([1 / scales.x_unit, scales.rows[model.eq_count :]])
    return context.sigma * per_user_unit**2 / scales.objective


def _answer(context: Context) -> Answer:
    model, point = context.model, context.point
    n, scales = model.n, model.scales
    # A fixed variable has no pairs: whatever force is left on it is its bound multiplier.
    force = context.local.force[:n]
    z = jnp.where(model.x_box.free, point.z[:, :n], jnp.maximum(jnp.stack([force, -force]), 0))
    z = z / (scales.objective * scales.x_unit)
    duals = Duals(point.y * scales.rows / scales.objective, z[0], z[1])
    return Answer(
        point.v[:n] * scales.x_unit, point.objective / scales.objective, point.rows / scales.rows, duals
    )
