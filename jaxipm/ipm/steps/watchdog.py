"""The watchdog (Wächter and Biegler, section 3.2).

After many shortened steps in a row, a few full steps are taken unchecked. In a curved valley they often land
far ahead; if none beats the point where they began, the lane goes back there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import MOST_SELECTED_ROWS, Packed
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.steps.method import Move
from jaxipm.ipm.steps.search import Search
from jaxipm.ipm.steps.trial import Baseline

TRIGGER = 5
TRIALS = 4
"""Ipopt waits for 10 and tries 3. Waking sooner frees a lane sooner, and the last trial here is the way back."""


def _saved(point: Point, theta: Array, phi: Array) -> Packed[tuple[Point, Array, Array]]:
    return Packed.of((point, theta, phi), phi.dtype, MOST_SELECTED_ROWS)


class Watchdog(NamedTuple):
    shortened: Array
    trials_left: Array
    saved: Packed[tuple[Point, Array, Array]]
    """The point where the watch began, with its θ and φ."""
    was_keeping: Array | None
    """Whether feasible mode had begun by the last search."""

    @classmethod
    def asleep(cls, point: Point, feasible_mode: bool) -> "Watchdog":
        zero = lanes.codes(point.v, 0)
        return cls(
            zero,
            zero,
            jax.tree.map(jnp.zeros_like, _saved(point, point.objective, point.objective)),
            lanes.flags(zero, False) if feasible_mode else None,
        )

    @property
    def watching(self) -> Array:
        return self.trials_left > 0

    def before_search(self, iterate: Iterate, base: Baseline, new_barrier: Array) -> "Watchdog":
        """Wake if it is time. Values under another μ or in restoration cannot be compared, so it sleeps then."""
        allowed, keeping = ~new_barrier & ~iterate.mode.restoring, iterate.mode.keeping
        if keeping is not None:
            # Nor may it lead back to a point from before feasible mode began, which breaks the kept rows.
            allowed &= keeping == self.was_keeping
        wakes = lanes.once(allowed & (self.shortened >= TRIGGER))
        saved = lanes.select(wakes, _saved(iterate.point, base.theta, base.phi), self.saved)
        trials_left = jnp.where(wakes, TRIALS, self.trials_left * allowed)
        return Watchdog(self.shortened * (allowed & ~wakes), trials_left, saved, keeping)

    def after_search(self, move: Move, search: Search, admitted: Array) -> tuple["Watchdog", Move]:
        trial, (point, theta, phi) = search.trial, self.saved.open()
        cheaper = (trial.phi < phi) & (trial.theta <= jnp.maximum(10 * theta, 1e-4))
        ahead = move.taken & admitted & ((trial.theta < 0.99 * theta) | cheaper)
        returns = lanes.once(self.watching & ~ahead & ((self.trials_left == 1) | ~move.taken))
        shortened = jnp.where(move.taken & (search.backtracks > 0) & ~self.watching, self.shortened + 1, 0)
        trials_left = jnp.where(self.watching & ~ahead & ~returns, self.trials_left - 1, 0)
        move = move._replace(
            point=lanes.select(returns, point, move.point), taken=move.taken | returns, failed=move.failed & ~returns
        )
        return self._replace(shortened=jnp.where(returns, -TRIGGER, shortened), trials_left=trials_left), move
