"""Dense derivatives of one problem's functions, in the user's units."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import has_custom_vjp
from jaxipm.model.sparsity.compressed import expand, hessian_products, jacobian_products

FEW_VARIABLES = 8
"""Up to here, a separate reverse pass costs more in launches than it saves in arithmetic."""


def first_order(flat: FlatProblem, x: Array, parameters: Parameters) -> tuple[Array, Array]:
    """∇f and the Jacobian of the rows."""
    gradient = jax.grad(flat.objective)(x, parameters)
    if flat.sparsity is not None:
        return gradient, expand(flat.sparsity.jacobian, jacobian_products(flat, flat.sparsity.jacobian, x, parameters))
    forward = flat.row_count > len(x) and not has_custom_vjp(flat)
    return gradient, (jax.jacfwd if forward else jax.jacrev)(flat.rows)(x, parameters)


def second_order(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array | float, y: Array
) -> tuple[Array, Array, Array, Array]:
    """∇f, the Jacobian, and the gradient and Hessian of weight·f − yᵀc, from one joint linearisation."""

    if flat.sparsity is not None:
        of_jacobian, of_hessian, _ = flat.sparsity
        of_lagrangian, products = hessian_products(flat, of_hessian, x, parameters, weight, y)
        return (
            jax.grad(flat.objective)(x, parameters),
            expand(of_jacobian, jacobian_products(flat, of_jacobian, x, parameters)),
            of_lagrangian,
            expand(of_hessian, products),
        )

    def along(seed: Any) -> Any:
        first = jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y), has_aux=True)
        (of_lagrangian, _), (hessian, (gradient, jacobian)) = jax.jvp(first, (x,), (seed,))
        return of_lagrangian, (gradient, jacobian, hessian)

    seeds = np.eye(len(x), dtype=x.dtype)
    of_lagrangian, (gradient, jacobian, hessian) = jax.vmap(along, out_axes=(None, 0))(seeds)
    # The forward slopes come with the Hessian, but reverse mode is cheaper still for a few long rows.
    if len(x) > FEW_VARIABLES:
        gradient = jax.grad(flat.objective)(x, parameters)
        if 4 * flat.row_count <= len(x):
            return gradient, jax.jacrev(flat.rows)(x, parameters), of_lagrangian, hessian
    return gradient, jacobian.T, of_lagrangian, hessian
