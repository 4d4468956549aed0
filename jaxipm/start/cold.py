"""The plain start: slacks pushed inside their limits, unit bound multipliers, least-squares y."""

import jax
import jax.numpy as jnp
from jax import Array
from tune import T

from jaxipm import lanes
from jaxipm.model.box import net
from jaxipm.model.scaled import Model, Slopes
from jaxipm.start.setup import BOUND_PUSH
from jaxipm.state import Point
from jaxipm.steps.slacks import tie_multipliers

FIRST_MU = 0.1
LARGEST_MULTIPLIER = 1e3
FAR_GAP = 1e2
"""A limit further away than this starts with a multiplier below 1, or it would dominate μ."""


def cold_point(model: Model, x: Array, objective: Array, rows: Array, slopes: Slopes) -> Point:
    first = model.eq_count
    v = jnp.concatenate([x, model.slack_box.push_inside(rows[first:], BOUND_PUSH)])
    gap = model.box.gaps(v)
    z = jnp.where(model.box.paired, jnp.minimum(T("z0", 1.0, v), T("far", FAR_GAP, v) / gap), 0)
    point = tie_multipliers(model, Point(v, gap, z, jnp.zeros_like(rows), objective, rows))
    if first == 0:
        return point
    force = slopes.gradient - lanes.rmatvec(slopes.jacobian, point.y) - net(z[:, : model.n])
    y = _least_squares(slopes.jacobian[:first], force)
    y = jnp.where(lanes.norm_inf(y) <= LARGEST_MULTIPLIER, y, 0)
    return point._replace(y=jnp.concatenate([y, point.y[first:]]))


def _least_squares(jacobian: Array, force: Array) -> Array:
    normal = lanes.gram(jacobian.transpose(1, 0, 2), jnp.ones_like(force))
    identity = jnp.eye(len(jacobian), dtype=force.dtype)
    ridge = jnp.finfo(force.dtype).eps ** 0.5 * identity * (normal + 1)
    factor = jax.lax.linalg.cholesky(normal + ridge, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), lanes.matvec(jacobian, force).T[:, :, None])[:, :, 0].T
