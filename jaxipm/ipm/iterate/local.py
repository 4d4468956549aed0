"""The problem's first-order model at the current point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision
from jaxipm.ipm.iterate.point import Point
from jaxipm.linalg.operators import Operator
from jaxipm.model.scaled import FirstDerivatives, Model


class ConeGaps(NamedTuple):
    """For each cone: r − u·v in the user's units, its rounding error, and its multiplier in the scaled Lagrangian."""

    gap: Array
    noise: Array
    weight: Array


class Local(NamedTuple):
    gradient: Array
    """∇f, zero at fixed variables, like the columns of the Jacobian."""
    jacobian: Operator
    weight: Array
    """The objective's weight: 1, or 0 during restoration."""
    lagrangian_gradient: Array
    """weight·∇f − Eᵀy over v, where E = [J, −I] is the Jacobian of the residual; also at fixed entries."""
    dual_residual: Array
    """The Lagrangian's gradient less the limits' multipliers, and zero at fixed entries."""
    residual: Array
    """r = c(x) − (0, s)."""
    theta: Array
    """The violation ‖r‖₂."""
    row_terms: Array
    """|J|·|x| + |c(x)|, which estimates the size of the terms that are summed in each row."""
    cone_gaps: ConeGaps | None = None

    @property
    def row_noise(self) -> Array:
        """The rounding error to expect in each row."""
        return 2 * Precision.of(self.row_terms.dtype).eps * self.row_terms


def localise(model: Model, point: Point, weight: Array, slopes: FirstDerivatives) -> Local:
    over_v = lanes.joined(slopes.lagrangian_gradient, point.y[model.eq_count :])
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
        row_terms=terms,
    )


def rows_gradient(model: Model, local: Local, y: Array) -> Array:
    """Eᵀy, zero at fixed entries."""
    slack_part = jnp.where(model.slack_box.free, -y[model.eq_count :], 0)
    return jnp.concatenate([local.jacobian.transposed_times(y), slack_part])
