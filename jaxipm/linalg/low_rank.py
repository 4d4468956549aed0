"""Symmetric matrices that take no n-by-n array: a low-rank update of a multiple of the identity, or products."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.linalg.dense import DenseMatrix


class LowRankCurvature(NamedTuple):
    """ξ·I − Uᵀ·M⁻¹·U, which must be positive semidefinite."""

    scale: Array
    """ξ."""
    basis: DenseMatrix
    """U."""
    middle: Array
    """M, with the lane axis first."""
    middle_inverse: DenseMatrix

    @classmethod
    def of(cls, scale: Array, basis: Array, middle: Array) -> "LowRankCurvature":
        return cls(scale, DenseMatrix.of(basis), middle, DenseMatrix.of(jnp.linalg.inv(middle).transpose(1, 2, 0)))

    @classmethod
    def multiple_of_identity(cls, scale: Array, n: int) -> "LowRankCurvature":
        nothing = DenseMatrix.of(jnp.zeros((0, 0, len(scale)), scale.dtype))
        return cls(scale, DenseMatrix.of(jnp.zeros((0, n, len(scale)), scale.dtype)), nothing.lanes_first, nothing)

    def times(self, vector: Array) -> Array:
        weights = self.middle_inverse.times(self.basis.times(vector))
        return self.scale * vector - self.basis.transposed_times(weights)

    def diagonal(self) -> Array:
        return jnp.broadcast_to(self.scale, self.basis.lanes_last.shape[1:])

    def factorable(self) -> "LowRankCurvature":
        return self


@dataclasses.dataclass(frozen=True)
class ProductCurvature:
    times: Callable[[Array], Array]
    size: Array
    """‖W·p‖ / ‖p‖ for one fixed vector p."""
    n: int

    def diagonal(self) -> Array:
        return self.factorable().diagonal()

    def factorable(self) -> LowRankCurvature:
        return LowRankCurvature.multiple_of_identity(self.size, self.n)
