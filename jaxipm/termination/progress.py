"""Noticing that a run is getting nowhere, so that a hopeless member does not hold its lane."""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.context import Context, Move
from jaxipm.state import Monitor

IDLE_LIMIT = 6
REVIEW_PERIOD = 50
LONG_SILENCE = 3 * REVIEW_PERIOD
RESTART_BUDGET = 8
"""An escape from a saddle costs 1 of this, and a restoration that the review orders costs more."""
RESTORATION_COST = 3


def start_monitor(like: Array) -> Monitor:
    zero = lanes.codes(like, 0)
    records, checkpoint, rank = (jnp.full((count, *like.shape), jnp.inf, like.dtype) for count in (2, 2, 3))
    return Monitor(records, zero, zero, checkpoint, rank, zero, jnp.full_like(like, jnp.inf), lanes.flags(like, False))


def may_escape(monitor: Monitor) -> Array:
    return monitor.restarts < RESTART_BUDGET


def review(context: Context, error: Array) -> tuple[Monitor, Array, Array]:
    """Track the error record, and now and then ask whether anything at all has improved.

    Returns the lanes that should give up, and those that should try restoration first.
    """
    monitor, iterations, restoring = context.state.monitor, context.state.result.iterations, context.restoring
    beats = jnp.stack([~restoring, restoring]) & (error < 0.9 * monitor.record)
    quiet = jnp.where(beats[0] | beats[1], 0, monitor.quiet + 1)
    due = (iterations % REVIEW_PERIOD == 0) & (iterations > 0)

    now = jnp.stack([context.point.objective, context.local.theta])
    gain, violation = monitor.checkpoint - now, context.errors.violation
    # The longer the KKT error has stood still, the more the objective must fall to justify going on.
    patience = (quiet.astype(gain.dtype) / REVIEW_PERIOD) ** 6
    cheaper = gain[0] > jnp.minimum(context.model.precision.root_eps * patience, 2e-6) * jnp.abs(now[0])
    closer = gain[1] > jnp.where(restoring, 0.01, 0.1).astype(gain.dtype) * now[1]
    improved = (cheaper & ~restoring) | (closer & (violation > context.model.job.tol))
    fruitless = due & (quiet >= REVIEW_PERIOD // 2) & ~improved

    stagnant = fruitless & ~restoring & (violation > context.acceptable_tol) & (monitor.restarts < RESTORATION_COST)
    stuck = (monitor.idle >= IDLE_LIMIT) | (fruitless & ~stagnant)
    # A long cycle can pass reviews by chance, so after a long silence only an all-time best counts.
    now = jnp.where(quiet > LONG_SILENCE, jnp.minimum(now, monitor.checkpoint), now)
    record, checkpoint = jnp.where(beats, error, monitor.record), jnp.where(due, now, monitor.checkpoint)
    return monitor._replace(record=record, quiet=quiet, checkpoint=checkpoint), stuck, stagnant


def after_move(
    context: Context, move: Move, escaped: Array, afresh: Array, stagnant: Array, mode_changed: Array
) -> Monitor:
    """What was seen at a saddle or a trap is forgotten on leaving it, or would count against the new run."""
    monitor, v = context.state.monitor, context.point.v
    change = jnp.abs(move.point.v - v) - 10 * context.model.precision.eps * jnp.abs(v)
    moved = move.taken & (lanes.largest(change) > 0)
    in_vain = move.failed | (move.taken & (monitor.quiet > 0))
    return monitor._replace(
        record=jnp.where(escaped | afresh, jnp.inf, monitor.record),
        idle=jnp.where(moved | mode_changed | afresh, 0, monitor.idle + in_vain),
        checkpoint=jnp.where(escaped | afresh | stagnant, jnp.inf, monitor.checkpoint),
        best_rank=jnp.where(escaped & (jnp.arange(3) == 0)[:, None], jnp.inf, monitor.best_rank),
        restarts=monitor.restarts + escaped + RESTORATION_COST * stagnant.astype(jnp.int32),
    )
