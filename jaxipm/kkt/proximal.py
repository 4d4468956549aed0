"""Dual regularisation δ: a proximal term on the multipliers, as in stabilised SQP.

The linearised rows become E·dv + δ·dy = −r. Where rows hold a variable on its bound there is no interior, and the
barrier's force μ/gap would drive the multipliers to infinity. With δ the rows give way by δ·dy instead, the
multipliers stay near √(μ/δ), and the term vanishes as they settle: neither the solution nor a bound moves.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.context import Context
from jaxipm.model.scaled import Model
from jaxipm.precision import Precision
from jaxipm.state import Point

SHRINKAGE = 1e-2
RUNAWAY = 30.0
"""A change of the multipliers this many times what the barrier can explain means that the rows conflict."""


def largest_weight(precision: Precision) -> float:
    """A little above what the factorisation adds in any case, so that refinement has less to take out."""
    return precision.eps**0.57


def first_weight(model: Model) -> Array:
    """Without a barrier there is nothing to guard against."""
    return largest_weight(model.precision) * jnp.minimum(model.box.pair_count, 1)


def hides_conflict(context: Context, dy: Array) -> Array:
    """Whether δ·dy has absorbed a part of the residual that no step could remove."""
    weight, change = context.state.dual_regularisation, lanes.norm_inf(dy)
    explained = jnp.maximum(lanes.norm_inf(context.point.y), largest_weight(context.model.precision) ** -0.5)
    return ~context.restoring & (change > RUNAWAY * explained) & (weight * change > 1e-3 * context.local.theta)


def next_weight(context: Context, new: Point, failed: Array) -> Array:
    """δ falls when it is what keeps the violation up, as the penalty of an augmented Lagrangian rises.

    The part of the residual that the barrier causes has yᵀr ≤ Σ gap·z, and falls with μ by itself. δ falls
    after a failed search too, which takes the step back towards the one that the line search was made for.
    """
    weight, residual = context.state.dual_regularisation, context.model.residual(new.v, new.rows)
    theta = lanes.norm(residual)
    holds_back = (weight * lanes.norm(new.y - context.point.y) > 0.3 * theta) & (theta > 0.3 * context.local.theta)
    beyond_barrier = jnp.abs(lanes.total(new.y * residual)) > 3 * lanes.total(new.gap * new.z)
    return jnp.where(((holds_back & beyond_barrier) | failed) & ~context.restoring, SHRINKAGE * weight, weight)


def lowers_merit(context: Context, dy: Array, phi_rise: Array, residual: Array) -> Array:
    """Where the rows give way by more than their violation, a step need lower neither φ nor θ. It is Newton's step
    on the augmented Lagrangian φ − yᵀr + ‖r‖²/2δ, so that judges it.
    """
    weight, before = context.state.dual_regularisation, context.local.residual
    rise = phi_rise + lanes.total((residual - before) * ((residual + before) / (2 * weight) - context.point.y))
    return (weight * lanes.norm(dy) > 0.5 * context.local.theta) & (rise <= 0)
