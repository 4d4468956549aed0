"""One problem's derivatives as the products that a colouring asks for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.subset import gather_or_zero
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.program import is_float
from jaxipm.model.sparsity.colouring import Colouring


class Sparsity(NamedTuple):
    jacobian: Colouring
    hessian: Colouring | None
    """None if the Hessian is never formed."""
    stored_sparse: bool
    """If not, the few products still save time, and are expanded into dense matrices."""


def expand(colouring: Colouring, products: Array) -> Array:
    """The dense matrix that the products stand for."""
    table = np.full(colouring.pattern.shape, -1)
    table[colouring.pattern.rows, colouring.pattern.columns] = colouring.places
    return gather_or_zero(products, table)


def _seeds(colouring: Colouring, like: Array) -> Array:
    return (jnp.asarray(colouring.colours) == jnp.arange(colouring.count)[:, None]).astype(like.dtype)


def _along_each(linear: Callable[[Array], Any], seeds: Array) -> Array:
    def shared(leaf: Any) -> Any:
        return lanes.kept_apart(leaf) if isinstance(leaf, jax.core.Tracer) and is_float(leaf) else leaf

    linear = jax.tree.map(shared, linear)
    return jax.tree.leaves(jax.vmap(linear)(seeds))[0]


def jacobian_products(flat: FlatProblem, colouring: Colouring, x: Array, parameters: Parameters) -> Array:
    rows, parts = functools.partial(flat.rows, parameters=parameters), []
    if colouring.count:
        parts.append(_along_each(jax.linearize(rows, x)[1], _seeds(colouring, x)))
    if len(colouring.whole_rows):
        seeds = jax.nn.one_hot(colouring.whole_rows, flat.row_count, dtype=x.dtype)
        parts.append(_along_each(jax.vjp(rows, x)[1], seeds))
    return jnp.concatenate([*map(jnp.ravel, parts), jnp.zeros(0, x.dtype)])


def hessian_products(
    flat: FlatProblem, colouring: Colouring, x: Array, parameters: Parameters, weight: Array | float, y: Array
) -> tuple[Array, Array]:
    """The Lagrangian's gradient, which comes with them, and the products."""
    gradient, times = jax.linearize(jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y)[0]), x)
    return gradient, _along_each(times, _seeds(colouring, x)).ravel()
