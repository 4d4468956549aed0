"""Going on from another point when a run would otherwise end badly.

a derivative is not finite          retreat towards the last point, or at a start move a little
the violation has a local minimum   restore from the first point, or from the edge of a plateau
progress has stopped                restart in monotone mode, from the best point and then from the first
the multipliers diverge             restart a little downhill, and see whether the run comes back
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.globalisation import start_barrier
from jaxipm.bundle import Bundle
from jaxipm.context import Context
from jaxipm.kkt import proximal
from jaxipm.model.smoothness import can_saturate
from jaxipm.start import cold, setup
from jaxipm.state import Point, Recovery, State
from jaxipm.steps import plateau, slacks

MAX_RETREATS = 8
FIRST_RETREAT = 1e-3
"""Enough to leave an isolated point, such as a norm's zero, and keep the step's progress. Later ones halve the step."""
NUDGE = 1e-3
MAX_PLATEAUS = 3
MAX_RESTARTS = 2
MAX_DOUBTS = 4
LEAP_PERIOD = 25
DOUBT_DISTANCE = 3e-2
CEILING_SHARE = 0.1
"""After a trap, a run that resumes from a feasible point may stray by this share of the trap's violation."""


class Recourse(NamedTuple):
    """The lanes that go on in each of the five ways."""

    retreat: Array
    restore: Array
    restart: Array
    doubt: Array
    leap: Array

    @property
    def afresh(self) -> Array:
        return self.restore | self.restart | self.doubt


def no_recovery(x: Array) -> Recovery:
    none, never = lanes.codes(x, 0), jnp.full_like(x[0], jnp.inf)
    return Recovery(
        first_x=x,
        last_x=x,
        last_is_sound=lanes.flags(x, False),
        retreats=none,
        restorations=none,
        restarts=none,
        doubts=none,
        trap=jnp.zeros_like(never),
        ceiling=never,
        doubted_objective=never,
    )


def relocate(context: Context, wanted: Recourse) -> tuple[Point, Recourse, Array]:
    """The point to go on from, the lanes that have one, and those that are lost on a featureless plateau."""
    no = lanes.flags(context.point.v, False)
    shaped = Bundle.of((context.point, no, no, no), context.model.flat.dtype)
    point, restore, leap, lost = lanes.when_any(
        wanted.retreat | wanted.leap | wanted.afresh,
        lambda: Bundle.of(_relocate(context, wanted), context.model.flat.dtype),
        jax.tree.map(jnp.zeros_like, shaped),
    ).open()
    return point, wanted._replace(restore=restore, leap=leap), lost


def _relocate(context: Context, wanted: Recourse) -> tuple[Point, Array, Array, Array]:
    model, point, memory, keeping = context.model, context.point, context.state.recovery, context.state.keeping
    x, n = point.v[: model.n], model.n

    restore, lost, target = wanted.restore, lanes.flags(x, False), memory.first_x
    if model.flat.row_count:
        flat = plateau.flat_rows(context)
        edge = plateau.find_edge(context, flat, memory.first_x, restore & jnp.any(flat, 0))
        lost = edge.featureless & can_saturate(model.flat) & jnp.any(model.x_box.free, 0)
        restore &= edge.found | (memory.restorations == 0)
        target = jnp.where(edge.found, edge.x, target)
    target = jnp.where(wanted.restart, _restart_x(context), jnp.where(wanted.doubt, _downhill(context), target))
    pushed = setup.push_inside(model, target, setup.BOUND_PUSH)
    target = jnp.where(wanted.restart | wanted.doubt, pushed, jnp.where(wanted.retreat, _retreat_x(context), target))
    target = jnp.where(wanted.leap, _further(context), target)
    target = jnp.where(wanted.retreat | wanted.leap | wanted.afresh, target, x)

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
    no_worse = lanes.norm(model.residual(new.v, rows)) <= jnp.maximum(context.local.theta, model.job.tol)
    return new, restore, wanted.leap & (objective < point.objective) & no_worse, lost


def _further(context: Context) -> Array:
    """Onward by the whole way from the first point, and in later tries by a half, a quarter and an eighth of it."""
    model, point = context.model, context.point
    way = point.v[: model.n] - context.state.recovery.first_x
    way *= 0.5 ** (context.state.result.iterations // LEAP_PERIOD % 4).astype(way.dtype)
    return point.v[: model.n] + model.x_box.longest_step(point.gap[:, : model.n], way, 0.5) * way


def _retreat_x(context: Context) -> Array:
    model, memory = context.model, context.state.recovery
    x, count = context.point.v[: model.n], memory.retreats
    back = x + jnp.where(count == 0, FIRST_RETREAT, 0.5).astype(x.dtype) * (memory.last_x - x)
    # All up, all down, and two mixed directions; and then the same from further away.
    pattern = jnp.where(count % 4 < 2, jnp.abs(lanes.probe(x)), lanes.probe(x))
    length = (NUDGE * jnp.where(count % 2 == 0, 1, -1) * jnp.where(count < 4, 1, 100)).astype(x.dtype)
    nudged = model.x_box.push_inside(memory.last_x + length * pattern * jnp.maximum(jnp.abs(x), 1), NUDGE)
    return jnp.where(memory.last_is_sound, back, nudged)


def _restart_x(context: Context) -> Array:
    memory = context.state.recovery
    best = context.state.result.best.open().answer.x / context.model.scales.x_unit
    return jnp.where(memory.restarts == 0, best, memory.first_x)


def _downhill(context: Context) -> Array:
    """Mostly against the gradient, and a little askew so that no symmetry of the point survives."""
    x, gradient = context.point.v[: context.model.n], context.local.gradient
    slope = gradient / (lanes.norm_inf(gradient) + context.model.precision.tiny)
    return x - DOUBT_DISTANCE * slope * (1 + 0.5 * lanes.probe(x)) * jnp.maximum(jnp.abs(x), 1)


def remember(context: Context, state: State, recourse: Recourse, sound: Array, was_feasible: Array) -> State:
    """Account for the recourse taken, in the state that already holds the new point."""
    model, before, point = context.model, state.recovery, state.point
    x, restarted = context.point.v[: model.n], recourse.restart | recourse.doubt
    trapped = recourse.restart & was_feasible & (context.errors.violation > context.acceptable_tol)
    memory = before._replace(
        last_x=jnp.where(recourse.afresh, point.v[: model.n], jnp.where(sound, x, before.last_x)),
        last_is_sound=(before.last_is_sound | sound) & ~recourse.afresh,
        retreats=jnp.where(recourse.retreat, before.retreats + 1, 0),
        restorations=before.restorations + recourse.restore,
        restarts=before.restarts + recourse.restart,
        doubts=before.doubts + recourse.doubt,
        trap=jnp.where(recourse.restore, context.errors.violation, before.trap),
        ceiling=jnp.where(trapped, CEILING_SHARE * context.local.theta, before.ceiling),
        doubted_objective=jnp.where(recourse.doubt, context.point.objective, before.doubted_objective),
    )
    first = start_barrier(jnp.full_like(before.trap, cold.FIRST_MU), jnp.ones_like(before.trap))
    barrier = lanes.select(restarted, first._replace(ceiling=state.barrier.ceiling), state.barrier)
    return state._replace(
        recovery=memory,
        barrier=barrier._replace(locked=state.barrier.locked | recourse.restart),
        dual_regularisation=jnp.where(recourse.afresh, proximal.first_weight(model), state.dual_regularisation),
    )
