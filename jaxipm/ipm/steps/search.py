"""Backtracking with second-order corrections, under any acceptance test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.backends.selection import backend
from jaxipm.ipm.iterate.newton import Newton
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.quorum import served
from jaxipm.ipm.steps.trial import Trial, evaluate, no_trial
from jaxipm.kkt.system import Direction

CORRECTION_PROGRESS = 0.99
"""Wächter and Biegler's κ_soc."""
HALVINGS, LATE_CUT = 4, 0.25
"""After `HALVINGS` backtracks each one cuts the step to `LATE_CUT`, so that other lanes do not wait long."""


class Acceptance(NamedTuple):
    accepts: Callable[[Array, Trial], Array]
    """The test takes the step length along the plain direction, and the trial point."""
    wants_correction: Callable[[Trial], Array]
    max_corrections: int
    max_backtracks: Array
    shortest: Array
    first_cut: Array


class Search(NamedTuple):
    trial: Trial
    accepted: Array
    pending: Array
    length: Array
    """The step length along the plain direction."""
    trials: Array
    backtracks: Array
    corrections: Array
    on_correction: Array
    """Whether the trial lies along the `corrected` direction, which is tried at its full length only."""
    corrected: Direction
    corrected_length: Array
    last_theta: Array

    @classmethod
    def start(
        cls,
        point: Point,
        wanted: Array,
        length: Array,
        on_correction: Array,
        corrected: Direction,
        corrected_length: Array,
    ) -> "Search":
        no, none = lanes.flags(length, False), lanes.codes(length, 0)
        return cls(
            no_trial(point), no, wanted, length, none, none, none, on_correction, corrected, corrected_length, length
        )

    def to_resume(self, curved_rows: bool) -> "Search":
        """What a later pass needs to go on. A lane that still lacks its correction goes back one trial to make it."""
        dropped: Any = None
        search = self._replace(trial=dropped, accepted=dropped)
        if not curved_rows:
            return search._replace(corrected=dropped)
        back = self.on_correction
        return search._replace(
            trials=self.trials - back,
            corrections=self.corrections - back,
            on_correction=back & (self.corrections > 1),
            last_theta=jnp.where(back, jnp.inf, self.last_theta),
        )

    def resumed(self, earlier: "Search") -> "Search":
        """Go on from `earlier` in the lanes where that is still pending."""
        fields: Any = (
            new if old is None else lanes.select(earlier.pending & self.pending, old, new)
            for old, new in zip(earlier, self)
        )
        return Search(*fields)

    def step(self, plain: Direction, full_length: Array, arc: Array | None) -> tuple[Direction, Array]:
        """The trial's direction and length. In the lanes of `arc`, backtracking bends with the correction.

        The arc mixes the current point and two steps that respect the limits, so it does too.
        """
        if arc is not None:
            share = jnp.where(arc & (self.corrections > 0), self.length / full_length, 0)
            bent = share * self.corrected_length / full_length
            plain = jax.tree.map(
                lambda a, b: (1 - share) * a + jnp.where(share > 0, bent * b, 0), plain, self.corrected
            )
        return lanes.select(self.on_correction, (self.corrected, self.corrected_length), (plain, self.length))


def line_search(
    newton: Newton,
    plain: Direction,
    mu: Array,
    tau: Array,
    acceptance: Acceptance,
    wanted: Array,
    opening: tuple[Direction, Array] | None = None,
    at_most: Array | None = None,
    quorum: Array | None = None,
    earlier: Search | None = None,
) -> tuple[Search, Direction, Array]:
    """Search along `plain` in the `wanted` lanes, up to a length of `at_most`.

    `opening` is a direction to try first, with the lanes that try it. Returns the last trial's direction and length
    too. In feasible mode the search follows an arc, since a straight line soon leaves a curved row that must be kept.
    With a `quorum` some lanes may be left pending, and they go on from that `earlier` search in their next pass.
    """
    iterate = newton.iterate
    point = iterate.point
    b_v, b_rows = newton.rhs(mu)

    def longest(direction: Direction) -> Array:
        return iterate.model.box.longest_step(point.gap, direction.dv, tau)

    full_length = longest(plain) if at_most is None else jnp.minimum(longest(plain), at_most)

    def judged(search: Search) -> tuple[Array, Trial, Array]:
        """The change of v, its trial, and whether that is acceptable."""
        direction, length = search.step(plain, full_length, iterate.feasible_mode)
        trial = evaluate(iterate, change := length * direction.dv, mu)
        return change, trial, jnp.isfinite(trial.theta) & acceptance.accepts(search.length, trial)

    def try_once(search: Search) -> tuple[Search, Array]:
        """Evaluate one trial. Return the updated search and the change of v that was tried."""
        # Lanes that are done evaluate their last point again, which spares masking every value.
        tried, trial, passes = judged(search)
        accepted = search.pending & passes
        rejected = search.pending & ~accepted
        after_opening = search.on_correction & (search.corrections == 0)
        correcting = lanes.flags(rejected, False)
        if iterate.needs.curved_rows:
            correcting = rejected & ~after_opening & _should_correct(search, trial, acceptance)
        backtracking = rejected & ~correcting & ~after_opening
        shorter, exhausted = _backtracked(search, acceptance)
        after = search._replace(
            trial=trial,
            accepted=search.accepted | accepted,
            pending=rejected & ~(backtracking & exhausted),
            length=jnp.where(backtracking, shorter.length, search.length),
            trials=search.trials + search.pending,
            backtracks=search.backtracks + backtracking,
            corrections=search.corrections + correcting,
            on_correction=jnp.where(rejected, correcting, search.on_correction),
            last_theta=trial.theta,
        )
        return after, tried

    def with_correction(search: Search, tried: Array) -> Search:
        def correct() -> tuple[Direction, Array]:
            nonlinearity = search.trial.mismatch - iterate.local.residual - newton.system.row_change(tried)
            corrected = newton.system.solve(b_v, b_rows - nonlinearity)
            return corrected, longest(corrected)

        if not iterate.needs.curved_rows:
            return search
        found = backend().branch(
            search.pending & search.on_correction, correct, (search.corrected, search.corrected_length)
        )
        return search._replace(corrected=found[0], corrected_length=found[1])

    def prepare(search: Search, tried: Array) -> Search:
        search, count = with_correction(search, tried), backend().tuning.lengths_ahead
        if count and iterate.model.flat.can_be_mapped:
            return _past_rejections(search, acceptance, lambda one: judged(one)[2], count)
        return search

    corrected, on_correction = opening or (plain, lanes.flags(mu, False))
    first = Search.start(point, wanted, full_length, on_correction, corrected, longest(corrected))
    first = first if earlier is None else first.resumed(earlier)
    search = backend().until_done(try_once, prepare, lambda search: served(search.pending, quorum), first)
    return search, *search.step(plain, full_length, iterate.feasible_mode)


def _backtracked(search: Search, acceptance: Acceptance) -> tuple[Search, Array]:
    """The search at its next shorter length, and the lanes that may not go on to it."""
    cut = jnp.where(search.backtracks < HALVINGS, 0.5, LATE_CUT).astype(search.length.dtype)
    length = jnp.where(search.backtracks == 0, acceptance.first_cut, cut) * search.length
    exhausted = (search.backtracks >= acceptance.max_backtracks) | ~(length >= acceptance.shortest)
    return search._replace(length=length, backtracks=search.backtracks + 1), exhausted


def _past_rejections(search: Search, acceptance: Acceptance, passes: Callable[[Search], Array], count: int) -> Search:
    """Try the next `count` lengths in one evaluation, and skip those that backtracking would reject one by one."""
    ahead, last = [search], []
    for _ in range(count):
        shorter, exhausted = _backtracked(ahead[-1], acceptance)
        ahead.append(shorter)
        last.append(exhausted)
    straight = search._replace(on_correction=lanes.flags(search.length, False))
    lengths = jnp.stack([one.length for one in ahead[:-1]])
    passed = jax.vmap(lambda length: passes(straight._replace(length=length)))(lengths)
    skips = search.pending & ~search.on_correction & (search.backtracks > 0)
    length, skipped = search.length, lanes.codes(lengths, 0)
    for place, shorter in enumerate(ahead[1:]):
        skips &= ~passed[place] & ~last[place]
        length, skipped = jnp.where(skips, shorter.length, length), skipped + skips.astype(jnp.int32)
    return search._replace(length=length, backtracks=search.backtracks + skipped, trials=search.trials + skipped)


def no_search(point: Point, curved_rows: bool) -> Search:
    """The `Search.to_resume` of lanes that have none pending."""
    zero, no = jnp.zeros_like(point.objective), lanes.flags(point.v, False)
    direction = Direction(jnp.zeros_like(point.v), jnp.zeros_like(point.y))
    return Search.start(point, no, zero, no, direction, zero).to_resume(curved_rows)


def _should_correct(search: Search, trial: Trial, acceptance: Acceptance) -> Array:
    begin = (search.backtracks == 0) & acceptance.wants_correction(trial)
    go_on = search.on_correction & (trial.theta < CORRECTION_PROGRESS * search.last_theta)
    go_on &= search.corrections < acceptance.max_corrections
    return lanes.all_finite(trial.mismatch) & jnp.where(search.corrections == 0, begin, go_on)
