"""Noticing that a run is getting nowhere, so that a hopeless member does not hold its lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.steps.method import Move
from jaxipm.ipm.termination.divergence import Watch

IDLE_LIMIT = 6
"""Each idle step raises δ_w a thousandfold or lowers μ, so six of them have tried all that there is."""
REVIEW_PERIOD = 50
"""About five times the median run, so that an ordinary one is never reviewed."""
LONG_SILENCE = 3 * REVIEW_PERIOD
ESCAPE_BUDGET, RESTORATION_COST = 8, 3
"""An escape from a saddle costs 1. The review may order a restoration only while less than its cost is spent."""


class Monitor(NamedTuple):
    """What the termination tests remember."""

    record: Array
    """The lowest KKT error so far, of the problem and of restoration."""
    quiet: Array
    """Iterations since the record was clearly beaten."""
    idle: Array
    """Iterations in a row that did not move x."""
    checkpoint: Array
    """The objective and the violation when progress was last reviewed."""
    best_rank: Array
    """The KKT error, violation and objective of the point held in the result."""
    spent: Array
    """Of the `ESCAPE_BUDGET`."""
    divergence: Watch

    @classmethod
    def start(cls, like: Array) -> "Monitor":
        none = lanes.codes(like, 0)
        record, checkpoint, rank = (jnp.full((count, *like.shape), jnp.inf, like.dtype) for count in (2, 2, 3))
        return cls(
            record,
            quiet=none,
            idle=none,
            checkpoint=checkpoint,
            best_rank=rank,
            spent=none,
            divergence=Watch.start(like),
        )


def may_escape(monitor: Monitor) -> Array:
    return monitor.spent < ESCAPE_BUDGET


def review(iterate: Iterate, monitor: Monitor, iterations: Array, error: Array) -> tuple[Monitor, Array, Array]:
    """Track the error record, and now and then ask whether anything at all has improved.

    Returns the lanes that should give up, and those that should try restoration first.
    """
    restoring = iterate.mode.restoring
    beats = jnp.stack([~restoring, restoring]) & (error < 0.9 * monitor.record)
    quiet = jnp.where(beats[0] | beats[1], 0, monitor.quiet + 1)
    due = (iterations % REVIEW_PERIOD == 0) & (iterations > 0)

    now = jnp.stack([iterate.point.objective, iterate.local.theta])
    gain, violation = monitor.checkpoint - now, iterate.optimality.violation
    # The longer the KKT error has stood still, the more the objective must fall to justify going on:
    # from √eps of its size at the first review to 2e-6, which over 3,000 iterations would gain only 1e-4.
    patience = (quiet.astype(gain.dtype) / REVIEW_PERIOD) ** 6
    cheaper = gain[0] > jnp.minimum(iterate.model.precision.root_eps * patience, 2e-6) * jnp.abs(now[0])
    # An objective that tends to zero, as at the tip of a cone, would otherwise gain for ever.
    cheaper &= gain[0] > iterate.model.precision.eps**1.5
    closer = gain[1] > jnp.where(restoring, 0.01, 0.1).astype(gain.dtype) * now[1]
    improved = (cheaper & ~restoring) | (closer & (violation > iterate.model.job.tol))
    fruitless = due & (quiet >= REVIEW_PERIOD // 2) & ~improved

    stagnant = fruitless & ~restoring & (violation > iterate.acceptable_tol) & (monitor.spent < RESTORATION_COST)
    stuck = (monitor.idle >= IDLE_LIMIT) | (fruitless & ~stagnant)
    # A long cycle can pass reviews by chance, so after a long silence only an all-time best counts.
    now = jnp.where(quiet > LONG_SILENCE, jnp.minimum(now, monitor.checkpoint), now)
    record, checkpoint = jnp.where(beats, error, monitor.record), jnp.where(due, now, monitor.checkpoint)
    return monitor._replace(record=record, quiet=quiet, checkpoint=checkpoint), stuck, stagnant


def after_move(
    iterate: Iterate, monitor: Monitor, move: Move, escaped: Array, afresh: Array, stagnant: Array, mode_changed: Array
) -> Monitor:
    """What was seen at a saddle or a trap is forgotten on leaving it, or would count against the new run."""
    v = iterate.point.v
    change = jnp.abs(move.point.v - v) - 10 * iterate.model.precision.eps * jnp.abs(v)
    moved = move.taken & (lanes.largest(change) > 0)
    in_vain = move.failed | (move.taken & (monitor.quiet > 0))
    return monitor._replace(
        record=jnp.where(escaped | afresh, jnp.inf, monitor.record),
        idle=jnp.where(moved | mode_changed | afresh, 0, monitor.idle + in_vain),
        checkpoint=jnp.where(escaped | afresh | stagnant, jnp.inf, monitor.checkpoint),
        best_rank=jnp.where(escaped & (jnp.arange(3) == 0)[:, None], jnp.inf, monitor.best_rank),
        spent=monitor.spent + escaped + RESTORATION_COST * stagnant.astype(jnp.int32),
    )
