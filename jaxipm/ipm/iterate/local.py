"""The problem's first-order model at the current point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.point import Point
from jaxipm.linalg.operators import Operator
from jaxipm.model.scaled import Model, Slopes


class Local(NamedTuple):
    gradient: Array
    """∇f, zero at fixed variables, like the columns of the Jacobian."""
    jacobian: Operator
    weight: Array
    """The objective's weight: 1, or 0 during restoration."""
    lagrangian_gradient: Array
    """weight·∇f − Eᵀy over v, where E = [J, −I] is the Jacobian of the residual; also at fixed entries."""
    dual_residual: Array
    """The same less the limits' multipliers, and zero at fixed entries."""
    residual: Array
    """r = c(x) − (0, s)."""
    theta: Array
    """The violation ‖r‖₂."""
    row_noise: Array
    """The rounding error to expect in each row."""


def localise(model: Model, point: Point, weight: Array, slopes: Slopes) -> Local:
    over_v = jnp.concatenate([slopes.lagrangian_gradient, point.y[model.eq_count :]])
    residual = model.residual(point.v, point.rows)
    terms = slopes.jacobian.absolute().times(jnp.abs(point.v[: model.n])) + jnp.abs(point.rows)
    return Local(
        gradient=slopes.gradient,
        jacobian=slopes.jacobian,
        weight=weight,
        lagrangian_gradient=over_v,
        dual_residual=jnp.where(model.box.free, over_v - model.box.net(point.z), 0),
        residual=residual,
        theta=lanes.norm(residual),
        row_noise=2 * model.precision.eps * terms,
    )


def rows_gradient(model: Model, local: Local, y: Array) -> Array:
    """Eᵀy, zero at fixed entries."""
    slack_part = jnp.where(model.slack_box.free, -y[model.eq_count :], 0)
    return jnp.concatenate([local.jacobian.transposed_times(y), slack_part])
