"""Trial points, and the new iterate once one is accepted."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate import slacks
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.log_barrier import barrier_value
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.model.box import longest_step

MULTIPLIER_SPREAD = 1e10
"""κ_Σ: how far gap·z may stray from μ (Wächter and Biegler, equation 16)."""
CANCELLATION = 0.25
"""The user's functions may lose this share of their digits to cancellation, beyond what their values suggest."""


class Trial(NamedTuple):
    v: Array
    gap: Array
    objective: Array
    rows: Array
    mismatch: Array
    """The residual before any slack reset: what a second-order correction should remove."""
    theta: Array
    """The violation; infinite if the point cannot be used."""
    phi: Array
    """The barrier objective."""


class Baseline(NamedTuple):
    """The current point's side of an acceptance test."""

    theta: Array
    phi: Array
    theta_noise: Array
    phi_noise: Array

    @classmethod
    def of(cls, iterate: Iterate, mu: Array) -> "Baseline":
        model, point, local = iterate.model, iterate.point, iterate.local
        objective, barrier = local.weight * point.objective, mu * barrier_value(model, point.gap)
        sensitivity = local.weight * lanes.total(jnp.abs(local.gradient * point.v[: model.n]))
        if iterate.fit is not None:
            # At a fit the gradient vanishes, but each residual still carries the rounding of its terms.
            sensitivity += local.weight * jnp.sqrt(2 * point.objective) * iterate.fit.size
        phi_noise = model.precision.noise * (jnp.abs(objective) + jnp.abs(barrier) + sensitivity)
        return cls(local.theta, objective + barrier, 2 * lanes.norm(local.row_noise), phi_noise)


def evaluate(iterate: Iterate, change: Array, mu: Array) -> Trial:
    model, point, feasible_mode = iterate.model, iterate.point, iterate.feasible_mode
    v, gap = model.box.move(point.v, point.gap, change)
    x = v[: model.n]
    if feasible_mode is None:
        objective, rows = model.values(x)
        kept, usable = None, lanes.flags(mu, True)
    else:
        rows, kept = model.rows(x), slacks.kept_rows(model) & feasible_mode
        usable = slacks.rows_hold(model, rows, kept)
        # Where a kept row fails, the objective is evaluated at the current point instead.
        objective = model.objective(jnp.where(usable, x, point.v[: model.n]))
    mismatch = model.residual(v, rows)
    v, gap = slacks.reset(model, v, gap, rows, kept, if_better=True)
    theta = lanes.norm(model.residual(v, rows))
    phi = iterate.local.weight * objective + mu * barrier_value(model, gap)
    usable &= jnp.isfinite(theta + phi)
    if iterate.theta_ceiling is not None:
        # The ceiling applies to the true violation and not to θ, so it never refuses a point that satisfies the rows.
        usable &= lanes.norm(model.violation(rows)) <= jnp.maximum(iterate.theta_ceiling, iterate.local.theta)
    return Trial(v, gap, objective, rows, mismatch, jnp.where(usable, theta, jnp.inf), phi)


def no_trial(point: Point) -> Trial:
    """A placeholder for a loop's carry before the first trial."""
    return Trial(point.v, point.gap, point.objective, point.rows, point.rows, point.objective, point.objective)


def accept(
    iterate: Iterate, trial: Trial, y: Array, dz: Array, mu: Array, tau: Array, free: Array
) -> tuple[Point, Array]:
    """The new iterate with row multipliers `y`, and the step length of z. `free` marks free mode."""
    model, point = iterate.model, iterate.point
    dual_length = longest_step(point.z, dz, tau)
    centred = jnp.where(free, jnp.maximum(mu, iterate.mean_product), mu) / trial.gap
    z = jnp.clip(point.z + dual_length * dz, centred / MULTIPLIER_SPREAD, centred * MULTIPLIER_SPREAD)
    z = model.box.on_pairs(z)
    return Point(trial.v, trial.gap, z, y, trial.objective, trial.rows), dual_length


def lost_in_rounding(iterate: Iterate, base: Baseline, dv: Array, slope: Array) -> Callable[[Trial], Array]:
    """A test for steps so near the solution that function values can no longer judge them."""
    precision = iterate.model.precision
    tiny = lanes.largest(jnp.abs(dv) / (1 + jnp.abs(iterate.point.v))) <= precision.noise
    phi_allowance, theta_allowance = (
        noise / precision.eps**CANCELLATION for noise in (base.phi_noise, base.theta_noise)
    )
    flat = (jnp.abs(slope) <= phi_allowance) & (base.theta <= theta_allowance)
    lost = switched(Safeguard.ROUNDING, iterate.model, tiny | flat)
    return lambda trial: lost & (trial.phi <= base.phi + phi_allowance) & (trial.theta <= base.theta + theta_allowance)
