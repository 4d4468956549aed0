"""The plain start: slacks pushed inside their limits, unit bound multipliers, least-squares y."""

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.slacks import LARGEST_MULTIPLIER, tie_multipliers
from jaxipm.ipm.start.setup import BOUND_PUSH
from jaxipm.kkt.backends import least_squares_multipliers
from jaxipm.model.scaled import FirstDerivatives, Model

FIRST_MU = 0.1
"""Wächter and Biegler's μ₀."""
FARTHEST_GAP = 100.0
"""A limit that is further away than this starts with a multiplier below 1. Otherwise a limit that is there just in case
would set μ, and the barrier would pull x towards the middle of an enormous box."""


def fresh_point(model: Model, x: Array, objective: Array, rows: Array, barrier_weight: float = 1) -> Point:
    """The point at x, with no multipliers for the equalities. Those of the limits are at most `barrier_weight`."""
    v = jnp.concatenate([x, model.slack_box.push_inside(rows[model.eq_count :], BOUND_PUSH)])
    gap = jnp.maximum(model.box.gaps(v), model.precision.tiny)
    z = jnp.where(model.box.paired, barrier_weight * jnp.minimum(FARTHEST_GAP / gap, 1), 0)
    return tie_multipliers(model, Point(v, gap, z, jnp.zeros_like(rows), objective, rows))


def with_eq_multipliers(model: Model, point: Point, slopes: FirstDerivatives) -> Point:
    if (first := model.eq_count) == 0:
        return point
    unbalanced = (
        slopes.gradient - slopes.jacobian.transposed_times(point.y) - model.x_box.net(point.z[:, model.x_pairs])
    )
    y = least_squares_multipliers(slopes.jacobian, unbalanced, first)
    y = jnp.where(lanes.norm_inf(y) <= LARGEST_MULTIPLIER, y, 0)
    return point._replace(y=jnp.concatenate([y, point.y[first:]]))
