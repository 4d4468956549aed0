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
    dual = lanes.total(local.dual**2) / lanes.count(box.free, tau)
    primal = local.theta**2 / lanes.count(
        local.row_noise > 0, tau
    )  # A row that is identically zero does not count.

    # Relative changes of gap and z are affine in μ, so that a candidate costs no division.
    product = point.gap * point.z
    gap_0, gap_1 = (jnp.where(box.paired, signed(part.dv), 0) / point.gap for part in (affine, centring))
    centring_z = box.paired / jnp.where(box.paired, product, 1)
    paired, product, gap_0, gap_1, centring_z = (
        a[:, :, None] for a in (box.paired, product, gap_0, gap_1, centring_z)
    )

    def quality(mu: Array) -> Array:
        gap_change = gap_0 + mu * gap_1
        z_change = mu * centring_z - paired - gap_change
        alpha_x, alpha_z = (
            tau / jnp.maximum(lanes.largest(-change, kept_axes=2), tau) for change in (gap_change, z_change)
        )
        after = product * (1 + alpha_x * gap_change) * (1 + alpha_z * z_change)
        complementarity = lanes.total(after**2, kept_axes=2) / jnp.maximum(box.pair_count, 1)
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
    from tune import T

    m = context.mean_product
    floor = jnp.minimum(T("safe", 0.0, m) * context.errors.kkt, T("safecap", 0.01, m)) * m
    limits = (
        jnp.maximum(context.mu_floor, floor),
        jnp.minimum(context.state.barrier.ceiling, T("smax", 100.0, m) * m),
    )
    return Proposal(minimise(quality_function(newton, *parts), context.mean_product, *limits), parts)
