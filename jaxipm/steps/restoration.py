"""Feasibility restoration: minimise θ = ‖r‖₂ within the box, as a mode of the direct step.

θ ≤ ‖r‖²/(2θ_k) + θ_k/2 with equality at the current point. A Newton step on that bound is the usual system with
no objective, y = −r/θ and a compliance of θ on every row.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.monotone import RESTORATION_MU
from jaxipm.context import Context, Move
from jaxipm.model.scaled import Model
from jaxipm.state import Point, Restoration, State
from jaxipm.steps.slacks import tie_multipliers

REQUIRED_REDUCTION, MOST_REDUCTION = 0.5, 1e-3
CREEP_LENGTH = 1e-2
CREEP_LIMIT = 8
LARGEST_MULTIPLIER = 1e3


def no_restoration(point: Point) -> Restoration:
    no, like = lanes.flags(point.v, False), jnp.zeros_like(point.objective)
    return Restoration(no, jnp.full_like(like, jnp.inf), like, lanes.codes(like, 0))


def proximal_weight(context: Context) -> Array:
    """The least δ_w. It keeps the barrier from dragging x far where the rows do not care."""
    x_size = jnp.maximum(lanes.norm_inf(context.point.v[: context.model.n]), 1)
    return context.state.barrier.mu / x_size**2


def stationarity(context: Context) -> Array:
    """The KKT error of the restoration problem."""
    point, local = context.point, context.local
    return jnp.maximum(lanes.norm_inf(local.dual), lanes.largest(point.gap * point.z) / local.theta)


def _creeping(context: Context, move: Move, theta: Array) -> Array:
    """Count steps that barely lower the violation. Inconsistent rows, no movement at all, or multipliers
    that explode count for more.
    """
    before = context.state.restoration
    hopeless = ~move.consistent | (context.state.monitor.idle > 0)
    multipliers = lanes.norm_inf(move.point.y) / jnp.maximum(lanes.norm_inf(context.local.gradient), 1)
    hopeless |= (multipliers > LARGEST_MULTIPLIER) & (move.report.primal_length < 10 * CREEP_LENGTH)
    hopeless |= (multipliers > LARGEST_MULTIPLIER**2) & (context.errors.violation > context.acceptable_tol)
    short = hopeless | (move.taken & (move.report.primal_length < CREEP_LENGTH))
    slow = short & (theta > 0.9 * context.local.theta) & ~before.active
    count = jnp.where(slow, before.creeping + jnp.where(hopeless, CREEP_LIMIT // 2, 1), 0)
    return jnp.where(move.tentative, before.creeping, count)


def switch_mode(context: Context, state: State, move: Move, stagnant: Array, retry: Array, afresh: Array) -> State:
    """Enter or leave restoration after a move, and give each lane the multipliers that its mode needs.

    The lanes that start `afresh` enter it if they `retry`, and otherwise leave it behind.
    """
    model, before = context.model, state.restoration
    before = before._replace(active=before.active & ~afresh, goal=jnp.where(afresh, jnp.inf, before.goal))
    point = state.point
    residual = model.residual(point.v, point.rows)
    theta, settled = lanes.norm(residual), _settled_violation(model, context.local.row_noise)
    creeping = _creeping(context, move, theta)
    in_trouble = (move.failed | stagnant | (creeping >= CREEP_LIMIT)) & ~move.tentative & ~afresh
    entering = (retry | (~before.active & in_trouble)) & (theta > settled)
    # Slow going at an acceptable violation is better spent on the objective.
    good_enough = (context.errors.violation <= context.acceptable_tol) & (theta > 0.9 * context.local.theta)
    leaving = before.active & ~entering & ((theta <= jnp.maximum(before.goal, settled)) | good_enough)
    entering, leaving = lanes.once(jnp.stack([entering, leaving]))
    active = entering | (before.active & ~leaving)

    # Each visit must beat the last, so the visits end in a feasible point or a minimiser of the violation.
    goal = jnp.maximum(REQUIRED_REDUCTION * jnp.minimum(theta, before.goal), MOST_REDUCTION * theta)
    goal = jnp.where(entering, jnp.where(retry, MOST_REDUCTION * theta, goal), before.goal)
    saved_mu = jnp.where(entering & ~retry, state.barrier.mu, before.saved_mu)
    mu = jnp.where(entering, RESTORATION_MU * theta, jnp.where(leaving, saved_mu, state.barrier.mu))
    fresh_z = jnp.minimum(mu / point.gap, jnp.where(entering, 1, LARGEST_MULTIPLIER).astype(mu.dtype))
    z = jnp.where((entering | leaving) & model.box.paired, fresh_z, point.z)
    point = tie_multipliers(model, point._replace(z=z, y=jnp.where(leaving, 0, point.y)))
    return state._replace(
        point=point._replace(y=jnp.where(active, -residual / theta, point.y)),
        barrier=state.barrier._replace(mu=mu, free=state.barrier.free & ~entering),
        restoration=Restoration(active, goal, saved_mu, creeping),
    )


def _settled_violation(model: Model, row_noise: Array) -> Array:
    """A violation that restoration could not usefully lower."""
    unit = jnp.min(model.scales.rows, 0, initial=1)
    return jnp.maximum(model.job.tol * unit, 2 * lanes.norm(row_noise))
