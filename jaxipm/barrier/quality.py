"""The quality-function rule (Nocedal, Wächter and Waltz, "Adaptive Barrier Strategies...", section 4)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.rule import Proposal
from jaxipm.kkt.newton import Newton
from jaxipm.kkt.system import Direction
from jaxipm.model.box import signed
from jaxipm.steps.trial import boundary_fraction

COARSE_SIGMAS = (1e-6, 1e-3, 1e-2, 0.06, 0.25, 1.0, 5.0, 40.0)
FINE_FACTORS = (0.3, 0.6, 1.0, 1.8)


def quality_function(newton: Newton, affine: Direction, centring: Direction) -> Callable[[Array], Array]:
    """q for a (candidates, lanes) array of μ: the KKT error that the linear model predicts after the step."""
    context = newton.context
    point, local = context.point, context.local
    box, tau = context.model.box, boundary_fraction(context)
    dual = lanes.total(local.dual**2) / jnp.maximum(lanes.total(box.free), 1).astype(tau.dtype)
    row_count = lanes.total(local.row_noise > 0)  # A row that is identically zero does not count.
    primal = local.theta**2 / jnp.maximum(row_count, 1).astype(tau.dtype)

    # Relative changes of gap and z are affine in μ, so that a candidate costs no division.
    def per_pair(values: Array) -> Array:
        return jnp.where(box.paired, values, 0).reshape(-1, 1, values.shape[-1])

    product = per_pair(point.gap * point.z)
    gap_0, gap_1 = (per_pair(signed(part.dv) / point.gap) for part in (affine, centring))
    z_0, z_1 = -per_pair(jnp.ones_like(point.z)) - gap_0, per_pair(1 / (point.gap * point.z)) - gap_1

    def quality(mu: Array) -> Array:
        gap_change, z_change = gap_0 + mu * gap_1, z_0 + mu * z_1
        alpha_x = tau / jnp.maximum(jnp.max(-gap_change, 0), tau)
        alpha_z = tau / jnp.maximum(jnp.max(-z_change, 0), tau)
        after = product * (1 + alpha_x * gap_change) * (1 + alpha_z * z_change)
        complementarity = jnp.sum(after**2, 0) / jnp.maximum(box.pair_count, 1)
        return (1 - alpha_z) ** 2 * dual + (1 - alpha_x) ** 2 * primal + complementarity

    return quality


def minimise(quality: Callable[[Array], Array], mean: Array, lowest: Array, highest: Array) -> Array:
    """Search σ = μ / mean on a coarse grid, and then on a fine one about its best point."""

    def best_of(centre: Array, factors: tuple[float, ...]) -> Array:
        candidates = jnp.array(factors, centre.dtype)[:, None] * centre
        candidates = jnp.maximum(jnp.minimum(candidates, highest), lowest)
        values = quality(candidates)
        return jnp.min(jnp.where(values <= jnp.min(values, 0), candidates, jnp.inf), 0)

    return best_of(best_of(mean, COARSE_SIGMAS), FINE_FACTORS)


def quality_rule(newton: Newton) -> Proposal:
    context = newton.context
    parts = newton.affine_and_centring()
    limits = context.mu_floor, context.state.barrier.ceiling
    return Proposal(minimise(quality_function(newton, *parts), context.mean_product, *limits), parts)
