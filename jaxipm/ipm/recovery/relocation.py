"""The points that a run goes on from."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import Bundle
from jaxipm.ipm.iterate import slacks
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.recovery import plateau
from jaxipm.ipm.recovery.choice import LEAP_PERIOD, Recovery
from jaxipm.ipm.start import cold, setup
from jaxipm.ipm.termination.verdict import Recourse
from jaxipm.model.job import Result
from jaxipm.model.smoothness import can_saturate

FIRST_RETREAT = 1e-3
"""Enough to leave an isolated point, such as a norm's zero, and keep the step's progress. Later ones halve the step."""
NUDGE = 1e-3
"""Relative to x. A norm's curvature there is 1/NUDGE, which is still moderate."""
DOUBT_DISTANCE = 3e-2
"""Relative to x: beyond the push off the bounds, which would otherwise decide on which side the run lands."""


def relocate(iterate: Iterate, memory: Recovery, result: Result, wanted: Recourse) -> tuple[Point, Recourse, Array]:
    """The point to go on from, the lanes that have one, and those that are lost on a featureless plateau."""
    no = lanes.flags(iterate.point.v, False)
    shaped = Bundle.of((iterate.point, no, no, no), iterate.model.flat.dtype)
    point, restore, leap, lost = lanes.when_any(
        wanted.taken,
        lambda: Bundle.of(_relocate(iterate, memory, result, wanted), iterate.model.flat.dtype),
        jax.tree.map(jnp.zeros_like, shaped),
    ).open()
    return point, wanted._replace(restore=restore, leap=leap), lost


def _relocate(
    iterate: Iterate, memory: Recovery, result: Result, wanted: Recourse
) -> tuple[Point, Array, Array, Array]:
    model, point, keeping = iterate.model, iterate.point, iterate.mode.keeping
    x, n = point.v[: model.n], model.n

    restore, lost, target = wanted.restore, lanes.flags(x, False), memory.first_x
    if model.flat.row_count:
        flat = plateau.flat_rows(iterate)
        edge = plateau.find_edge(iterate, flat, memory.first_x, restore & jnp.any(flat, 0))
        lost = edge.featureless & can_saturate(model.flat) & jnp.any(model.x_box.free, 0)
        restore &= edge.found | (memory.restorations == 0)
        target = jnp.where(edge.found, edge.x, target)
    target = jnp.where(
        wanted.restart, _restart_x(iterate, memory, result), jnp.where(wanted.doubt, _downhill(iterate), target)
    )
    pushed = setup.push_inside(model, target, setup.BOUND_PUSH)
    target = jnp.where(
        wanted.restart | wanted.doubt, pushed, jnp.where(wanted.retreat, _retreat_x(iterate, memory), target)
    )
    target = jnp.where(wanted.leap, _further(iterate, memory.first_x, result.iterations), target)
    target = jnp.where(wanted.taken, target, x)

    rows = model.rows(target)
    kept = None if keeping is None else slacks.kept_rows(model) & keeping
    usable = lanes.all_finite(rows) if kept is None else lanes.all_finite(rows) & slacks.rows_hold(model, rows, kept)
    objective = model.objective(jnp.where(usable, target, x))
    usable &= jnp.isfinite(objective)
    target, objective, rows = lanes.select(usable, (target, objective, rows), (x, point.objective, point.rows))

    v = jnp.concatenate([target, point.v[n:]])
    gap = jnp.where(v == point.v, point.gap, model.box.gaps(v))
    nearby = point._replace(v=v, gap=jnp.where(gap > 0, gap, point.gap), objective=objective, rows=rows)
    new = lanes.select(wanted.retreat | wanted.leap, nearby, cold.fresh_point(model, target, objective, rows))
    if kept is not None:
        v, gap = slacks.reset(model, new.v, new.gap, rows, kept, if_better=False)
        new = new._replace(v=v, gap=gap)
    no_worse = lanes.norm(model.residual(new.v, rows)) <= jnp.maximum(iterate.local.theta, model.job.tol)
    return new, restore, wanted.leap & (objective < point.objective) & no_worse, lost


def _further(iterate: Iterate, first_x: Array, iterations: Array) -> Array:
    """Onward by the whole way from the first point, and in later tries by a half, a quarter and an eighth of it."""
    model, point = iterate.model, iterate.point
    way = point.v[: model.n] - first_x
    way *= 0.5 ** (iterations // LEAP_PERIOD % 4).astype(way.dtype)
    return point.v[: model.n] + model.x_box.longest_step(point.gap[:, : model.n], way, 0.5) * way


def _retreat_x(iterate: Iterate, memory: Recovery) -> Array:
    model = iterate.model
    x, count = iterate.x, memory.retreats
    back = x + jnp.where(count == 0, FIRST_RETREAT, 0.5).astype(x.dtype) * (memory.last_x - x)
    # All up, all down, and two mixed directions; and then the same from further away.
    pattern = jnp.where(count % 4 < 2, jnp.abs(lanes.probe(x)), lanes.probe(x))
    length = (NUDGE * jnp.where(count % 2 == 0, 1, -1) * jnp.where(count < 4, 1, 100)).astype(x.dtype)
    nudged = model.x_box.push_inside(memory.last_x + length * pattern * jnp.maximum(jnp.abs(x), 1), NUDGE)
    return jnp.where(memory.last_is_sound, back, nudged)


def _restart_x(iterate: Iterate, memory: Recovery, result: Result) -> Array:
    best = result.best.open().answer.x / iterate.model.scales.x_unit
    return jnp.where(memory.restarts == 0, best, memory.first_x)


def _downhill(iterate: Iterate) -> Array:
    """Mostly against the gradient, and a little askew so that no symmetry of the point survives."""
    x, gradient = iterate.x, iterate.local.gradient
    slope = gradient / (lanes.norm_inf(gradient) + iterate.model.precision.tiny)
    return x - DOUBT_DISTANCE * slope * (1 + 0.5 * lanes.probe(x)) * jnp.maximum(jnp.abs(x), 1)
