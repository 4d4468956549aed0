"""A dense matrix for each lane."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes

LARGEST_FUSED = 200
"""Entries up to which a fused multiply-and-sum across the lanes beats a library call for each."""
LARGEST_FUSED_GRAM = 600
"""The same, in multiply-adds, for AᵀA."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseMatrix:
    """A small one is stored with the lane axis last like everything else, and a large one with it first.

    The transposes here cancel against those of whatever made the matrix, so neither kind is copied.
    """

    stored: Array
    small: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, lanes_last: Array) -> "DenseMatrix":
        small = lanes_last.shape[0] * lanes_last.shape[1] <= LARGEST_FUSED
        return cls(lanes_last if small else lanes_last.transpose(2, 0, 1), small)

    @property
    def lanes_last(self) -> Array:
        return self.stored if self.small else self.stored.transpose(1, 2, 0)

    @property
    def lanes_first(self) -> Array:
        return self.stored.transpose(2, 0, 1) if self.small else self.stored

    def map(self, elementwise: Callable[[Array], Array]) -> "DenseMatrix":
        return DenseMatrix(elementwise(self.stored), self.small)

    def rows(self, which: slice) -> "DenseMatrix":
        return DenseMatrix(self.stored[which] if self.small else self.stored[:, which], self.small)

    def absolute(self) -> "DenseMatrix":
        return self.map(jnp.abs)

    def scaled(self, row_factors: Array) -> "DenseMatrix":
        return DenseMatrix.of(self.lanes_last * row_factors[:, None])

    def row_norms(self) -> Array:
        return lanes.largest(jnp.abs(self.lanes_last).swapaxes(0, 1), kept_axes=2)

    def transposed(self) -> "DenseMatrix":
        return DenseMatrix.of(self.lanes_last.swapaxes(0, 1))

    def diagonal(self) -> Array:
        n = self.stored.shape[1]
        if self.small:
            return self.stored.reshape(n * n, -1)[:: n + 1]
        return self.stored.reshape(-1, n * n)[:, :: n + 1].T

    def times(self, vector: Array) -> Array:
        """A·vector. The vector may have a leading axis."""
        return self._contract(vector, 1)

    def transposed_times(self, vector: Array) -> Array:
        return self._contract(vector, 0)

    def _contract(self, vector: Array, axis: int) -> Array:
        if self.small:
            return lanes.total_along(self.stored * jnp.expand_dims(vector, -2 - axis), axis - 3)
        if vector.ndim > 2:
            return jnp.stack([self._contract(one, axis) for one in vector])
        return jnp.einsum("lij,jl->il" if axis else "lij,il->jl", self.stored, vector)

    def gram(self, weights: Array) -> "DenseMatrix":
        """Aᵀ·diag(weights)·A."""
        matrix = self.lanes_last
        if matrix.shape[0] * matrix.shape[1] ** 2 <= LARGEST_FUSED_GRAM:
            return DenseMatrix(lanes.total((matrix * weights[:, None])[:, :, None] * matrix[:, None], 3), small=True)
        product = jnp.einsum("lki,lkj->lij", self.lanes_first * weights.T[:, :, None], self.lanes_first)
        return DenseMatrix(product, small=False)

    def plus(self, diagonal: Array, other: "DenseMatrix | None" = None) -> "DenseMatrix":
        """A + diag(diagonal) + other, stored as A is."""
        identity = jnp.eye(len(diagonal), dtype=diagonal.dtype)
        added = identity[:, :, None] * diagonal if self.small else identity * diagonal.T[:, None]
        if other is not None:
            added += other.lanes_last if self.small else other.lanes_first
        return DenseMatrix(self.stored + added, self.small)


class DenseCurvature(NamedTuple):
    matrix: DenseMatrix

    def times(self, vector: Array) -> Array:
        return self.matrix.transposed_times(vector)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def factorable(self) -> "DenseCurvature":
        return self


class UpdatedCurvature(NamedTuple):
    """A dense symmetric matrix that is built up by rank-one terms. It keeps its lane axis last, to be carried."""

    entries: Array

    @classmethod
    def identity(cls, like: Array) -> "UpdatedCurvature":
        return cls(jnp.eye(len(like), dtype=like.dtype)[:, :, None] + jnp.zeros_like(like))

    def updated(self, factor: Array, terms: list[tuple[Array, Array]], wanted: Array) -> "UpdatedCurvature":
        """factor·W + Σ u·uᵀ/d over the terms (u, d), which are left out where unwanted or not finite."""
        change = sum((u * (u / d)[:, None] for u, d in terms), jnp.zeros_like(self.entries))
        return UpdatedCurvature(self.entries * factor + jnp.where(wanted & lanes.all_finite(change), change, 0))

    def times(self, vector: Array) -> Array:
        return self.factorable().times(vector)

    def diagonal(self) -> Array:
        return self.factorable().diagonal()

    def factorable(self) -> DenseCurvature:
        return DenseCurvature(DenseMatrix.of(self.entries))
