"""Feasibility restoration: minimise θ = ‖r‖₂ within the box, as a mode of the direct step.

θ ≤ ‖r‖²/(2θ_k) + θ_k/2 with equality at the current point. A Newton step on that bound is the usual system with
no objective, y = −r/θ and a dual regularisation of θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier.monotone import RESTORATION_MU
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.slacks import LARGEST_MULTIPLIER, tie_multipliers
from jaxipm.ipm.steps.method import Move

REQUIRED_REDUCTION = 0.5
"""Ipopt asks for 0.9 and for a point that its filter admits. Halving on every visit stands in for both."""
MOST_REDUCTION = 1e-3
"""More than this is better left to ordinary steps, which mind the objective too."""
CREEP_LENGTH, CREEP_LIMIT = 1e-2, 8
"""So many steps in a row that are this short count as a failed search. Ipopt waits until they are 1e-6 or so."""


class Restoration(NamedTuple):
    active: Array
    goal: Array
    """The violation to reach before going back."""
    saved_mu: Array
    creeping: Array
    """Iterations in a row that barely lowered the violation."""

    @classmethod
    def start(cls, like: Array) -> "Restoration":
        return cls(lanes.flags(like, False), jnp.full_like(like, jnp.inf), jnp.zeros_like(like), lanes.codes(like, 0))


class Orders(NamedTuple):
    """What others ask of restoration."""

    advised: Array
    """Progress has stopped at an infeasible point."""
    required: Array
    """The lane has moved to a new point in order to restore from there."""
    afresh: Array
    """The lane has moved to a new point, so that earlier visits no longer count."""


def proximal_weight(iterate: Iterate, mu: Array) -> Array:
    """The least δ_w. It keeps the barrier from dragging x far where the rows do not care."""
    return mu / jnp.maximum(lanes.norm_inf(iterate.x), 1) ** 2


def stationarity(iterate: Iterate) -> Array:
    """The KKT error of the restoration problem."""
    point, local = iterate.point, iterate.local
    return jnp.maximum(lanes.norm_inf(local.dual_residual), lanes.largest(point.gap * point.z) / local.theta)


def _creeping(iterate: Iterate, before: Restoration, move: Move, idle: Array, theta: Array) -> Array:
    """Count steps that barely lower the violation. Inconsistent rows, no movement at all, or multipliers
    that explode count for more.
    """
    multipliers = lanes.norm_inf(move.point.y) / jnp.maximum(lanes.norm_inf(iterate.local.gradient), 1)
    hopeless = ~move.consistent | idle | ((multipliers > LARGEST_MULTIPLIER) & (move.length < 10 * CREEP_LENGTH))
    hopeless |= (multipliers > LARGEST_MULTIPLIER**2) & (iterate.optimality.violation > iterate.acceptable_tol)
    short = hopeless | (move.taken & (move.length < CREEP_LENGTH))
    slow = short & (theta > 0.9 * iterate.local.theta) & ~before.active
    count = jnp.where(slow, before.creeping + jnp.where(hopeless, CREEP_LIMIT // 2, 1), 0)
    return jnp.where(move.tentative, before.creeping, count)


def switch_mode(
    iterate: Iterate, before: Restoration, move: Move, idle: Array, point: Point, orders: Orders
) -> tuple[Restoration, Point, Array]:
    """Enter or leave restoration at the new `point`, which gets the multipliers and the μ that its mode needs."""
    model = iterate.model
    before = before._replace(active=before.active & ~orders.afresh, goal=jnp.where(orders.afresh, jnp.inf, before.goal))
    residual = model.residual(point.v, point.rows)
    theta, settled = lanes.norm(residual), _settled_violation(iterate)
    creeping = _creeping(iterate, before, move, idle, theta)
    in_trouble = (move.failed | orders.advised | (creeping >= CREEP_LIMIT)) & ~move.tentative & ~orders.afresh
    entering = (orders.required | (~before.active & in_trouble)) & (theta > settled)
    # Slow going at an acceptable violation is better spent on the objective.
    good_enough = (iterate.optimality.violation <= iterate.acceptable_tol) & (theta > 0.9 * iterate.local.theta)
    leaving = before.active & ~entering & ((theta <= jnp.maximum(before.goal, settled)) | good_enough)
    entering, leaving = lanes.once(jnp.stack([entering, leaving]))
    active = entering | (before.active & ~leaving)

    # Each visit must beat the last, so the visits end in a feasible point or a minimiser of the violation.
    goal = jnp.maximum(REQUIRED_REDUCTION * jnp.minimum(theta, before.goal), MOST_REDUCTION * theta)
    goal = jnp.where(entering, jnp.where(orders.required, MOST_REDUCTION * theta, goal), before.goal)
    saved_mu = jnp.where(entering & ~orders.required, move.mu, before.saved_mu)
    mu = jnp.where(entering, RESTORATION_MU * theta, jnp.where(leaving, saved_mu, move.mu))
    fresh_z = jnp.minimum(mu / point.gap, jnp.where(entering, 1, LARGEST_MULTIPLIER).astype(mu.dtype))
    z = jnp.where((entering | leaving) & model.box.paired, fresh_z, point.z)
    point = tie_multipliers(model, point._replace(z=z, y=jnp.where(leaving, 0, point.y)))
    point = point._replace(y=jnp.where(active, -residual / theta, point.y))
    return Restoration(active, goal, saved_mu, creeping), point, mu


def _settled_violation(iterate: Iterate) -> Array:
    """A violation that restoration could not usefully lower."""
    unit = jnp.min(iterate.model.scales.rows, 0, initial=1)
    return jnp.maximum(iterate.model.job.tol * unit, 2 * lanes.norm(iterate.local.row_noise))
