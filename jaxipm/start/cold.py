"""The plain start: slacks pushed inside their limits, unit bound multipliers, least-squares y."""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.kkt import cholesky
from jaxipm.matrix import Matrix
from jaxipm.model.box import net
from jaxipm.model.scaled import Model, Slopes
from jaxipm.precision import Precision
from jaxipm.start.setup import BOUND_PUSH
from jaxipm.state import Point
from jaxipm.steps.slacks import tie_multipliers

FIRST_MU = 0.1
LARGEST_MULTIPLIER = 1e3
FAR_GAP = 1e2
"""A limit further away than this starts with a multiplier below 1, or it would dominate μ."""


def fresh_point(model: Model, x: Array, objective: Array, rows: Array) -> Point:
    """The point at x, with no multipliers for the equalities."""
    v = jnp.concatenate([x, model.slack_box.push_inside(rows[model.eq_count :], BOUND_PUSH)])
    gap = jnp.maximum(model.box.gaps(v), model.precision.tiny)
    z = jnp.where(model.box.paired, jnp.minimum(1, FAR_GAP / gap), 0)
    return tie_multipliers(model, Point(v, gap, z, jnp.zeros_like(rows), objective, rows))


def cold_point(model: Model, x: Array, objective: Array, rows: Array, slopes: Slopes) -> Point:
    point, first = fresh_point(model, x, objective, rows), model.eq_count
    if first == 0:
        return point
    force = slopes.gradient - slopes.jacobian.transposed_times(point.y) - net(point.z[:, : model.n])
    y = _least_squares(slopes.jacobian.rows(slice(first)), force)
    y = jnp.where(lanes.norm_inf(y) <= LARGEST_MULTIPLIER, y, 0)
    return point._replace(y=jnp.concatenate([y, point.y[first:]]))


def _least_squares(jacobian: Matrix, force: Array) -> Array:
    normal = Matrix.of(jacobian.lanes_last.swapaxes(0, 1)).gram(jnp.ones_like(force))
    ridge = Precision.of(force.dtype).root_eps * jnp.eye(normal.shape[1], dtype=force.dtype) * (normal + 1)
    return cholesky.factor(normal + ridge, jnp.zeros_like(force[0])).solve(jacobian.times(force))
