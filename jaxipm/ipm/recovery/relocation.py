"""The points that a run goes on from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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

FIRST_RETREAT = 1e-3
"""Enough to leave an isolated point, such as a norm's zero, and keep the step's progress. Later ones halve the step."""
NUDGE = 1e-3
"""Relative to x. A norm's curvature there is 1/NUDGE, which is still moderate."""
DOUBT_DISTANCE = 3e-2
"""Relative to x: beyond the push off the bounds, which would otherwise decide on which side the run lands."""


class Relocation(NamedTuple):
    point: Point
    restore: Array
    leap: Array
    """Those of the lanes that wanted these two, in which they can be had."""
    at_edge: Array
    lost: Array
    """Lanes that have found the edge of their plateau, and those on a featureless one."""


def relocate(iterate: Iterate, memory: Recovery, result: Result, wanted: Recourse) -> tuple[Relocation, Recourse]:
    no, dtype = lanes.flags(iterate.x, False), iterate.model.flat.dtype
    blank = jax.tree.map(
        jnp.zeros_like, Bundle.of(Relocation(iterate.point, restore=no, leap=no, at_edge=no, lost=no), dtype)
    )
    # The other lanes get no flag from it, so nothing needs selecting.
    found = lax.cond(
        lanes.any_lane(wanted.taken),
        lambda: Bundle.of(_relocate(iterate, memory, result, wanted), dtype),
        lambda: blank,
    ).open()
    return found, wanted._replace(restore=found.restore, leap=found.leap)


def _relocate(iterate: Iterate, memory: Recovery, result: Result, wanted: Recourse) -> Relocation:
    model, point, keeping = iterate.model, iterate.point, iterate.mode.keeping
    x, n, no = iterate.x, model.n, lanes.flags(iterate.x, False)

    edge = plateau.Edge(x, found=no, featureless=no)
    if model.flat.row_count:
        flat = plateau.flat_rows(iterate)
        on_plateau = wanted.restore & jnp.any(flat, 0)
        edge = lanes.when_any(on_plateau, lambda: plateau.find_edge(iterate, flat, memory.first_x, on_plateau), edge)
    lost = edge.featureless & model.can_saturate & jnp.any(model.x_box.free, 0)

    starts = _restart_x(iterate, memory, result), _downhill(iterate), _other_start(iterate, memory)
    start = jnp.where(wanted.restart, starts[0], jnp.where(wanted.doubt, *starts[1:]))
    target = jnp.where(edge.found, edge.x, setup.push_inside(model, start, setup.BOUND_PUSH))
    nearby = jnp.where(wanted.leap, _further(iterate, memory.first_x, result.iterations), _retreat_x(iterate, memory))
    target = jnp.where(wanted.afresh, target, jnp.where(wanted.taken, nearby, x))

    rows = model.rows(target)
    kept = None if keeping is None else slacks.kept_rows(model) & keeping
    usable = lanes.all_finite(rows) if kept is None else lanes.all_finite(rows) & slacks.rows_hold(model, rows, kept)
    objective = model.objective(jnp.where(usable, target, x))
    usable &= jnp.isfinite(objective)
    target, objective, rows = lanes.select(usable, (target, objective, rows), (x, point.objective, point.rows))

    v = jnp.concatenate([target, point.v[n:]])
    gap = jnp.where(model.box.bounded.take(v == point.v), point.gap, model.box.gaps(v))
    shifted = point._replace(v=v, gap=jnp.where(gap > 0, gap, point.gap), objective=objective, rows=rows)
    new = lanes.select(wanted.retreat | wanted.leap, shifted, cold.fresh_point(model, target, objective, rows))
    if kept is not None:
        v, gap = slacks.reset(model, new.v, new.gap, rows, kept, if_better=False)
        new = new._replace(v=v, gap=gap)
    no_worse = lanes.norm(model.residual(new.v, rows)) <= jnp.maximum(iterate.local.theta, model.job.tol)
    leap = wanted.leap & (objective < point.objective) & no_worse
    return Relocation(new, restore=wanted.restore & ~lost, leap=leap, at_edge=edge.found, lost=lost)


def _further(iterate: Iterate, first_x: Array, iterations: Array) -> Array:
    """Onward by the whole way from the first point, and in later tries by a half, a quarter and an eighth of it."""
    model, point = iterate.model, iterate.point
    way = point.v[: model.n] - first_x
    way *= 0.5 ** (iterations // LEAP_PERIOD % 4).astype(way.dtype)
    return point.v[: model.n] + model.x_box.longest_step(point.gap[:, model.x_pairs], way, 0.5) * way


def _retreat_x(iterate: Iterate, memory: Recovery) -> Array:
    model = iterate.model
    x, count = iterate.x, memory.retreats
    back = x + jnp.where(count == 0, FIRST_RETREAT, 0.5).astype(x.dtype) * (memory.last_x - x)
    # All up, all down, and two mixed directions; and then the same from further away.
    pattern = jnp.where(count % 4 < 2, jnp.abs(lanes.probe(x)), lanes.probe(x))
    length = (NUDGE * jnp.where(count % 2 == 0, 1, -1) * jnp.where(count < 4, 1, 100)).astype(x.dtype)
    nudged = model.x_box.push_inside(memory.last_x + length * pattern * jnp.maximum(jnp.abs(x), 1), NUDGE)
    return jnp.where(memory.last_is_sound, back, nudged)


def _other_start(iterate: Iterate, memory: Recovery) -> Array:
    """The first point; then a tenth of it, ten times it (as Moré, Garbow and Hillstrom vary starts), and one aside."""
    first, count = memory.first_x, memory.restorations - memory.plateaus
    aside = first + 2 * lanes.probe(first) * jnp.maximum(jnp.abs(first), 1)
    return jnp.select([count == 0, count == 1, count == 2], [first, first / 10, 10 * first], aside)


def _restart_x(iterate: Iterate, memory: Recovery, result: Result) -> Array:
    best = result.best.open().answer.x / iterate.model.scales.x_unit
    return jnp.where(memory.restarts == 0, best, memory.first_x)


def _downhill(iterate: Iterate) -> Array:
    """Mostly against the gradient, and a little askew so that no symmetry of the point survives."""
    x, gradient = iterate.x, iterate.local.gradient
    slope = gradient / (lanes.norm_inf(gradient) + iterate.model.precision.tiny)
    return x - DOUBT_DISTANCE * slope * (1 + 0.5 * lanes.probe(x)) * jnp.maximum(jnp.abs(x), 1)
