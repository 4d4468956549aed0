"""Sparse L·D·Lᵀ a column at a time, for one trajectory on a CPU.

With a single lane a tape has nothing to vectorise, and looks up every operand. In a band the operands of a column lie
side by side. As on a tape, the entries are kept as U = L·D, with R = D⁻¹ on the diagonal; and a tape makes the leaves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxipm.arrays import lanes as lane_tools
from jaxipm.arrays.subset import gather
from jaxipm.backends.cpu import on_tape, tape
from jaxipm.linalg.sparse import Pattern, SparseMatrix
from jaxipm.linalg.symbolic import Symbolic

WIDEST = 48
"""A band has at most this many entries below the diagonal. A step is unrolled, so more would be slow to compile."""
VECTOR = 4
"""A column is padded to a multiple of this."""
COLUMN_COST, PRODUCT_COST, TERM_COST = 60.0, 0.08, 0.3
"""The nanoseconds for a column's seven steps in an iteration, for a product in factoring, and for one in solving."""


class BandAnalysis(NamedTuple):
    """The leaves come first, and all other pivots are positive."""

    symbolic: Symbolic
    leaves: np.ndarray
    lanes: int

    @property
    def _width(self) -> int:
        rows, columns = self.symbolic.rows, self.symbolic.columns
        return int((rows - columns)[~self.leaves[columns]].max(initial=1))

    @property
    def _leaf_products(self) -> float:
        return self.symbolic.products[self.leaves].sum()

    @property
    def cost(self) -> float:
        width, below = self._width, self.symbolic.counts[self.leaves].sum()
        column = COLUMN_COST + PRODUCT_COST * width**2 + 3 * 2 * TERM_COST * width
        operands = on_tape.PADDING * 3 * self._leaf_products + 3 * 2 * below
        return (~self.leaves).sum() * column + operands * tape.operand_cost(self.lanes)

    @property
    def numbers(self) -> float:
        return 8 * (~self.leaves).sum() * (self._width + VECTOR) + self._leaf_products

    @property
    def table_bytes(self) -> float:
        return on_tape.TERM_BYTES * (self._leaf_products + len(self.symbolic.rows))

    def schedule(
        self, sources: np.ndarray, input_count: int, order: np.ndarray, shifted: np.ndarray, lanes: int
    ) -> "Band":
        symbolic, width = self.symbolic, self._width
        first = int(self.leaves.sum())
        condensing, slots = on_tape.for_leaves(symbolic, self.leaves, sources, input_count, lanes)
        rows, columns = symbolic.rows - first, symbolic.columns - first
        inside = symbolic.columns >= first
        places = np.full((symbolic.size - first, -(-(width + 1) // VECTOR) * VECTOR), tape.ZERO)
        places[columns[inside], (rows - columns)[inside]] = slots[inside]
        links = ~inside & (rows >= 0)
        linked = sparse.csr_array((1 + slots[links], (symbolic.columns[links], rows[links])), (first, len(places)))
        sides = [sparse.csr_array(side).sorted_indices() for side in (linked, linked.T)]
        couplings = tuple((Pattern.of(side), side.data - 1) for side in sides)
        return Band(condensing, places, width, slots[symbolic.ends[:first]], couplings, order)


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    condensing: tape.Tape
    places: np.ndarray
    """The slot of each column's entries, from its diagonal down, after the leaves have been condensed."""
    width: int
    leaf_pivots: np.ndarray
    couplings: tuple[tuple[Pattern, np.ndarray], ...]
    """The pattern and the slots of the leaves' columns, as rows and as columns."""
    order: np.ndarray

    def condense(self, inputs: list[Array]) -> "BandFactor":
        values = on_tape.condensed(self.condensing, inputs, self.condensing.length)
        matrix = gather(values, self.places)
        workspace = jnp.zeros((2 * (self.width + len(matrix)) * matrix.shape[1], matrix.shape[2]), matrix.dtype)
        by_leaf, by_column = (SparseMatrix.of(pattern, values, slots) for pattern, slots in self.couplings)
        return BandFactor(workspace, matrix, gather(values, self.leaf_pivots), by_leaf, by_column, self)


def _reader(values: Array, start: Array, stride: int, last: int) -> Callable[..., Array]:
    """A reader at offsets from `start`·`stride`. Capping `start` at `last` lets LLVM omit the reads' bounds checks.

    Each read is a slice of its own, since XLA would copy a window that several of them share.
    """
    base = jnp.minimum(start, last) * stride

    def read(offset: int, length: int = 1) -> Array:
        return lax.dynamic_slice_in_dim(values, base + offset, length, allow_negative_indices=False)

    return read


def _sum(terms: list[Array]) -> Array:
    """Sum in a few independent chains. The last term is added last, so that it can be ready last."""
    chains = [functools.reduce(jnp.add, terms[i:-1:VECTOR]) for i in range(min(VECTOR, len(terms) - 1))]
    return functools.reduce(jnp.add, [*chains, terms[-1]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BandFactor:
    columns: Array
    """Each column is followed by one of zeros, so that a read can start at any entry. `width` empty ones come first."""
    matrix: Array
    leaf_inverses: Array
    by_leaf: SparseMatrix
    by_column: SparseMatrix
    band: Band = dataclasses.field(metadata={"static": True})

    def shifted(self, shift: Array) -> "BandFactor":
        """U_ij = A_ij − Σ_k U_ik·U_jk·R_k, for all i at once."""
        width, (n, height, _) = self.band.width, self.matrix.shape

        def column(columns: Array, places: list[Array], matrix: Array, shift: Array) -> Array:
            read, terms = _reader(columns, places[0], 2 * height, n - 1), []
            for k in range(width):
                top, level = 2 * k * height, 2 * k * height + width - k
                terms.append(read(level, height) * (read(level) * read(top)))
            entries = tape.take(matrix, places[0]) - _sum(terms)
            return jnp.where(jnp.arange(height)[:, None] == 0, 1 / (entries + shift), entries)

        table = np.column_stack([2 * height * (width + np.arange(n)), np.arange(n)])
        columns = tape.run_steps(table, column, self.columns, self.matrix, shift, run=height)
        return dataclasses.replace(self, columns=columns)

    def has_inertia(self, negative: int) -> Array:
        inverses = self.columns[:: 2 * self.matrix.shape[1]][self.band.width :]
        return lane_tools.all_finite(jnp.where(inverses > 0, inverses, jnp.nan)) & (negative == len(self.leaf_inverses))

    def solve(self, rhs: Array) -> Array:
        """The right-hand side may have one leading axis."""
        first, order, axis = len(self.leaf_inverses), self.band.order, rhs.ndim - 2
        on_leaves = self.leaf_inverses * gather(rhs, order[:first], axis)
        found = self._substitute(gather(rhs, order[first:], axis) - self.by_column.times(on_leaves))
        on_leaves -= self.leaf_inverses * self.by_leaf.times(found)
        return gather(jnp.concatenate([on_leaves, found], axis), np.argsort(order), axis)

    def _substitute(self, rhs: Array) -> Array:
        """w_i = R_i·(b_i − Σ_k U_ik·w_k), and then x_k = w_k − R_k·Σ_i U_ik·x_i."""
        width, (n, height, _) = self.band.width, self.matrix.shape

        def forward(unknowns: Array, places: list[Array], entries: Array) -> Array:
            near, read = _reader(unknowns, places[0], 1, n - 1), _reader(entries, places[0], 2 * height, n - 1)
            terms = [read(2 * k * height + width - k) * near(k) for k in range(width)]
            return (read(2 * width * height) * (near(width) - _sum(terms)))[0]

        def backward(unknowns: Array, places: list[Array], entries: Array) -> Array:
            near, read = _reader(unknowns, places[0], 1, n - 1), _reader(entries, places[0], 2 * height, n - 1)
            terms = [read(2 * width * height + k) * near(width + k) for k in range(width, 0, -1)]
            return (near(width) - read(2 * width * height) * _sum(terms))[0]

        unknowns = jnp.pad(rhs.reshape(-1, *rhs.shape[-2:]).swapaxes(0, 1), [(width, width), (0, 0), (0, 0)])
        table, entries = np.column_stack([width + np.arange(n), np.arange(n)]), self.columns
        unknowns = tape.run_steps(table, forward, unknowns, entries)
        unknowns = tape.run_steps(table[::-1], backward, unknowns, entries)
        return unknowns[width:-width].swapaxes(0, 1).reshape(rhs.shape)
