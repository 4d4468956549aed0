"""Noticing multipliers that grow without bound as the KKT error falls.

Where the active rows' gradients become dependent, large enough multipliers cancel any gradient, so a small KKT
error says nothing. Such a point may be a minimum, as in Hock and Schittkowski's problem 13, or lie on a slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate

GROWTH = 5.0
"""Finite multipliers have settled by the time the KKT error is √tol. Diverging ones grow by tol^-0.25 or more."""
LARGE = 0.1
"""Times the gradient over √tol, which the mildest divergence reaches: that of the row x² = 0."""
HUGE = 1e6
"""Times the gradient. Such multipliers are doubted without growth, since a warm start may bring them."""
PATIENCE = 3
"""Iterations with no better KKT error. A regular run this near its end has none."""


class Watch(NamedTuple):
    early_multipliers: Array
    """Their size when the KKT error came within √tol."""
    holding: Array

    @classmethod
    def start(cls, like: Array) -> "Watch":
        return cls(jnp.full_like(like, jnp.inf), holding=lanes.flags(like, False))


def watch(iterate: Iterate, before: Watch, quiet: Array) -> tuple[Watch, Array]:
    """The updated watch, and the lanes whose multipliers seem to diverge."""
    if iterate.model.flat.row_count == 0:
        return before, lanes.flags(quiet, False)
    size, tol = lanes.norm_inf(iterate.point.y), iterate.model.job.tol
    close = (iterate.optimality.kkt**2 <= tol) & ~iterate.mode.restoring
    early = jnp.where(close, jnp.minimum(before.early_multipliers, size), jnp.inf)
    relative = size / jnp.maximum(lanes.norm_inf(iterate.local.gradient), 1)
    large = relative**2 * tol > LARGE**2

    # If no multipliers exist, Newton's method halves the distance and doubles y for ever. Once the rows hold, and
    # what is left of them is worth little in the objective, it settles on the nearby problem that has that residual.
    worth, unit = jnp.abs(iterate.point.y * iterate.local.residual), jnp.minimum(iterate.model.scales.objective, 1)
    near_enough = (
        (iterate.optimality.violation <= tol)
        & (lanes.total(worth) <= 0.5 * iterate.acceptable_tol * unit)
        & ~iterate.mode.restoring
    )
    holding = near_enough & large & (before.holding | (quiet >= PATIENCE))
    doubtful = holding | (large & (size > GROWTH * early)) | (relative > HUGE)
    # With no interior they creep up too, as long as steps try to close the last gaps, which no stop test can see.
    unseen = (iterate.optimality.violation <= 0.1 * tol) & (
        lanes.largest(worth[iterate.model.eq_count :]) <= 3 * iterate.mu_floor
    )
    # Only a residual that relaxes the rows may stay. One that tightens them could make a wall of a mere touch.
    unseen &= (lanes.total(worth) <= 100 * iterate.mu_floor) & (
        lanes.total(iterate.point.y * iterate.local.residual) <= 0
    )
    holding |= (
        unseen & (iterate.mean_product > 0) & (iterate.mean_product <= 10 * iterate.mu_floor) & ~iterate.mode.restoring
    )
    return Watch(early, holding), doubtful
