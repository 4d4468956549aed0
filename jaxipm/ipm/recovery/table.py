"""Every retry: when it applies, where it goes, what it resets, and how often. To add one, add a row to `RETRIES`.

`python -m benchmarks.safeguards` measures what each is worth.
"""

from operator import attrgetter

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.recovery import plateau
from jaxipm.ipm.recovery.retry import Destination, Reset, Retry, Situation
from jaxipm.ipm.start.setup import BOUND_PUSH, push_inside
from jaxipm.ipm.termination import divergence, faults
from jaxipm.ipm.termination.progress import REVIEW_PERIOD
from jaxipm.options import LARGEST_COUNT
from jaxipm.status import RUNNING, Fault, Status

FIRST_STEP_BACK = 1e-3
"""The first step back undoes this share of the step, which is enough to leave an isolated point such as a norm's zero
and keeps the step's progress. Later ones halve the step."""
NUDGES, NUDGE_DIRECTIONS = (1e-3, 1e-1), 4
"""A start is nudged by these distances relative to x: up, down, and in two mixed directions. At the smaller distance, a
norm's curvature is still moderate."""
START_FACTORS = 0.1, 10.0, -0.1, -10.0
"""Moré, Garbow and Hillstrom vary their starts by such factors. The signs reach roots on the other side of zero."""
DOWNHILL_DISTANCE = 3e-2
"""This move, relative to x, exceeds the push off the bounds, which would otherwise decide where the run lands."""
SAME_OBJECTIVE = 10.0
"""Two runs to one minimum without multipliers agree in the objective only to this times the acceptable tolerance."""
EXTRAPOLATION_PERIOD, EXTRAPOLATION_LENGTHS = REVIEW_PERIOD // 2, 4
"""The period leaves time to regain the floor of a valley. The lengths are tried in turn, each half the one before."""


def _size(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1)


def _inside(now: Situation, x: Array) -> Array:
    return push_inside(now.iterate.model, x, BOUND_PUSH)


def _lacks_a_derivative(now: Situation) -> Array:
    fault = now.verdict.fault
    return now.is_failing(Status.NON_FINITE) & (fault != Fault.NONE) & faults.has_values(fault) & ~now.review.stuck


def _step_back(now: Situation, count: Array, _: Array) -> Array:
    """Move towards the last point with finite derivatives or, if there is none, a little way from the start."""
    x, last = now.iterate.x, now.memory.last_x
    back = x + jnp.where(count == 0, FIRST_STEP_BACK, 0.5).astype(x.dtype) * (last - x)
    pattern = jnp.where(count % NUDGE_DIRECTIONS < 2, jnp.abs(lanes.probe(x)), lanes.probe(x))
    length = (jnp.where(count < NUDGE_DIRECTIONS, *NUDGES) * jnp.where(count % 2 == 0, 1, -1)).astype(x.dtype)
    nudged = now.iterate.model.x_box.push_inside(last + length * pattern * _size(x), NUDGES[0])
    return jnp.where(now.memory.last_is_finite, back, nudged)


def _has_overshot(now: Situation) -> Array:
    assert now.iterate.fit is not None
    goes_on = (now.verdict.status == RUNNING) & now.memory.last_is_finite
    return goes_on & now.iterate.fit.on_plateau & jnp.any(now.iterate.x != now.memory.last_x, 0)


def _seems_infeasible(now: Situation) -> Array:
    """Lanes in feasible mode are excluded, since they may not leave the rows that they keep."""
    ending = now.is_failing(Status.INFEASIBLE)
    return ending if now.iterate.feasible_mode is None else ending & ~now.iterate.feasible_mode


def _is_the_least_minimum(now: Situation) -> Array:
    return _seems_infeasible(now) & (now.iterate.optimality.violation <= now.monitor.least_minimum)


def _plateau_edge(now: Situation, _: Array, wanted: Array) -> Destination:
    return plateau.find_edge(now.iterate, now.memory.first_x, wanted)


def _current_or_first_x(now: Situation, *_: Array) -> Array:
    """Stay at a minimum of the violation that rests on a limit, which may have caused it, as when a free final time has
    shrunk to zero. Otherwise the objective has led the run here, so go back to the start.
    """
    point = now.iterate.point
    return _inside(now, jnp.where(lanes.largest(point.z - point.gap) > 0, now.iterate.x, now.memory.first_x))


def _seeks_a_root(now: Situation) -> Array:
    """With no objective any root will do, so more starts are worth trying."""
    return _seems_infeasible(now) & (lanes.norm_inf(now.iterate.local.gradient) == 0)


def _other_start(now: Situation, count: Array, _: Array) -> Array:
    first = now.memory.first_x
    aside = first + 2 * lanes.probe(first) * _size(first)
    chosen = [count == k for k in range(len(START_FACTORS))]
    return _inside(now, jnp.select(chosen, [factor * first for factor in START_FACTORS], aside))


def _has_stalled(now: Situation) -> Array:
    """A run with no barrier and no multiplier is excluded, since a restart would only repeat it."""
    iterate = now.iterate
    differs = (iterate.model.box.pair_count > 0) | (lanes.norm_inf(iterate.point.y) + iterate.local.theta > 0)
    return now.is_failing(Status.STALLED) & differs


def _best_point(now: Situation, *_: Array) -> Array:
    return _inside(now, now.result.best.answer.x / now.iterate.model.scales.x_unit)


def _succeeds_with_diverging_multipliers(now: Situation) -> Array:
    """A run that comes back to the objective that it left is excluded, since it has found no descent there."""
    iterate, objective = now.iterate, now.iterate.point.objective
    margin = SAME_OBJECTIVE * iterate.model.acceptable_tol * (1 + jnp.abs(objective))
    diverge = divergence.multipliers_diverge(iterate, now.monitor.early_multipliers)
    left = jnp.inf if now.memory is None else now.memory.left_objective
    return now.is_ending(Status.SOLVED, Status.ACCEPTABLE) & diverge & (objective < left - margin)


def _downhill(now: Situation, *_: Array) -> Array:
    """Move against the gradient, and a little askew so that no symmetry of the point survives."""
    x, gradient = now.iterate.x, now.iterate.local.gradient
    direction = gradient / (lanes.norm_inf(gradient) + now.iterate.model.precision.tiny)
    return _inside(now, x - DOWNHILL_DISTANCE * direction * (1 + 0.5 * lanes.probe(x)) * _size(x))


def _wanders(now: Situation) -> Array:
    due = (now.monitor.quiet >= REVIEW_PERIOD) & (now.result.iterations % EXTRAPOLATION_PERIOD == 0)
    return (now.verdict.status == RUNNING) & due & ~now.iterate.restoring & ~now.move.tentative


def _extrapolate(now: Situation, *_: Array) -> Array:
    """Extrapolate along the line from the first point through the current one."""
    model, x = now.iterate.model, now.iterate.x
    halvings = now.result.iterations // EXTRAPOLATION_PERIOD % EXTRAPOLATION_LENGTHS
    way = (x - now.memory.first_x) * 0.5 ** halvings.astype(x.dtype)
    return x + model.x_box.longest_step(now.iterate.point.gap[:, model.x_pairs], way, 0.5) * way


def _is_better(now: Situation, new: Point) -> Array:
    model = now.iterate.model
    no_worse = lanes.norm(model.residual(new.v, new.rows)) <= jnp.maximum(now.iterate.local.theta, model.job.tol)
    return (new.objective < now.iterate.point.objective) & no_worse


RESTORE = Reset.MULTIPLIERS | Reset.INTO_RESTORATION
RESTART = Reset.MULTIPLIERS | Reset.BARRIER
CAREFUL_RESTART = RESTART | Reset.INTO_MONOTONE_MODE | Reset.CEILING

CURVED_ROWS, CHANGING_CURVATURE = attrgetter("curved_rows"), attrgetter("changing_curvature")

RETRIES = (
    Retry(
        "step back",
        _lacks_a_derivative,
        _step_back,
        Reset.NOTHING,
        len(NUDGES) * NUDGE_DIRECTIONS,
        CHANGING_CURVATURE,
        in_a_row=True,
    ),
    Retry("plateau's edge", _is_the_least_minimum, _plateau_edge, RESTORE, 3, CURVED_ROWS),
    Retry("heavy barrier", _seems_infeasible, _current_or_first_x, RESTORE | Reset.HEAVY_BARRIER, 1, CURVED_ROWS),
    Retry("other starts", _seeks_a_root, _other_start, RESTORE, len(START_FACTORS) + 1, CURVED_ROWS),
    Retry("restart", _has_stalled, _best_point, CAREFUL_RESTART, limit=1),
    Retry(
        "downhill",
        _succeeds_with_diverging_multipliers,
        _downhill,
        RESTART | Reset.SUCCESS,
        limit=4,
        is_needed=CURVED_ROWS,
        if_off=Fault.DIVERGING_MULTIPLIERS,
    ),
    Retry("extrapolate", _wanders, _extrapolate, Reset.NOTHING, LARGEST_COUNT, CHANGING_CURVATURE, accepts=_is_better),
    Retry("overshoot", _has_overshot, lambda now, *_: now.memory.last_x, Reset.NOTHING, 6, attrgetter("gauss_newton")),
)
"""A lane takes the first retry that applies. The limits only keep a hopeless member from holding its lane."""
