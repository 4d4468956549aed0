"""Fiacco-McCormick updates: hold μ until the barrier problem is solved well enough, then lower it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.rule import Proposal
from jaxipm.context import Context
from jaxipm.kkt.newton import Newton

Schedule = Callable[[Context], Array]
"""The next μ in monotone mode, before its floor."""

BARRIER_TOLERANCE = 10.0
LARGE_MULTIPLIER = 100.0
RESTORATION_MU = 1e-2
"""Relative to the violation."""


def monotone_rule(newton: Newton) -> Proposal:
    return Proposal(newton.context.state.barrier.mu)


def _off_centre(context: Context, mu: Array) -> Array:
    point = context.point
    return lanes.norm_inf(jnp.where(context.model.box.paired, point.gap * point.z - mu, 0))


def superlinear_schedule(context: Context) -> Array:
    """μ ← min(μ/5, μ^1.5) (Wächter and Biegler, equation 7).

    Restoration's objective is the violation itself, so there μ is measured against that.
    """
    local, point, mu = context.local, context.point, context.state.barrier.mu
    unit = jnp.where(context.restoring, local.theta, 1)
    multiplier_size = jnp.maximum(context.model.box.mean(point.z) / LARGE_MULTIPLIER, 1)
    primal = jnp.where(context.restoring, 0, lanes.largest(jnp.abs(local.residual) - local.row_noise))
    error = jnp.maximum(lanes.norm_inf(local.dual), _off_centre(context, mu) / unit) / multiplier_size
    solved = jnp.maximum(error, primal) <= BARRIER_TOLERANCE * mu / unit
    lower = mu * jnp.minimum(0.2, jnp.sqrt(mu / unit))
    mu = jnp.where(solved | (context.state.monitor.idle > 0), lower, mu)

    # Its proximal term moves with x, so the barrier problem may never count as solved: μ falls regardless.
    ceiling = RESTORATION_MU * local.theta * jnp.minimum(1, 10 * lanes.norm_inf(local.dual))
    return jnp.where(context.restoring, jnp.clip(ceiling, 0.1 * mu, 0.9 * mu), mu)


def hybrid_schedule(context: Context) -> Array:
    """μ/100 after a quick barrier solve and μ/5 otherwise (Waltz et al., section 3.5, (3.25) to (3.32))."""
    local, barrier, tol = context.local, context.state.barrier, context.model.job.tol
    mu = barrier.mu
    optimality = jnp.maximum(lanes.norm_inf(local.dual), _off_centre(context, mu))
    optimal = optimality <= jnp.maximum(lanes.norm_inf(local.gradient), 1) * jnp.maximum(mu, tol - mu)
    first_violation = context.state.method.first_violation
    feasible = lanes.norm_inf(local.residual) <= jnp.maximum(first_violation, 1) * jnp.maximum(mu, tol)
    solved = (optimal & feasible) | (context.state.monitor.idle > 0)
    lower = mu / jnp.where(barrier.age < 3, 100, 5).astype(mu.dtype)
    return jnp.where(context.restoring, superlinear_schedule(context), jnp.where(solved, lower, mu))
