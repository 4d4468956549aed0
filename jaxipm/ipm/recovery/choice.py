"""Which lanes go on from another point, and in which way.

retreat   a derivative is not finite          go back towards the last point, or at a start move a little
restore   the violation has a local minimum   restore from the first point, a plateau's edge, or other starts
restart   progress has stopped                monotone mode from the best point, and then from the first
doubt     the multipliers diverge             start again a little downhill, and see whether the run comes back
leap      the run wanders on                  try a long step onward along the line from the first point
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.steps.method import Move
from jaxipm.ipm.termination.verdict import Recourse, Verdict
from jaxipm.model.job import Result
from jaxipm.status import RUNNING, Status

MAX_RETREATS = 8
"""In a row: four directions from a start, at two distances."""
MAX_RESTARTS = 2
"""One from each of the two points."""
MAX_PLATEAUS, MAX_DOUBTS = 3, 4
"""Each of these must have gained something, so the limits only keep a hopeless member from holding its lane."""
ROOT_ATTEMPTS = 4
"""With no objective a root is all that is wanted and any will do, so more starts are worth trying."""
LEAP_PERIOD = 25
"""Twice in a review period. It leaves time to regain the floor of a valley."""
CEILING_SHARE = 0.1
"""A run that resumes from a feasible point may stray by this share of the violation that trapped it."""


class Recovery(NamedTuple):
    first_x: Array
    last_x: Array
    """The last point with finite derivatives if `last_is_sound`, and otherwise where this attempt began."""
    last_is_sound: Array
    retreats: Array
    restorations: Array
    plateaus: Array
    """Restorations that began at the edge of a plateau. They do not count as attempts."""
    restarts: Array
    doubts: Array
    trap: Array
    """The least violation at which an attempt ended; zero during the first."""
    ceiling: Array
    doubted_objective: Array

    @classmethod
    def start(cls, x: Array) -> "Recovery":
        none, never = lanes.codes(x, 0), jnp.full_like(x[0], jnp.inf)
        return cls(
            first_x=x,
            last_x=x,
            last_is_sound=lanes.flags(x, False),
            retreats=none,
            restorations=none,
            plateaus=none,
            restarts=none,
            doubts=none,
            trap=jnp.zeros_like(never),
            ceiling=never,
            doubted_objective=never,
        )


def choose(iterate: Iterate, memory: Recovery, verdict: Verdict, result: Result, move: Move) -> Recourse:
    """The lanes that are about to end, and should try something else first."""
    model, point, status = iterate.model, iterate.point, verdict.status
    ending = (result.status == RUNNING) & ~move.taken
    can_go_on = ending & (result.iterations < model.job.max_iter)
    attempts = jnp.where(lanes.norm_inf(iterate.local.gradient) == 0, ROOT_ATTEMPTS, 1) + memory.plateaus
    restore = can_go_on & (status == Status.INFEASIBLE) & (memory.restorations < attempts)
    if iterate.mode.keeping is not None:
        restore &= ~iterate.mode.keeping
    # A run that has come back to the point that it doubted has found no descent there.
    margin = 10 * iterate.acceptable_tol * (1 + jnp.abs(point.objective))
    elsewhere = (point.objective < memory.doubted_objective - margin) & (memory.doubts < MAX_DOUBTS)
    # Without a barrier or a multiplier, a restart would only do the same again.
    differs = (model.box.pair_count > 0) | (lanes.norm_inf(point.y) + iterate.local.theta > 0)
    due = verdict.wandering & (result.iterations % LEAP_PERIOD == 0)
    masks = Recourse(
        retreat=can_go_on & verdict.may_retreat & (memory.retreats < MAX_RETREATS),
        restore=restore,
        restart=can_go_on & (status == Status.STALLED) & differs & (memory.restarts < MAX_RESTARTS),
        doubt=ending & ((status == Status.SOLVED) | (status == Status.ACCEPTABLE)) & verdict.doubtful & elsewhere,
        leap=(status == RUNNING) & due & ~iterate.mode.restoring & ~move.tentative,
    )
    return Recourse(*lanes.once(jnp.stack(masks)))


def remember(
    iterate: Iterate, before: Recovery, verdict: Verdict, recourse: Recourse, after: Point, at_edge: Array
) -> Recovery:
    violation, sound = iterate.optimality.violation, verdict.sound
    trapped = recourse.restart & verdict.seen_feasible & (violation > iterate.acceptable_tol)
    return before._replace(
        last_x=jnp.where(recourse.afresh, after.v[: iterate.model.n], jnp.where(sound, iterate.x, before.last_x)),
        last_is_sound=(before.last_is_sound | sound) & ~recourse.afresh,
        retreats=jnp.where(recourse.retreat, before.retreats + 1, 0),
        restorations=before.restorations + recourse.restore,
        plateaus=jnp.minimum(before.plateaus + at_edge, MAX_PLATEAUS),
        restarts=before.restarts + recourse.restart,
        doubts=before.doubts + recourse.doubt,
        trap=jnp.where(recourse.restore & ((before.trap == 0) | (violation < before.trap)), violation, before.trap),
        ceiling=jnp.where(trapped, CEILING_SHARE * iterate.local.theta, before.ceiling),
        doubted_objective=jnp.where(recourse.doubt, iterate.point.objective, before.doubted_objective),
    )
