"""Cholesky factors of one symmetric matrix for each lane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.linalg.dense import DenseMatrix

LARGEST_VECTORISED = 8
"""Up to this size, elimination across the lanes beats a library call for each."""


class LibraryFactor(NamedTuple):
    lower: Array
    """With the lane axis first."""

    @property
    def ok(self) -> Array:
        return jnp.isfinite(self.lower[:, -1, -1])

    def solve(self, rhs: Array) -> Array:
        columns = rhs.reshape(-1, *rhs.shape[-2:]).transpose(2, 1, 0)
        return jax.scipy.linalg.cho_solve((self.lower, True), columns).transpose(2, 1, 0).reshape(rhs.shape)


class VectorisedFactor(NamedTuple):
    """For M = L·D·Lᵀ with unit L: D on the diagonal, and L⁻¹ below it.

    The inverse of the unit factor is accurate where that of M is not, since D takes up the spread of scales.
    """

    table: Array

    @property
    def pivots(self) -> Array:
        return DenseMatrix.of(self.table).diagonal()

    @property
    def ok(self) -> Array:
        return jnp.all((self.pivots > 0) & (self.pivots < jnp.inf), 0)

    def solve(self, rhs: Array) -> Array:
        below = jnp.where(jnp.tri(len(self.table), k=-1, dtype=bool)[:, :, None], self.table, 0)
        middle = (rhs + DenseMatrix.of(below).times(rhs)) / self.pivots
        return middle + DenseMatrix.of(below).transposed_times(middle)


Factor = LibraryFactor | VectorisedFactor


def unfactored(matrix: Array) -> Factor:
    """Fills a loop's carry."""
    if matrix.shape[-1] > LARGEST_VECTORISED:
        return LibraryFactor(matrix)
    return VectorisedFactor(matrix.transpose(1, 2, 0))


def factor(matrix: Array, shift: Array) -> Factor:
    """Factor matrix + shift·I, given with the lane axis first."""
    n = matrix.shape[-1]
    identity = jnp.eye(n, dtype=matrix.dtype)
    if n > LARGEST_VECTORISED:
        # The transpose is the same matrix in the column-major order that LAPACK takes.
        return LibraryFactor(lax.linalg.cholesky((matrix + shift[:, None, None] * identity).mT, symmetrize_input=False))
    index = jnp.arange(n, dtype=jnp.int32)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        # Row k holds L⁻¹ left of the diagonal and the rest of M right of it, which by symmetry is column k.
        row = lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        multipliers = jnp.where(index > k, row, 0) / pivot
        return jnp.where((index == k) & (index > k)[:, None], -multipliers[:, None], table - multipliers[:, None] * row)

    table = matrix.transpose(1, 2, 0) + identity[:, :, None] * shift
    return VectorisedFactor(lax.fori_loop(jnp.int32(0), jnp.int32(n - 1), eliminate, table))
