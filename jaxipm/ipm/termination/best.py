"""The best point so far, held in the user's units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.model.cones import ConeDuals
from jaxipm.model.job import Answer, Best, Duals, Result
from jaxipm.model.scaled import Model

FEASIBLE = 5.0
"""A violation up to this times the acceptable tolerance is feasible: 1e-4 in float64, as Ipopt's constr_viol_tol."""
FAR_CHEAPER = 1e-2
"""A feasible point beats an acceptable one if its objective is lower by this share. The acceptable point was then at
another minimum, or at none."""
OUTSIDE = 1e10
"""This inflates the violation of a point outside the kept rows, so that any point within them ranks higher."""


class Rank(NamedTuple):
    error: Array
    violation: Array
    objective: Array
    iteration: Array

    def is_feasible(self, acceptable_tol: Array) -> Array:
        return self.violation <= FEASIBLE * acceptable_tol

    def beats(self, other: "Rank", acceptable_tol: Array) -> Array:
        """Acceptable points rank by KKT error, other feasible ones by objective, and the rest by violation."""
        feasible, other_feasible = (rank.is_feasible(acceptable_tol) for rank in (self, other))
        far_cheaper = feasible & (self.objective < other.objective - FAR_CHEAPER * (1 + jnp.abs(other.objective)))
        cheaper = feasible & (self.objective <= other.objective)
        plain = (self.error <= acceptable_tol) | jnp.where(other_feasible, cheaper, self.violation <= other.violation)
        return jnp.where(other.error <= acceptable_tol, (self.error < other.error) | far_cheaper, plain)


def nothing_yet(model: Model, point: Point) -> Best:
    x, scalar = point.v[: model.n], point.objective
    shaped = Best(Answer(x, scalar, point.rows, Duals(point.y, x, x)), jnp.stack([scalar] * 3), point.v)
    return jax.tree.map(jnp.zeros_like, shaped)._replace(cones=model.flat.cones and model.cone_layout.blank_duals(x))


def update(
    iterate: Iterate, held: Rank, result: Result, eligible: Array, final: Array, cut_short: Array
) -> tuple[Rank, Best]:
    """Keep the current point if it is the first, the `final` one, or better than the one held.

    A run that is `cut_short` does not return its start if it has gained anything. Otherwise a warm start from that
    result would repeat the same run for ever.
    """
    optimality = iterate.optimality
    error = jnp.where(jnp.isnan(optimality.beyond_rounding), jnp.inf, optimality.beyond_rounding)
    # With no objective, zero multipliers make a solution of any point that restoration has made feasible.
    near = optimality.violation <= iterate.near_tol
    root = iterate.restoring & near & (lanes.norm_inf(iterate.local.gradient) == 0)
    root = switched(Safeguard.NO_MULTIPLIERS, iterate.model, root)
    error = jnp.where(root, optimality.violation, error)
    rank = Rank(error, optimality.violation, iterate.point.objective, result.iterations)
    if iterate.feasible_mode is not None:
        rank = rank._replace(violation=jnp.where(iterate.feasible_mode, rank.violation, OUTSIDE * (1 + rank.violation)))
    gained = ((rank.error < held.error) | (rank.objective < held.objective)) & (rank.violation < OUTSIDE)
    final |= cut_short & (held.iteration == 0) & (held.error > iterate.model.acceptable_tol) & gained
    keep = (eligible & (final | rank.beats(held, iterate.model.acceptable_tol))) | (result.iterations == 0)
    unit = 1 / iterate.model.scales.objective
    stationarity, feasibility, complementarity = optimality.residuals
    zeros = (jnp.zeros_like(unit),) * 3
    per_unit, stationarity, complementarity = lanes.select(
        lanes.keep(root), zeros, (unit, stationarity, complementarity)
    )
    residuals = jnp.stack([stationarity, feasibility, complementarity])
    cones = result.best.cones if iterate.cones is None else ConeDuals(iterate.cones.dual, iterate.cones.softening)
    best = Best(_answer(iterate, per_unit), residuals, _barrier_curvature(iterate) * per_unit, cones)
    return lanes.select(lanes.keep(keep), (rank, best), (held, result.best))


def _barrier_curvature(iterate: Iterate) -> Array:
    return iterate.barrier_curvature * iterate.model.per_unit**2


def _answer(iterate: Iterate, per_unit: Array) -> Answer:
    """`per_unit` takes the objective's scale out of the multipliers."""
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
    z = z * per_unit * scales.per_x_unit
    duals = Duals(point.y * scales.rows * per_unit, z[0], z[1])
    return Answer(point.v[:n] * scales.x_unit, point.objective / scales.objective, point.rows / scales.rows, duals)
