"""The reference back end: plain JAX, with no hint and no rewrite. The others override what they can do better."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import Bundle
from jaxipm.backends.interface import Reduction, Tuning
from jaxipm.linalg import ldl
from jaxipm.linalg.cholesky import Cholesky, LibraryCholesky, VectorisedCholesky
from jaxipm.linalg.dense import DenseMatrix
from jaxipm.linalg.levels import LevelAnalysis
from jaxipm.linalg.sparse import ProductSums
from jaxipm.model.flat import FlatProblem

T = TypeVar("T")

LARGEST_VECTORISED = 8
"""Up to this many rows, elimination across the lanes beats a library call for each lane."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plain:
    """`interface.Backend` documents the methods."""

    tuning: Tuning
    shares_matrices = False
    analysis = LevelAnalysis

    def as_plain(self) -> "Plain":
        return Plain(self.tuning)

    def reduce(self, values: Array, how: Reduction, kept_axes: int) -> Array:
        axes = tuple(range(values.ndim - kept_axes))
        if how == "max":
            return lax.max(lax.reduce_max(values, axes), np.zeros((), values.dtype))
        return lax.reduce_sum(values, axes) if how == "sum" else lax.reduce_or(values, axes)

    def sum_along(self, values: Array, axis: int) -> Array:
        return lax.reduce_sum(values, (axis,))

    def sum_of_products(self, products: ProductSums, vector: Array) -> Array:
        return products.gathered(vector)

    def joined(self, first: Array, second: Array) -> Array:
        return jnp.concatenate([first, second], -2)

    def keep(self, values: Array) -> Array:
        return values

    def branch(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        return lanes.when_any(mask, compute, otherwise)

    def either(self, mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
        return lax.cond(lanes.any_lane(mask), general, special)

    def with_fast_path(self, full: Callable[[], T], fast: Callable[[], tuple[T, Array]]) -> T:
        return full()

    def short_loop(self, count: int, body: Callable[[Any, T], T], first: T) -> T:
        for index in range(count):
            first = body(index, first)
        return first

    def until_done(
        self,
        attempt: Callable[[T], tuple[T, Any]],
        prepare: Callable[[T, Any], T],
        pending: Callable[[T], Array],
        first: T,
    ) -> T:
        return lax.while_loop(lambda last: lanes.any_lane(pending(last)), lambda last: prepare(*attempt(last)), first)

    def rarely(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        return lax.cond(lanes.any_lane(mask), compute, lambda: otherwise)

    def in_each(self, mask: Array, compute: Callable[..., T], operands: tuple[Any, ...], otherwise: T) -> T:
        return lanes.when_any(mask, lambda: jax.vmap(compute, out_axes=-1)(*operands), otherwise)

    def fill_lanes(self, state: T, empty: Array, pool: T, first: Array, end: Array) -> tuple[T, Array]:
        source = first + jnp.cumsum(empty, dtype=jnp.int32) - 1
        arrivals = jax.tree.map(lambda leaf: leaf.at[..., source].get(mode="clip"), pool)
        return lanes.select(empty & (source < end), arrivals, state), jnp.minimum(source[-1] + 1, end)

    def store_rows(self, table: Array, tree: Any, rows: Array, mask: Array) -> Array:
        return table.at[jnp.where(mask, rows, len(table))].set(Bundle.of(tree, table.dtype).rows.T, mode="drop")

    def dense_workspace(self, matrix: DenseMatrix) -> Cholesky:
        if len(matrix.lanes_last) <= LARGEST_VECTORISED:
            return VectorisedCholesky(matrix.lanes_last)
        return LibraryCholesky(matrix.lanes_first)

    def sparse_analyses(self, orders: ldl.Orders, lane_count: int) -> list[ldl.Analysis]:
        costs = self.tuning.front_costs(lane_count)
        return [self.analysis.of(symbolic, orders.leaves, orders.definite, costs) for symbolic in orders.short]

    def map_model(self, function: Callable[..., Any], flat: FlatProblem, axes: Any, *arguments: Any) -> Any:
        # `vmap` writes an array to a ref without lining up their lane axes, and asks a callback for a `vmap_method`.
        alone = arguments[0].shape[-1] == 1
        if flat.has_refs or (alone and any(program.uses("callback") for program in flat.programs.values())):
            return lane_by_lane(function, axes, *arguments)
        return self._vectorised(function, flat, axes, *arguments)

    def _vectorised(self, function: Callable[..., Any], flat: FlatProblem, axes: Any, *arguments: Any) -> Any:
        return jax.vmap(function, axes, -1)(*arguments)

    def optimised(self, function: Callable[..., T], *arguments: Any, lane_count: int, size: int) -> T:
        return function(*arguments)

    def compiler_options(self) -> dict[str, Any]:
        return {}


def lane_by_lane(function: Callable[..., Any], axes: Any, *arguments: Any) -> Any:
    """`jax.vmap(function, axes, out_axes=-1)(*arguments)` as a loop. The first argument has its lane axis last."""

    def in_lane(pick: Callable[[Array, int], Array]) -> Any:
        def picked(axis: int | None, tree: Any) -> Any:
            return tree if axis is None else jax.tree.map(lambda leaf: pick(leaf, axis % leaf.ndim), tree)

        return function(*jax.tree.map(picked, tuple(axes), arguments, is_leaf=lambda axis: axis is None))

    def one(lane: Array) -> Any:
        # Without the barrier XLA may write into a lane's slice while it still reads from it.
        return in_lane(lambda leaf, axis: lax.optimization_barrier(lax.dynamic_index_in_dim(leaf, lane, axis, False)))

    if (count := arguments[0].shape[-1]) == 1:
        return jax.tree.map(lambda leaf: leaf[..., None], in_lane(jnp.squeeze))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), lax.map(one, jnp.arange(count)))
