"""A function on lanes as a function of one member, which `vmap` runs a block of lanes at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def merge_axes(tree: Any, mapped: Any, batched: Any, outer: int, inner: int) -> Any:
    """Fold the axis that a `vmap` has added, in the leaves of `mapped`, into the batch axis of those of `batched`."""

    def merge(leaf: Array, has_outer: bool, has_inner: bool) -> Array:
        if not (has_outer or has_inner):
            return leaf
        leaf = leaf if has_outer else leaf[None]
        leaf = leaf if has_inner else leaf[:, None]
        return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:])).reshape(outer * inner, *leaf.shape[2:])

    return jax.tree.map(merge, tree, mapped, batched)


def in_blocks(function: Callable[[Any, Any, int], Any], lanes: Callable[[int], int], operands: Any) -> Any:
    """`function(operands, batched, count)` takes operands whose `batched` leaves have `count` members first, and
    gives results with them last. Its working memory goes by `lanes(members)`, under any nesting of `vmap`.
    """

    def for_batch(batched: Any, size: int) -> Callable[[Any], Any]:
        @jax.custom_batching.custom_vmap
        def run(operands: Any) -> Any:
            count = lanes(size)

            def block(first: Array) -> Any:
                members = first + jnp.arange(count)
                chosen = jax.tree.map(lambda a, has: a.at[members].get(mode="clip") if has else a, operands, batched)
                return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), function(chosen, batched, count))

            results = lax.map(block, jnp.arange(0, size, count))
            return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * count, *leaf.shape[2:])[:size], results)

        @run.def_vmap
        def run_mapped(outer: int, mapped: list[Any], operands: Any) -> tuple[Any, Any]:
            either = jax.tree.map(lambda a, b: a or b, mapped[0], batched)
            results = for_batch(either, outer * size)(merge_axes(operands, mapped[0], batched, outer, size))
            results = jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), results)
            return results, jax.tree.map(lambda _: True, results)

        return run

    return jax.tree.map(lambda leaf: leaf[0], for_batch(jax.tree.map(lambda _: False, operands), 1)(operands))
