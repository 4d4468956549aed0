"""A sparse matrix for each lane, all with one pattern.

XLA has no fast scatter, so every product gathers: the entries of each row, and again of each column, are stored
padded to one width, and a product is a gather and a short sum that vectorises.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxipm.arrays import lanes
from jaxipm.arrays.subset import gather, gather_or_zero
from jaxipm.linalg.dense import DenseCurvature

WIDTHS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)
"""Sums up to 16 terms long are unrolled."""


def with_zero(array: Array, axis: int = 0) -> Array:
    return lax.pad(array, jnp.zeros((), array.dtype), [(0, int(i == axis), 0) for i in range(array.ndim)])


def positions_within(lengths: np.ndarray) -> np.ndarray:
    """0, 1, … afresh for each of several runs."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """Items in groups, laid out in chunks of one width. Chunk i begins group i; the rest overflow."""

    items: np.ndarray
    """(width, chunks): the item in each place, or their number for padding."""
    owners: np.ndarray
    """The group of each chunk."""
    count: int
    overflow: "Groups | None"
    """The further chunks, grouped by the long groups that they belong to."""
    overflow_places: np.ndarray

    @classmethod
    def of(cls, groups: np.ndarray, count: int, narrowest: int = 1) -> "Groups":
        lengths = np.bincount(groups, minlength=count)

        def cost(width: int) -> int:
            extra = np.maximum(-(-lengths // width) - 1, 0).sum()
            # Overflow needs two more kernels, each worth about 200 terms, and a pass over the result.
            return width * (count + extra) + (extra > 0) * (400 + 3 * extra + count)

        width = min((width for width in WIDTHS if width >= narrowest), key=cost)
        extra = np.maximum(-(-lengths // width) - 1, 0)
        order, (chunk, place) = np.argsort(groups, kind="stable"), np.divmod(positions_within(lengths), width)
        owner = groups[order]
        items = np.full((width, count + extra.sum()), len(groups))
        items[place, np.where(chunk == 0, owner, count + (np.cumsum(extra) - extra)[owner] + chunk - 1)] = order
        long = np.flatnonzero(extra)
        overflow = cls.of(np.repeat(np.arange(len(long)), extra[long]), len(long), narrowest=2) if len(long) else None
        owners = np.append(np.arange(count), np.repeat(long, extra[long]))
        return cls(items, owners, count, overflow, np.where(extra > 0, np.cumsum(extra > 0) - 1, len(long)))

    def reduce(self, terms: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
        """From (…, width, chunks, lanes) to (…, groups, lanes). Zero must be neutral."""
        chunks = functools.reduce(combine, jnp.unstack(terms, axis=-3))
        if self.overflow is None:
            return chunks
        axis, chunks = chunks.ndim - 2, lanes.kept_apart(chunks)
        rest = gather(with_zero(chunks[..., self.count :, :], axis), self.overflow.items, axis)
        rest = with_zero(self.overflow.reduce(rest, combine), axis)
        return combine(chunks[..., : self.count, :], gather(rest, self.overflow_places, axis))


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the entries, by rows."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    _parts: dict[tuple[int, int], "Pattern"] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, structure: Any) -> "Pattern":
        entries = sparse.csr_array(structure).sorted_indices().tocoo()
        return cls(entries.shape, entries.row.astype(int), entries.col.astype(int))

    @property
    def size(self) -> int:
        return len(self.rows)

    def structure(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.size, bool), (self.rows, self.columns)), self.shape)

    @functools.cached_property
    def by_row(self) -> Groups:
        return Groups.of(self.rows, self.shape[0])

    @functools.cached_property
    def by_column(self) -> Groups:
        return Groups.of(self.columns, self.shape[1])

    @functools.cached_property
    def row_partners(self) -> np.ndarray:
        """The column of each place of `by_row`."""
        return np.append(self.columns, 0).astype(np.int32)[self.by_row.items]

    @functools.cached_property
    def column_partners(self) -> np.ndarray:
        return np.append(self.rows, 0).astype(np.int32)[self.by_column.items]

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """The flat place of each entry in `by_row`."""
        return np.argsort(self.by_row.items.ravel(), kind="stable")[: self.size]

    def part(self, start: int, stop: int) -> "Pattern":
        if (start, stop) not in self._parts:
            inside = (self.rows >= start) & (self.rows < stop)
            self._parts[start, stop] = Pattern(
                (stop - start, self.shape[1]), self.rows[inside] - start, self.columns[inside]
            )
        return self._parts[start, stop]


@functools.lru_cache(maxsize=8)
def full_pattern(n: int) -> Pattern:
    return Pattern.of(np.ones((n, n), bool))


def _product(groups: Groups, entries: Array, partners: np.ndarray, vector: Array) -> Array:
    return groups.reduce(entries * gather(vector, partners, vector.ndim - 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    by_row: Array
    by_column: Array
    """The same entries twice. The compiler drops a copy that is not used."""
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, pattern: Pattern, values: Array, places: np.ndarray | None = None) -> "SparseMatrix":
        """The entries are `values[places]`, and zero where a place is negative."""
        places = np.append(np.arange(pattern.size) if places is None else places, -1)
        by_row, by_column = (
            gather_or_zero(values, places[groups.items]) for groups in (pattern.by_row, pattern.by_column)
        )
        return cls(by_row, by_column, pattern)

    @property
    def stored(self) -> Array:
        """Entry k of the pattern is `stored[pattern.slots[k]]`."""
        return self.by_row.reshape(-1, self.by_row.shape[-1])

    def map(self, elementwise: Callable[[Array], Array]) -> "SparseMatrix":
        return SparseMatrix(elementwise(self.by_row), elementwise(self.by_column), self.pattern)

    def times(self, vector: Array) -> Array:
        return _product(self.pattern.by_row, self.by_row, self.pattern.row_partners, vector)

    def transposed_times(self, vector: Array) -> Array:
        return _product(self.pattern.by_column, self.by_column, self.pattern.column_partners, vector)

    def absolute(self) -> "SparseMatrix":
        return self.map(jnp.abs)

    def scaled(self, row_factors: Array, column_factors: Array | None = None) -> "SparseMatrix":
        """A column factor of zero clears its column, even of NaN."""
        pattern = self.pattern

        def scale(entries: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
            entries = entries * gather(row_factors, rows)
            if column_factors is None:
                return entries
            factors = gather(column_factors, columns)
            return jnp.where(factors == 0, 0, entries * factors)

        by_row = scale(self.by_row, pattern.by_row.owners, pattern.row_partners)
        return SparseMatrix(by_row, scale(self.by_column, pattern.column_partners, pattern.by_column.owners), pattern)

    def rows(self, which: slice) -> "SparseMatrix":
        start, stop, _ = which.indices(self.pattern.shape[0])
        first, last = np.searchsorted(self.pattern.rows, [start, stop])
        return SparseMatrix.of(self.pattern.part(start, stop), gather(self.stored, self.pattern.slots[first:last]))

    def row_norms(self) -> Array:
        return self.pattern.by_row.reduce(jnp.abs(self.by_row), jnp.maximum)


class SparseCurvature(NamedTuple):
    """Both triangles and the whole diagonal are stored."""

    matrix: SparseMatrix

    @classmethod
    def full(cls, curvature: DenseCurvature) -> "SparseCurvature":
        entries = curvature.matrix.lanes_last
        return cls(SparseMatrix.of(full_pattern(len(entries)), entries.reshape(len(entries) ** 2, -1)))

    def times(self, vector: Array) -> Array:
        return self.matrix.times(vector)

    def diagonal(self) -> Array:
        pattern = self.matrix.pattern
        return gather(self.matrix.stored, pattern.slots[pattern.rows == pattern.columns])

    def factorable(self) -> "SparseCurvature":
        return self

    def scaled(self, factors: Array) -> "SparseCurvature":
        """diag(factors)·W·diag(factors). A factor of zero clears its row and column, even of NaN."""
        matrix = self.matrix.scaled(factors, factors)
        cleared = jnp.where(gather(factors, matrix.pattern.by_row.owners) == 0, 0, matrix.by_row)
        return SparseCurvature(SparseMatrix(cleared, matrix.by_column, matrix.pattern))
