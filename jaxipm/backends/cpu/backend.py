"""The back end for XLA on a CPU. Lanes run one after another here, so rare work is done only for those that need it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backends.cpu import band, each_lane, hints, kernels, on_tape, reductions, tape
from jaxipm.backends.cpu.dense_factors import LaneByLaneCholesky, TapeCholesky
from jaxipm.backends.cpu.taped_levels import TapedLevelAnalysis
from jaxipm.backends.interface import LaneLimits, Reduction, Tuning
from jaxipm.backends.plain import LARGEST_VECTORISED
from jaxipm.backends.rewriters.rewriting import Rewriting
from jaxipm.linalg import ldl
from jaxipm.linalg.cholesky import Cholesky
from jaxipm.linalg.dense import DenseMatrix
from jaxipm.linalg.fronts import Costs
from jaxipm.linalg.sparse import ProductSums

T = TypeVar("T")

CACHE_BYTES = 8 * 2**20
"""One core's share of a typical last-level cache."""
DENSE_LANES = 72
"""More lanes share each kernel launch, but wait longer for one another's backtracks and retries. With a power of two,
the rows that a loop reads would all fall into a few sets of the cache, and evict each other."""
TINY_LANES, TINY_SIZE = 136, 8
"""Problems up to `TINY_SIZE` get more lanes, because launches dominate their time and they rarely backtrack."""
SPARSE_LANES = 16
"""This many lanes are enough to share the cost of reading each index."""
SMALLEST_ON_TAPE, LARGEST_ON_TAPE = 6, 40
"""With enough lanes, a tape is the fastest way to factor a dense matrix whose number of rows is in this range."""
LARGEST_LANES_LAST = 64
"""The tape stays the fastest up to this many rows if LAPACK would need the matrix transposed first."""
LARGEST_TAPE_BYTES = 2**30
"""A sparse tape that takes more bytes to plan does not fit in the cache, and is no faster than levels."""


def _lane_limits(is_sparse: bool, size: int) -> LaneLimits:
    if is_sparse:
        return LaneLimits(SPARSE_LANES, 8 * CACHE_BYTES)
    return LaneLimits(TINY_LANES if size <= TINY_SIZE else DENSE_LANES, CACHE_BYTES)


class Cpu(Rewriting):
    shares_matrices = True

    def reduce(self, values: Array, how: Reduction, kept_axes: int) -> Array:
        return reductions.reduce(values, how, kept_axes)

    def sum_along(self, values: Array, axis: int) -> Array:
        return reductions.sum_along(values, axis)

    def sum_of_products(self, products: ProductSums, vector: Array) -> Array:
        return reductions.sum_of_products(products, vector)

    def keep(self, values: Array) -> Array:
        return hints.computed_once(values)

    def short_loop(self, count: int, body: Callable[[Any, T], T], first: T) -> T:
        """If the loop were unrolled, XLA would fuse its steps, and each would compute all the earlier ones again."""
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first)

    def in_each(self, mask: Array, compute: Callable[..., T], operands: tuple[Any, ...], otherwise: T) -> T:
        if len(mask) == 1:
            return super().in_each(mask, compute, operands, otherwise)
        return each_lane.in_each(mask, jax.vmap(compute, out_axes=-1), operands, otherwise)

    def fill_lanes(self, state: T, empty: Array, pool: T, first: Array, end: Array) -> tuple[T, Array]:
        return each_lane.fill_lanes(state, empty, pool, first, end)

    def store_rows(self, table: Array, tree: Any, rows: Array, mask: Array) -> Array:
        return each_lane.store_rows(table, tree, rows, mask)

    def dense_workspace(self, matrix: DenseMatrix) -> Cholesky:
        n, _, lane_count = matrix.lanes_last.shape
        largest = LARGEST_LANES_LAST if matrix.small else LARGEST_ON_TAPE
        if lane_count >= tape.VECTOR_LANES and SMALLEST_ON_TAPE <= n <= largest:
            return TapeCholesky.workspace(matrix)
        if lane_count > 1 and n > LARGEST_VECTORISED:
            return LaneByLaneCholesky.workspace(matrix)
        return super().dense_workspace(matrix)

    def sparse_analyses(self, orders: ldl.Orders, lane_count: int) -> list[ldl.Analysis]:
        costs, leaves = self.tuning.front_costs(lane_count), orders.leaves
        by_levels = [TapedLevelAnalysis.of(symbolic, leaves, orders.definite, costs) for symbolic in orders.short]
        tapes = [on_tape.TapeAnalysis(symbolic, leaves, lane_count) for symbolic in orders.low_fill]
        banded = orders.banded(band.WIDEST) if lane_count == 1 and orders.definite else []
        return [
            *by_levels,
            *(one for one in tapes if one.table_bytes <= LARGEST_TAPE_BYTES),
            *(band.BandAnalysis(symbolic, leaves, lane_count) for symbolic in banded),
        ]

    def optimised(self, function: Callable[..., T], *arguments: Any, lane_count: int, size: int) -> T:
        # XLA sets up a buffer for each operation of a merged loop, in every call of the program. That takes about half
        # a millisecond, which can be most of a small single solve. A batch pays it, to compile sooner.
        merges = lane_count > 1 or size > kernels.LAUNCH_BOUND
        return kernels.in_few_kernels(function, *arguments, entries=lane_count * size, merges=merges)

    def compiler_options(self) -> dict[str, Any]:
        return hints.accepted_options()


BACKEND = Cpu(
    Tuning(
        device="cpu",
        lane_limits=_lane_limits,
        front_costs=lambda count: Costs(call=2500 / count, entry=1.0, product=0.1, library=2500, compile_weight=10),
        fewest_sparse_lifted=16,
        fused_size=3.2,  # A library call also ends a stretch of `kernels`.
    )
)
