"""The best point so far, held in the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.bundle import Bundle
from jaxipm.context import Context
from jaxipm.model.job import Answer, Best, Duals
from jaxipm.state import Point


class Rank(NamedTuple):
    error: Array
    violation: Array
    objective: Array

    @classmethod
    def held(cls, context: Context) -> "Rank":
        return cls(*context.state.monitor.best_rank)

    def beats(self, other: "Rank", acceptable_tol: Array) -> Array:
        """Acceptable points rank by KKT error, other feasible ones by objective, and the rest by violation."""
        feasible, other_feasible = (rank.violation <= 5 * acceptable_tol for rank in (self, other))
        far_cheaper = feasible & (self.objective < other.objective - 1e-2 * (1 + jnp.abs(other.objective)))
        cheaper = feasible & (self.objective <= other.objective)
        plain = (self.error <= acceptable_tol) | jnp.where(other_feasible, cheaper, self.violation <= other.violation)
        return jnp.where(other.error <= acceptable_tol, (self.error < other.error) | far_cheaper, plain)


def is_feasible(context: Context) -> Array:
    return Rank.held(context).violation <= 5 * context.acceptable_tol


def nothing_yet(point: Point, n: int) -> Bundle[Best]:
    x, scalar = point.v[:n], point.objective
    shaped = Best(Answer(x, scalar, point.rows, Duals(point.y, x, x)), jnp.stack([scalar] * 3), point.v)
    return jax.tree.map(jnp.zeros_like, Bundle.of(shaped, x.dtype))


def update(context: Context, eligible: Array, final: Array) -> tuple[Rank, Bundle[Best]]:
    """Keep the current point if it is the first, the `final` one, or better than the one held."""
    errors, result, held = context.errors, context.state.result, Rank.held(context)
    # In restoration y does not belong to the problem, so its KKT error means nothing.
    meaningless = context.restoring | jnp.isnan(errors.beyond_rounding)
    rank = Rank(jnp.where(meaningless, jnp.inf, errors.beyond_rounding), errors.violation, context.point.objective)
    if context.state.keeping is not None:
        # In feasible mode, any point that satisfies the chosen rows beats one that does not.
        rank = rank._replace(violation=jnp.where(context.state.keeping, rank.violation, 1e10 * (1 + rank.violation)))
    keep = lanes.once((eligible & (final | rank.beats(held, context.acceptable_tol))) | (result.iterations == 0))
    here = Bundle.of(Best(_answer(context), errors.residuals, _stiffness(context)), context.model.flat.dtype)
    return lanes.select(keep, (rank, here), (held, result.best))


def _stiffness(context: Context) -> Array:
    model, scales = context.model, context.model.scales
    per_user_unit = jnp.concatenate([1 / scales.x_unit, scales.rows[model.eq_count :]])
    return context.sigma * per_user_unit**2 / scales.objective


def _answer(context: Context) -> Answer:
    model, point = context.model, context.point
    n, scales = model.n, model.scales
    # A fixed variable has no pairs: whatever force is left on it is its bound multiplier.
    force = context.local.force[:n]
    force = jnp.where(jnp.isfinite(force), force, 0)
    z = jnp.where(model.x_box.free, point.z[:, :n], jnp.maximum(jnp.stack([force, -force]), 0))
    z = z / (scales.objective * scales.x_unit)
    duals = Duals(point.y * scales.rows / scales.objective, z[0], z[1])
    return Answer(point.v[:n] * scales.x_unit, point.objective / scales.objective, point.rows / scales.rows, duals)
