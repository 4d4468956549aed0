"""Noticing multipliers that grow without bound as the KKT error falls.

Where the active rows' gradients become dependent, large enough multipliers cancel any gradient, so a small KKT
error says nothing. Such a point may be a minimum, as in Hock and Schittkowski's problem 13, or lie on a slope.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.context import Context
from jaxipm.state import Monitor

GROWTH = 5.0
"""Finite multipliers have settled by the time the KKT error is √tol. Diverging ones grow by tol^-0.25 or more."""
LARGE = 0.1
"""Times the gradient over √tol, which the mildest divergence reaches: that of the row x² = 0."""
HUGE = 1e6
"""Times the gradient. Such multipliers are doubted without growth, since a warm start may bring them."""
PATIENCE = 3


def watch(context: Context, monitor: Monitor) -> tuple[Monitor, Array]:
    """The updated monitor, and the lanes whose multipliers seem to diverge."""
    if context.model.flat.row_count == 0:
        return monitor, lanes.flags(context.point.v, False)
    size, tol = lanes.norm_inf(context.point.y), context.model.job.tol
    close = (context.errors.kkt**2 <= tol) & ~context.restoring
    early = jnp.where(close, jnp.minimum(monitor.early_multipliers, size), jnp.inf)
    relative = size / jnp.maximum(lanes.norm_inf(context.local.gradient), 1)
    large = relative**2 * tol > LARGE**2

    # If no multipliers exist, Newton's method halves the distance and doubles y for ever. Once the rows hold, and
    # what is left of them is worth little in the objective, it settles on the nearby problem that has that residual.
    worth = jnp.abs(context.point.y * context.local.residual)
    near_enough = (
        (context.errors.violation <= tol) & (lanes.total(worth) <= 0.5 * context.acceptable_tol) & ~context.restoring
    )
    holding = near_enough & large & (monitor.holding | (monitor.quiet >= PATIENCE))
    doubtful = holding | (large & (size > GROWTH * early)) | (relative > HUGE)
    # With no interior they creep up too, as long as steps try to close the last gaps, which no stop test can see.
    unseen = (context.errors.violation <= 0.1 * tol) & (lanes.largest(worth) <= 3 * context.mu_floor)
    holding |= (
        unseen & (context.mean_product > 0) & (context.mean_product <= 10 * context.mu_floor) & ~context.restoring
    )
    return monitor._replace(early_multipliers=early, holding=holding), doubtful
