"""Dense BFGS and SR1."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.hessian.secant import QuasiNewton
from jaxipm.kkt import dense
from jaxipm.matrix import Matrix
from jaxipm.precision import Precision

DAMPING_THRESHOLD = 0.2


class Approximation(NamedTuple):
    matrix: Array
    untouched: Array
    """Still the identity, whose scale the first pair sets."""


def _outer(vector: Array, divisor: Array) -> Array:
    return vector * (vector / divisor)[:, None]


class _DenseUpdate(QuasiNewton):
    backend = staticmethod(dense.factor)

    @abc.abstractmethod
    def change(self, s: Array, y: Array, predicted: Array) -> Array:
        """What to add to B, given `predicted` = B·s."""

    def identity(self, x: Array) -> Approximation:
        return Approximation(jnp.eye(len(x), dtype=x.dtype)[:, :, None] + jnp.zeros_like(x), lanes.flags(x, True))

    def update(self, approximation: Approximation, s: Array, y: Array) -> Approximation:
        slope = lanes.total(s * y)
        rescale = approximation.untouched & (slope > Precision.of(s.dtype).root_eps)
        matrix = approximation.matrix * jnp.where(rescale, slope, 1)
        change = self.change(s, y, Matrix.of(matrix).times(s))
        return Approximation(matrix + jnp.where(lanes.all_finite(change), change, 0), lanes.flags(s, False))

    def curvature(self, approximation: Approximation) -> dense.DenseCurvature:
        return dense.DenseCurvature(Matrix.of(approximation.matrix))


class Bfgs(_DenseUpdate):
    def change(self, s: Array, y: Array, predicted: Array) -> Array:
        # Powell's damping keeps B positive definite where the Lagrangian curves down.
        slope, expected = lanes.total(s * y), lanes.total(s * predicted)
        share = jnp.where(
            slope >= DAMPING_THRESHOLD * expected, 1, (1 - DAMPING_THRESHOLD) * expected / (expected - slope)
        )
        y = share * y + (1 - share) * predicted
        return jnp.where(expected > 0, _outer(y, lanes.total(s * y)) - _outer(predicted, expected), 0)


class Sr1(_DenseUpdate):
    def change(self, s: Array, y: Array, predicted: Array) -> Array:
        miss = y - predicted
        divisor = lanes.total(miss * s)
        safe = jnp.abs(divisor) > Precision.of(s.dtype).root_eps * lanes.norm(miss)
        return jnp.where(safe, _outer(miss, divisor), 0)
