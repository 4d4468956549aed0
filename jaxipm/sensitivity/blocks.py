"""A function on lanes as a function of one member, which `vmap` runs a block of lanes at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.backends import selection
from jaxipm.unstable import custom_vmap, in_present_x64


def _both_axes(leaf: Array, has_outer: bool, has_inner: bool, outer: int, inner: int) -> Array:
    leaf = leaf if has_outer else leaf[None]
    leaf = leaf if has_inner else leaf[:, None]
    return jnp.broadcast_to(leaf, (outer, inner, *leaf.shape[2:]))


def merge_axes(tree: Any, mapped: Any, batched: Any, outer: int, inner: int) -> Any:
    """Fold the axis that a `vmap` has added, in the leaves of `mapped`, into the batch axis of those of `batched`."""

    def merge(leaf: Array, has_outer: bool, has_inner: bool) -> Array:
        if not (has_outer or has_inner):
            return leaf
        leaf = _both_axes(leaf, has_outer, has_inner, outer, inner)
        return leaf.reshape(outer * inner, *leaf.shape[2:])

    return jax.tree.map(merge, tree, mapped, batched)


class Blocks(NamedTuple):
    lanes: Callable[[int], int]
    """This gives the number of lanes for a number of members."""
    target: str
    array_size: int
    """The number of entries in a typical array of one member."""
    has_effects: bool = False
    """Whether the user's functions have any. They must then be traced at once, for JAX to see them."""


def in_blocks(
    function: Callable[[Any, Any, int], Any], blocks: Blocks, operands: Any, shapes: Any, last_is_rhs: bool = False
) -> Any:
    """`function(operands, batched, count)` takes `batched` leaves with a leading axis of `count` members, and returns
    results with that axis last. Its working memory depends only on the number of lanes, under any nesting of `vmap`.

    `shapes` are those of one member's results. With them the function need not be traced until it is compiled, and
    so never for the smaller batches that each `vmap` replaces.

    If the last operand is a right-hand side, a `vmap` over that alone maps the function, and so shares its other work.
    """

    def joined(parts: Any) -> Any:
        return (*parts[0], parts[1]) if last_is_rhs else parts[0]

    parts = (operands[:-1], operands[-1]) if last_is_rhs else (operands, ())
    shared = jax.tree.map(lambda _: False, parts)

    def of_parts(given: Any, batched: Any, count: int) -> Any:
        return function(joined(given), joined(batched), count)

    run = _for_batch(of_parts, blocks, shapes, shared, 1)
    return jax.tree.map(lambda leaf: leaf[0], run(parts))


def _for_batch(function: Callable[[Any, Any, int], Any], blocks: Blocks, shapes: Any, batched: Any, size: int) -> Any:
    def loop(operands: Any) -> Any:
        count = max(min(blocks.lanes(size), size), 1)

        def block(chosen: Any) -> Any:
            results = selection.backend().optimised(
                lambda chosen: function(chosen, batched, count), chosen, lane_count=count, size=blocks.array_size
            )
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

        def block_from(first: Array) -> Any:
            members = first + jnp.arange(count)
            return block(jax.tree.map(lambda a, has: a.at[members].get(mode="clip") if has else a, operands, batched))

        if count == size:
            return block(operands)
        results = lax.map(block_from, jnp.arange(0, size, count))
        return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * count, *leaf.shape[2:])[:size], results)

    def in_columns(operands: Any, batched: Any, count: int) -> Any:
        with selection.plainly(True):
            return jax.vmap(lambda rhs: function((operands[0], rhs), batched, count), 1)(operands[1])

    @custom_vmap
    def run(operands: Any) -> Any:
        whole = functools.partial(selection.follow_target, blocks.target, loop)
        if blocks.has_effects:
            return whole(operands)
        return selection.deferred(whole, _with_axis(size, shapes), operands)

    @run.def_vmap
    @in_present_x64
    def run_mapped(outer: int, mapped: list[Any], operands: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(mapped[0][0])):
            either = jax.tree.map(lambda a, b: a or b, mapped[0], batched)
            merged = merge_axes(operands, mapped[0], batched, outer, size)
            results = _for_batch(function, blocks, shapes, either, outer * size)(merged)
            results = jax.tree.map(lambda leaf: leaf.reshape(outer, size, *leaf.shape[1:]), results)
        else:
            with_both = functools.partial(_both_axes, outer=outer, inner=size)
            rhs = jax.tree.map(with_both, operands[1], mapped[0][1], batched[1])
            either = batched[0], jax.tree.map(lambda _: True, rhs)
            run_columns = _for_batch(in_columns, blocks, _with_axis(outer, shapes), either, size)
            results = _swapped(run_columns((operands[0], _swapped(rhs))))
        return results, jax.tree.map(lambda _: True, results)

    return run


def _with_axis(length: int, shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape), leaf.dtype), shapes)


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)
