"""The problem's local model at the current point, which every stage of an iteration reads."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.matrix import Matrix
from jaxipm.model.box import net
from jaxipm.model.scaled import Model, Slopes
from jaxipm.state import Point

ONE_SIDED_DAMPING = 1e-5
"""κ_d: a linear term that stops the barrier from driving a half-bounded variable to infinity."""
DAMPED_GAP = 1e8
"""The term ends here, or it would hold back an objective that really is unbounded."""


class Curvature(Protocol):
    """The Hessian W of the Lagrangian in x, or what stands in for it. Fixed variables are zeroed."""

    def times(self, vector: Array) -> Array: ...

    def diagonal(self) -> Array:
        """The diagonal, or an estimate of its size."""
        ...

    def factorable(self) -> Any:
        """The nearest thing to W that a kkt back end can factor."""
        ...


class Local(NamedTuple):
    gradient: Array
    """∇f, zero at fixed variables, like the columns of the Jacobian."""
    jacobian: Matrix
    weight: Array
    """The objective's weight: 1, or 0 during restoration."""
    force: Array
    """weight·∇f − Eᵀy over v, where E = [J, −I] is the Jacobian of the residual; also at fixed entries."""
    dual: Array
    """The stationarity residual over v."""
    residual: Array
    theta: Array
    """The violation ‖residual‖₂."""
    row_noise: Array
    """The rounding error to expect in each row."""


def localise(model: Model, point: Point, weight: Array, slopes: Slopes) -> Local:
    x, (gradient, jacobian, force) = point.v[: model.n], slopes
    force = jnp.concatenate([force, point.y[model.eq_count :]])
    dual = jnp.where(model.box.free, force - net(point.z), 0)
    residual = model.residual(point.v, point.rows)
    row_noise = 2 * model.precision.eps * (jacobian.map(jnp.abs).times(jnp.abs(x)) + jnp.abs(point.rows))
    return Local(gradient, jacobian, weight, force, dual, residual, lanes.norm(residual), row_noise)


def row_force(model: Model, local: Local, y: Array) -> Array:
    """Eᵀy, zero at fixed entries."""
    slack_part = jnp.where(model.slack_box.free, -y[model.eq_count :], 0)
    return jnp.concatenate([local.jacobian.transposed_times(y), slack_part])


def _damping(model: Model) -> float:
    # The central path that smoothed derivatives follow is that of the plain logarithm.
    return ONE_SIDED_DAMPING if model.job.centre is None else 0.0


def barrier_value(model: Model, gap: Array) -> Array:
    """The barrier term, to be multiplied by μ."""
    damped = jnp.where(model.box.one_sided, _damping(model) * jnp.minimum(gap, DAMPED_GAP), 0)
    return lanes.total(damped[0] + damped[1] - jnp.log(gap[0] * gap[1]))


def barrier_pull(model: Model, gap: Array) -> Array:
    """Minus the gradient of `barrier_value` in v."""
    damped = jnp.where(model.box.one_sided & (gap < DAMPED_GAP), _damping(model), 0)
    return net(jnp.where(model.box.paired, 1 / gap - damped, 0))


def barrier_gradient(model: Model, local: Local, point: Point, mu: Array) -> Array:
    """∇φ over v, for φ = weight·f + μ·barrier."""
    objective = jnp.concatenate([local.weight * local.gradient, jnp.zeros_like(point.v[model.n :])])
    return objective - mu * barrier_pull(model, point.gap)
