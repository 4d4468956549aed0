"""Dense derivatives of one problem's functions, in the user's units."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import has_custom_vjp

FEW_VARIABLES = 8
"""Up to here, a separate reverse pass costs more in launches than it saves in arithmetic."""


def first_order(flat: FlatProblem, x: Array, parameters: Parameters) -> tuple[Array, Array]:
    """∇f and the Jacobian of the rows."""
    gradient, colouring = jax.grad(flat.objective)(x, parameters), flat.colouring
    if colouring is not None:
        products = jax.vmap(lambda seed: jax.jvp(lambda x: flat.rows(x, parameters), (x,), (seed,))[1])(colouring.seeds)
        return gradient, colouring.expand(products, colouring.jacobian)
    forward = flat.row_count > len(x) and not has_custom_vjp(flat)
    return gradient, (jax.jacfwd if forward else jax.jacrev)(flat.rows)(x, parameters)


def second_order(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array | float, y: Array
) -> tuple[Array, Array, Array, Array]:
    """∇f, the Jacobian, and the gradient and Hessian of weight·f − yᵀc, from one joint linearisation."""

    def along(seed: Array) -> Any:
        first = jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y), has_aux=True)
        (of_lagrangian, _), (hessian, (gradient, jacobian)) = jax.jvp(first, (x,), (seed,))
        return of_lagrangian, (gradient, jacobian, hessian)

    colouring = flat.colouring
    seeds = jnp.eye(len(x), dtype=x.dtype) if colouring is None else colouring.seeds
    of_lagrangian, (gradient, jacobian, hessian) = jax.vmap(along, out_axes=(None, 0))(seeds)
    if colouring is not None:
        jacobian, hessian = (
            colouring.expand(jacobian, colouring.jacobian),
            colouring.expand(hessian, colouring.hessian),
        )
        return jax.grad(flat.objective)(x, parameters), jacobian, of_lagrangian, hessian
    # The forward slopes come with the Hessian, but reverse mode is cheaper still for a few long rows.
    if len(x) > FEW_VARIABLES:
        gradient = jax.grad(flat.objective)(x, parameters)
        if 4 * flat.row_count <= len(x):
            return gradient, jax.jacrev(flat.rows)(x, parameters), of_lagrangian, hessian
    return gradient, jacobian.T, of_lagrangian, hessian
