"""Multipliers that grow without bound as the KKT error falls.

Where the active rows' gradients become dependent, large enough multipliers cancel any gradient, so a small KKT
error says nothing. Such a point may be a minimum, as in Hock and Schittkowski's problem 13, or lie on a slope.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.phase import Event, transition
from jaxipm.ipm.iterate.safeguards import Safeguard, switched

GROWTH = 5.0
"""Multipliers diverge if they grow by this factor once the KKT error is within √tol. Finite ones have settled by then,
while diverging ones grow by tol^-0.25 or more."""
LARGE = 0.1
"""Multipliers are large above this times the gradient over √tol. The mildest divergence, of x² = 0, gets that far."""
HUGE = 1e6
"""Multipliers above this times the gradient count as diverging even without growth, as a warm start may bring them."""
PATIENCE = 3
"""Settling waits for this many iterations with no better KKT error. A regular run this near its end has none."""
UNSEEN_VIOLATION = 0.1
"""A violation below this times tol passes the stop test with the same margin as μ on its floor."""
UNSEEN_PRODUCT, UNSEEN_TOTAL = 10.0, 100.0
"""These multiply the floor on μ. A mean gap·z up to `UNSEEN_PRODUCT` still passes the stop test, and `UNSEEN_TOTAL`
allows the sum of |y·r| as much as ten such pairs."""


def _relative_size(iterate: Iterate) -> Array:
    return lanes.norm_inf(iterate.point.y) / jnp.maximum(lanes.norm_inf(iterate.local.gradient), 1)


def _are_large(iterate: Iterate) -> Array:
    return _relative_size(iterate) ** 2 * iterate.model.job.tol > LARGE**2


def multipliers_diverge(iterate: Iterate, early: Array) -> Array:
    if iterate.model.flat.row_count == 0:
        return lanes.flags(early, False)
    grown = lanes.norm_inf(iterate.point.y) > GROWTH * early
    return (_are_large(iterate) & grown) | (_relative_size(iterate) > HUGE)


def settle(iterate: Iterate, early: Array, quiet: Array) -> tuple[Iterate, Array]:
    """Enter or leave the phase in which the multipliers settle. `quiet` counts iterations with no better KKT error.
    `early` is the least ‖y‖ since that error came within √tol, or zero once y is known to diverge.

    If no multipliers exist, Newton's method halves the distance and doubles y for ever. So once the rows hold, and
    their residual has little effect on the objective, the run solves the nearby problem that has that residual.
    """
    model, violation, floor = iterate.model, iterate.optimality.violation, iterate.mu_floor
    if model.flat.row_count == 0:
        return iterate, early
    known = iterate.settling & (early == 0)
    close = iterate.optimality.kkt**2 <= model.job.tol
    early = jnp.where(close, jnp.minimum(early, lanes.norm_inf(iterate.point.y)), jnp.inf)
    effect = iterate.point.y * iterate.local.residual
    total_effect, unit = lanes.total(jnp.abs(effect)), iterate.optimality.objective_unit
    near_enough = (violation <= model.job.tol) & (total_effect <= 0.5 * iterate.model.acceptable_tol * unit)
    diverging = near_enough & _are_large(iterate) & (known | (quiet >= PATIENCE))
    # With no interior the multipliers also creep up, while steps try to close gaps that no stop test can see.
    unseen = (violation <= UNSEEN_VIOLATION * model.job.tol) & (lanes.norm_inf(effect[model.eq_count :]) <= 3 * floor)
    # Only a residual that relaxes the rows may stay. One that tightens them could block a path that they only touch.
    unseen &= (total_effect <= UNSEEN_TOTAL * floor) & (lanes.total(effect) <= 0)
    unseen &= (iterate.mean_product > 0) & (iterate.mean_product <= UNSEEN_PRODUCT * floor)
    diverging = switched(Safeguard.SETTLE_DIVERGING, model, diverging)
    negligible = diverging | switched(Safeguard.SETTLE_UNSEEN, model, unseen)
    events = {Event.RESIDUAL_NEGLIGIBLE: negligible, Event.RESIDUAL_MATTERS: ~negligible}
    return iterate._replace(phase=transition(iterate.phase, events)), jnp.where(diverging, 0, early)
