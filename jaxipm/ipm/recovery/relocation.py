"""Taking the first retry that applies, in each lane."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.backends.selection import backend
from jaxipm.ipm.iterate import slacks
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.quorum import served
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.recovery.retry import Destination, Recovery, Reset, Retry, Situation
from jaxipm.ipm.recovery.table import RETRIES
from jaxipm.ipm.start import cold
from jaxipm.status import Fault

CEILING_SHARE = 0.1
"""After a restart, θ is capped at this share of its value at the stall, so that the run cannot return there."""


class Relocation(NamedTuple):
    point: Point
    row: Array
    """The retry's place in `RETRIES`, from 1; or 0 in the lanes that take none."""
    fault: Array
    """Unless it is `Fault.NONE`, the lane ends as STALLED."""
    waiting: Array
    """The lanes whose retry has been put off."""

    @property
    def taken(self) -> Array:
        return self.row > 0

    def resets(self, what: Reset) -> Array:
        return _resets(self.row, what)

    def with_fault(self, mask: Array, fault: Fault) -> "Relocation":
        return self._replace(fault=lanes.first_code([(mask, fault)], self.fault))


def _resets(row: Array, what: Reset) -> Array:
    return lanes.is_among(row, [place for place, retry in enumerate(RETRIES, 1) if what in retry.resets])


def _needed(needs: Needs) -> dict[int, Retry]:
    return {place: retry for place, retry in enumerate(RETRIES, 1) if retry.is_needed(needs)}


def first_memory(needs: Needs, x: Array) -> Recovery | None:
    return Recovery.start(x, _needed(needs)) if needs.retries else None


def relocate(now: Situation, quorum: Array | None) -> Relocation:
    """Take each lane's retry. In a solve without retries, only turn the successes that need one into stalls."""
    iterate, none = now.iterate, lanes.codes(now.iterate.x, 0)
    blank = Relocation(jax.tree.map(jnp.zeros_like, iterate.point), none, none, lanes.flags(none, False))
    retries = _needed(iterate.needs)
    if not iterate.needs.retries:
        withheld = [(retry.applies(now), retry.if_off) for retry in retries.values() if retry.if_off]
        return blank._replace(fault=lanes.first_code(withheld, none))
    wanted = {
        place: switched(retry.name, iterate.model, retry.applies(now) & (now.memory.used[place] < retry.limit))
        for place, retry in retries.items()
    }
    any_wanted = functools.reduce(jnp.logical_or, wanted.values())
    if now.move.put_off is not None:
        any_wanted &= ~now.move.put_off.waiting
        blank = blank._replace(waiting=any_wanted)
    return backend().rarely(served(any_wanted, quorum), lambda: _relocate(now, retries, wanted), blank)


def _relocate(now: Situation, retries: dict[int, Retry], wanted: dict[int, Array]) -> Relocation:
    x, row = now.iterate.x, lanes.codes(now.iterate.x, 0)
    fault = lanes.codes(x, Fault.NONE)
    for place, retry in retries.items():
        wants = wanted[place] & (row == 0) & (fault == Fault.NONE)
        there = retry.destination(now, now.memory.used[place], wants)
        if isinstance(there, Destination):
            wants, fault = wants & there.found, jnp.where(wants, there.fault, fault)
            there = there.x
        x, row = jnp.where(wants, there, x), jnp.where(wants, place, row)
    point = _point_at(now.iterate, x, afresh=_resets(row, Reset.MULTIPLIERS))
    refused = [((row == place) & ~one.accepts(now, point), 0) for place, one in retries.items() if one.accepts]
    return Relocation(point, lanes.first_code(refused, row), fault, lanes.flags(x, False))


def _point_at(iterate: Iterate, x: Array, afresh: Array) -> Point:
    """A lane stays where it is if the functions are not finite at x, or if x breaks a row that is kept."""
    model, point, feasible_mode = iterate.model, iterate.point, iterate.feasible_mode
    rows = model.rows(x)
    kept = None if feasible_mode is None else slacks.kept_rows(model) & feasible_mode
    usable = lanes.all_finite(rows) if kept is None else lanes.all_finite(rows) & slacks.rows_hold(model, rows, kept)
    objective = model.objective(jnp.where(usable, x, iterate.x))
    usable &= jnp.isfinite(objective)
    x, objective, rows = lanes.select(usable, (x, objective, rows), (iterate.x, point.objective, point.rows))

    v = jnp.concatenate([x, point.v[model.n :]])
    gap = jnp.where(model.box.bounded.take(v == point.v), point.gap, model.box.gaps(v))
    moved = point._replace(v=v, gap=jnp.where(gap > 0, gap, point.gap), objective=objective, rows=rows)
    new = lanes.select(afresh, cold.fresh_point(model, x, objective, rows), moved)
    if kept is None:
        return new
    v, gap = slacks.reset(model, new.v, new.gap, rows, kept, if_better=False)
    return new._replace(v=v, gap=gap)


def remember(now: Situation, relocation: Relocation) -> Recovery | None:
    iterate, before = now.iterate, now.memory
    if before is None:
        return None
    afresh = relocation.resets(Reset.MULTIPLIERS)
    used = {
        place: jnp.where(relocation.row == place, count + 1, 0 if RETRIES[place - 1].in_a_row else count)
        for place, count in before.used.items()
    }
    finite, loosest = now.verdict.fault == Fault.NONE, iterate.model.acceptable_tol
    strayed = now.monitor.best_rank.is_feasible(loosest) & (iterate.optimality.violation > loosest)
    strayed = switched(Safeguard.CEILING, iterate.model, strayed & relocation.resets(Reset.CEILING))
    return before._replace(
        used=used,
        last_x=jnp.where(afresh, relocation.point.v[: iterate.model.n], jnp.where(finite, iterate.x, before.last_x)),
        last_is_finite=(before.last_is_finite | finite) & ~afresh,
        left_objective=jnp.where(relocation.resets(Reset.SUCCESS), iterate.point.objective, before.left_objective),
        theta_ceiling=jnp.where(strayed, CEILING_SHARE * iterate.local.theta, before.theta_ceiling),
    )
