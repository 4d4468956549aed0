"""One matrix for each lane."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm import lanes

LARGEST_FUSED = 64
"""Entries up to which a fused multiply-and-sum across the lanes beats a library call for each."""
LARGEST_FUSED_GRAM = 600


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    """A small one is stored with the lane axis last like everything else, and a large one with it first.

    The transposes here cancel against those of whatever made the matrix, so neither kind is copied.
    """

    stored: Array
    small: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, lanes_last: Array) -> "Matrix":
        small = lanes_last.shape[0] * lanes_last.shape[1] <= LARGEST_FUSED
        return cls(lanes_last if small else lanes_last.transpose(2, 0, 1), small)

    @property
    def lanes_last(self) -> Array:
        return self.stored if self.small else self.stored.transpose(1, 2, 0)

    @property
    def lanes_first(self) -> Array:
        return self.stored.transpose(2, 0, 1) if self.small else self.stored

    def map(self, elementwise: Callable[[Array], Array]) -> "Matrix":
        return Matrix(elementwise(self.stored), self.small)

    def rows(self, which: slice) -> "Matrix":
        return Matrix(self.stored[which] if self.small else self.stored[:, which], self.small)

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

    def gram(self, weights: Array) -> Array:
        """Aᵀ·diag(weights)·A, with the lane axis first, as factorisations take it."""
        matrix = self.lanes_last
        if matrix.shape[0] * matrix.shape[1] ** 2 <= LARGEST_FUSED_GRAM:
            return lanes.total((matrix * weights[:, None])[:, :, None] * matrix[:, None], 3).transpose(2, 0, 1)
        return jnp.einsum("lki,lkj->lij", self.lanes_first * weights.T[:, :, None], self.lanes_first)
