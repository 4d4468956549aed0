"""Noticing that a run is getting nowhere, so that a hopeless member does not hold its lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.steps import restoration
from jaxipm.ipm.steps.method import Move
from jaxipm.ipm.termination.best import Rank

IDLE_LIMIT = 6
"""A run is stuck after this many idle steps. Each raises δ_w a thousandfold or lowers μ, so six exhaust both."""
REVIEW_PERIOD = 50
"""Progress is reviewed at this interval. It is about five times the median run, so a usual run is never reviewed."""
NEW_RECORD = 0.9
"""A KKT error is a new record if it is below this times the old one. A smaller gain may be rounding."""
IMPATIENCE, MOST_DEMANDED = 6, 2e-6
"""In each period the objective must fall by a share √eps·p^`IMPATIENCE`, after p periods with no new record. The share
is capped at `MOST_DEMANDED`, a rate that would gain only 1e-4 over 3,000 iterations."""
NEGLIGIBLE_POWER = 1.5
"""A gain below eps to this power is ignored. Otherwise an objective that tends to zero, as at the tip of a cone, would
count as improving for ever."""
CLOSER, CLOSER_IN_RESTORATION = 0.1, 0.01
"""A period must remove this share of the violation. Restoration has nothing to fall back on, so less is asked of it."""
LEVEL_PERIOD = 10
"""Restoration is also reviewed at this interval, at the same rate, to see whether the violation has levelled off."""
AT_REST = 100.0
"""A relative step within this times the noise is at rest. Rounding the stiffest variable moves the others so far."""
MAX_ESCAPES = 8
"""A run may escape this many saddles. Each escape gains something, so this only frees a hopeless member's lane."""
MAX_SECOND_LOOKS = 3
"""With no escape, a run steps on so many times from a point that fails the check of curvature. Rounding alone can make
a factorisation ask for a shift, but seldom at several points in a row. It must be below `MAX_ESCAPES`."""


class Monitor(NamedTuple):
    """What the termination tests remember."""

    record: list[Array]
    """The lowest KKT error so far, of the problem and of any restoration."""
    quiet: Array
    """Iterations since the record was clearly beaten."""
    idle: Array
    """Iterations in a row that did not move x."""
    at_rest: Array
    """Whether the last step was a full, unshifted Newton step that changed only the last digits of x."""
    checkpoint: tuple[Array, Array]
    """The objective and the violation when progress was last reviewed."""
    level: Array | None
    """The violation when this restoration was last reviewed."""
    best_rank: Rank
    """The rank of the point held in the result."""
    escapes: Array
    early_multipliers: Array
    age: Array
    """Iterations since the last fresh start."""
    least_minimum: Array
    """The lowest of the local minima of the violation from which the run has been retried."""

    @classmethod
    def start(cls, like: Array, needs: Needs) -> "Monitor":
        none, never = lanes.codes(like, 0), jnp.full_like(like, jnp.inf)
        return cls(
            record=[never] * (1 + needs.restoration),
            quiet=none,
            idle=none,
            at_rest=lanes.flags(like, False),
            checkpoint=(never, never),
            level=never if needs.restoration else None,
            best_rank=Rank(never, never, never, none),
            escapes=none,
            early_multipliers=never,
            age=none,
            least_minimum=never,
        )


class Review(NamedTuple):
    error: Array
    """The KKT error of what the lane's phase minimises."""
    stuck: Array
    """The run has stopped making progress."""
    levelled: Array
    """Restoration hardly lowers the violation any more, though its KKT error may still be falling."""


def may_escape(monitor: Monitor) -> Array:
    return monitor.escapes < MAX_ESCAPES


def review(iterate: Iterate, monitor: Monitor, iterations: Array) -> tuple[Monitor, Review]:
    """Track the error record, and now and then ask whether anything at all has improved."""
    model, restoring, violation = iterate.model, iterate.restoring, iterate.optimality.violation
    errors = [iterate.optimality.kkt]
    if iterate.needs.restoration:
        errors.append(jnp.where(restoring, restoration.stationarity(iterate), jnp.inf))
    beats = [error < NEW_RECORD * lowest for error, lowest in zip(errors, monitor.record)]
    quiet = jnp.where(beats[0] | beats[-1], 0, monitor.quiet + 1)
    due = (iterations % REVIEW_PERIOD == 0) & (iterations > 0)

    now = objective, theta = iterate.point.objective, iterate.local.theta
    objective_gain, theta_gain = jax.tree.map(jnp.subtract, monitor.checkpoint, now)
    dtype = violation.dtype
    demanded = model.precision.root_eps * (quiet.astype(dtype) / REVIEW_PERIOD) ** IMPATIENCE
    cheaper = objective_gain > jnp.minimum(demanded, MOST_DEMANDED) * jnp.abs(objective)
    cheaper &= objective_gain > model.precision.eps**NEGLIGIBLE_POWER
    closer = theta_gain > jnp.where(restoring, CLOSER_IN_RESTORATION, CLOSER).astype(dtype) * theta
    improved = (cheaper & ~restoring) | (closer & (violation > model.job.tol))
    fruitless = switched(Safeguard.REVIEW, model, due & (quiet >= REVIEW_PERIOD // 2) & ~improved)

    level, levelled = _review_level(iterate, monitor.level, iterations)
    monitor = monitor._replace(
        level=level,
        record=list(map(jnp.where, beats, errors, monitor.record)),
        quiet=quiet,
        checkpoint=lanes.select(due, now, monitor.checkpoint),
    )
    # A retry is given up if, after a whole period, its violation is no lower than at the minimum that it left.
    no_better = restoring & (monitor.age >= REVIEW_PERIOD) & (violation >= monitor.least_minimum)
    stuck = (monitor.idle >= IDLE_LIMIT) | fruitless | switched(Safeguard.RETRY_BUDGET, model, no_better)
    return monitor, Review(jnp.minimum(errors[0], errors[-1]), stuck, levelled)


def _review_level(iterate: Iterate, level: Array | None, iterations: Array) -> tuple[Array | None, Array]:
    if level is None:
        return None, lanes.flags(iterations, False)
    theta, due = iterate.local.theta, iterations % LEVEL_PERIOD == 0
    levelled = due & (level - theta < CLOSER_IN_RESTORATION * LEVEL_PERIOD / REVIEW_PERIOD * theta)
    level = jnp.where(iterate.restoring, jnp.where(due, theta, level), jnp.inf)
    return level, switched(Safeguard.LEVEL, iterate.model, levelled)


def after_move(
    iterate: Iterate,
    monitor: Monitor,
    move: Move,
    *,
    escaped: Array,
    afresh: Array,
    left_minimum: Array,
    new_problem: Array,
) -> Monitor:
    """What was seen before an escape or a fresh start is forgotten, or it would count against the new run."""
    v = iterate.point.v
    precision = iterate.model.precision
    change = lanes.largest(jnp.abs(move.point.v - v) / (jnp.abs(v) + precision.tiny))
    moved = move.taken & (change > precision.noise)
    full_newton_step = move.taken & (move.length == 1) & (move.shift == 0) & ~afresh
    in_vain = move.failed | (move.taken & (monitor.quiet > 0))
    blank = Monitor.start(move.mu, iterate.needs)
    return monitor._replace(
        record=lanes.select(escaped | afresh, blank.record, monitor.record),
        idle=jnp.where(moved | new_problem | afresh, 0, monitor.idle + in_vain),
        at_rest=full_newton_step & (change <= AT_REST * precision.noise),
        checkpoint=lanes.select(escaped | afresh, blank.checkpoint, monitor.checkpoint),
        level=lanes.select(escaped | afresh, blank.level, monitor.level),
        best_rank=monitor.best_rank._replace(error=jnp.where(escaped, jnp.inf, monitor.best_rank.error)),
        escapes=monitor.escapes + escaped,
        age=jnp.where(afresh, 0, monitor.age + 1),
        least_minimum=jnp.minimum(
            monitor.least_minimum, jnp.where(left_minimum, iterate.optimality.violation, jnp.inf)
        ),
    )
