"""The best point so far, held in the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import MOST_SELECTED_ROWS, Packed
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.model.job import Answer, Best, Duals, Result


class Rank(NamedTuple):
    error: Array
    violation: Array
    objective: Array

    def is_feasible(self, acceptable_tol: Array) -> Array:
        """To 1e-4 in float64, as Ipopt's constr_viol_tol."""
        return self.violation <= 5 * acceptable_tol

    def beats(self, other: "Rank", acceptable_tol: Array) -> Array:
        """Acceptable points rank by KKT error, other feasible ones by objective, and the rest by violation."""
        feasible, other_feasible = (rank.is_feasible(acceptable_tol) for rank in (self, other))
        far_cheaper = feasible & (self.objective < other.objective - 1e-2 * (1 + jnp.abs(other.objective)))
        cheaper = feasible & (self.objective <= other.objective)
        plain = (self.error <= acceptable_tol) | jnp.where(other_feasible, cheaper, self.violation <= other.violation)
        return jnp.where(other.error <= acceptable_tol, (self.error < other.error) | far_cheaper, plain)


def nothing_yet(point: Point, n: int) -> Packed[Best]:
    x, scalar = point.v[:n], point.objective
    shaped = Best(Answer(x, scalar, point.rows, Duals(point.y, x, x)), jnp.stack([scalar] * 3), point.v)
    return jax.tree.map(jnp.zeros_like, Packed.of(shaped, x.dtype, MOST_SELECTED_ROWS))


def update(iterate: Iterate, held: Rank, result: Result, eligible: Array, final: Array) -> tuple[Rank, Packed[Best]]:
    """Keep the current point if it is the first, the `final` one, or better than the one held."""
    optimality = iterate.optimality
    # In restoration y does not belong to the problem, so its KKT error means nothing.
    meaningless = iterate.mode.restoring | jnp.isnan(optimality.beyond_rounding)
    rank = Rank(
        jnp.where(meaningless, jnp.inf, optimality.beyond_rounding), optimality.violation, iterate.point.objective
    )
    if iterate.mode.keeping is not None:
        # In feasible mode, any point that satisfies the chosen rows beats one that does not.
        rank = rank._replace(violation=jnp.where(iterate.mode.keeping, rank.violation, 1e10 * (1 + rank.violation)))
    keep = lanes.once((eligible & (final | rank.beats(held, iterate.acceptable_tol))) | (result.iterations == 0))
    best = Best(_answer(iterate), optimality.residuals, _barrier_curvature(iterate))
    here = Packed.of(best, iterate.model.flat.dtype, MOST_SELECTED_ROWS)
    return lanes.select(keep, (rank, here), (held, result.best))


def _barrier_curvature(iterate: Iterate) -> Array:
    model, scales = iterate.model, iterate.model.scales
    per_user_unit = jnp.concatenate([1 / scales.x_unit, scales.rows[model.eq_count :]])
    return iterate.barrier_curvature * per_user_unit**2 / scales.objective


def _answer(iterate: Iterate) -> Answer:
    model, point = iterate.model, iterate.point
    n, scales = model.n, model.scales
    # A fixed variable has no pairs: whatever is left of its gradient is its bound multiplier.
    left = iterate.local.lagrangian_gradient[:n]
    left = jnp.where(jnp.isfinite(left), left, 0)
    z = jnp.where(
        model.x_box.free,
        model.x_box.bounded.spread(point.z[:, model.x_pairs]),
        jnp.maximum(jnp.stack([left, -left]), 0),
    )
    z = z / (scales.objective * scales.x_unit)
    duals = Duals(point.y * scales.rows / scales.objective, z[0], z[1])
    return Answer(point.v[:n] * scales.x_unit, point.objective / scales.objective, point.rows / scales.rows, duals)
