"""Fiacco-McCormick updates: hold μ until the barrier problem is solved well enough, then lower it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier.rule import Guidance, Proposal
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.newton import Newton

BARRIER_TOLERANCE = 10.0
"""Wächter and Biegler's κ_ε."""
LARGE_MULTIPLIER = 100.0
"""Their s_max."""
RESTORATION_MU = 1e-2
"""Relative to the violation, so that the barrier moves restoration's minimum by a hundredth at most."""


class Subproblem(NamedTuple):
    """The barrier problem that is being solved."""

    mu: Array
    age: Array
    """Iterations spent on it."""
    first_violation: Array
    idle: Array
    """Whether the last step failed to move x, so that nothing more is to be had from it."""


Schedule = Callable[[Iterate, Subproblem], Array]
"""The next μ in monotone mode, before its floor."""


def monotone_rule(newton: Newton, guidance: Guidance) -> Proposal:
    return Proposal(guidance.mu)


def _off_centre(iterate: Iterate, mu: Array) -> Array:
    point = iterate.point
    return lanes.norm_inf(jnp.where(iterate.model.box.paired, point.gap * point.z - mu, 0))


def _off_rows(iterate: Iterate) -> Array:
    return lanes.largest(jnp.abs(iterate.local.residual) - iterate.local.row_noise)


def superlinear_schedule(iterate: Iterate, subproblem: Subproblem) -> Array:
    """μ ← min(μ/5, μ^1.5) (Wächter and Biegler, equation 7).

    Restoration's objective is the violation itself, so there μ is measured against that.
    """
    local, point, mu, restoring = iterate.local, iterate.point, subproblem.mu, iterate.mode.restoring
    unit, dual = jnp.where(restoring, local.theta, 1), lanes.norm_inf(local.dual_residual)
    multiplier_size = jnp.maximum(iterate.model.box.mean(point.z) / LARGE_MULTIPLIER, 1)
    primal = jnp.where(restoring, 0, _off_rows(iterate))
    error = jnp.maximum(dual, _off_centre(iterate, mu) / unit) / multiplier_size
    solved = jnp.maximum(error, primal) <= BARRIER_TOLERANCE * mu / unit
    lower = mu * jnp.minimum(0.2, jnp.sqrt(mu / unit))
    mu = jnp.where(solved | subproblem.idle, lower, mu)

    # Its proximal term moves with x, so the barrier problem may never count as solved: μ falls regardless.
    ceiling = RESTORATION_MU * local.theta * jnp.minimum(1, 10 * dual)
    return jnp.where(restoring, jnp.clip(ceiling, 0.1 * mu, 0.9 * mu), mu)


def hybrid_schedule(iterate: Iterate, subproblem: Subproblem) -> Array:
    """μ/100 after a quick barrier solve and μ/5 otherwise (Waltz et al., section 3.5, (3.25) to (3.32))."""
    local, tol, mu = iterate.local, iterate.model.job.tol, subproblem.mu
    error = jnp.maximum(lanes.norm_inf(local.dual_residual), _off_centre(iterate, mu))
    optimal = error <= jnp.maximum(lanes.norm_inf(local.gradient), 1) * jnp.maximum(mu, tol - mu)
    feasible = lanes.norm_inf(local.residual) <= jnp.maximum(subproblem.first_violation, 1) * jnp.maximum(mu, tol)
    lower = mu / jnp.where(subproblem.age < 3, 100, 5).astype(mu.dtype)
    mu = jnp.where((optimal & feasible) | subproblem.idle, lower, mu)
    return jnp.where(iterate.mode.restoring, superlinear_schedule(iterate, subproblem), mu)


def short_step_schedule(iterate: Iterate, subproblem: Subproblem) -> Array:
    """μ ← γ/11, for the mean complementarity γ, once ‖r‖∞ < μ and γ < 10μ (Gertz et al., algorithm 5.1)."""
    local, mean, mu = iterate.local, iterate.mean_product, subproblem.mu
    error = jnp.maximum(lanes.norm_inf(local.dual_residual), _off_rows(iterate))
    mu = jnp.where(((error < mu) & (mean < 10 * mu)) | subproblem.idle, jnp.minimum(mean, 10 * mu) / 11, mu)
    return jnp.where(iterate.mode.restoring, superlinear_schedule(iterate, subproblem), mu)
