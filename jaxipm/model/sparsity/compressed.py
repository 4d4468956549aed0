"""One problem's derivatives as the products that a colouring asks for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.linalg.sparse import gather
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.sparsity.colouring import Colouring


class Sparsity(NamedTuple):
    jacobian: Colouring
    hessian: Colouring | None
    """None if the Hessian is never formed."""
    stored_sparse: bool
    """If not, the few products still save time, and are expanded into dense matrices."""


def expand(colouring: Colouring, products: Array) -> Array:
    """The dense matrix that the products stand for."""
    table = np.full(colouring.pattern.shape, len(products) - 1)
    table[colouring.pattern.rows, colouring.pattern.columns] = colouring.places
    return gather(products, table)


def _seeds(colouring: Colouring, like: Array) -> Array:
    return (jnp.asarray(colouring.colours) == jnp.arange(colouring.count)[:, None]).astype(like.dtype)


def jacobian_products(flat: FlatProblem, colouring: Colouring, x: Array, parameters: Parameters) -> Array:
    def rows(x: Array) -> Array:
        return flat.rows(x, parameters)

    parts = []
    if colouring.count:
        parts.append(jax.vmap(lambda seed: jax.jvp(rows, (x,), (seed,))[1])(_seeds(colouring, x)))
    if len(colouring.whole_rows):
        seeds = jax.nn.one_hot(colouring.whole_rows, flat.row_count, dtype=x.dtype)
        parts.append(jax.vmap(jax.vjp(rows, x)[1])(seeds)[0])
    return jnp.concatenate([*map(jnp.ravel, parts), jnp.zeros(1, x.dtype)])


def hessian_products(
    flat: FlatProblem, colouring: Colouring, x: Array, parameters: Parameters, weight: Array | float, y: Array
) -> Array:
    gradient = jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y)[0])
    products = jax.vmap(lambda seed: jax.jvp(gradient, (x,), (seed,))[1])(_seeds(colouring, x))
    return jnp.append(products, jnp.zeros(1, x.dtype))
