"""Dense derivatives of one problem's functions, in the user's units."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import rows_have_forward_mode
from jaxipm.model.sparsity.compressed import expand, hessian_products, jacobian_products


def first_order(flat: FlatProblem, x: Array, parameters: Parameters) -> tuple[Array, Array]:
    """∇f and the Jacobian of the rows."""
    gradient = jax.grad(flat.objective)(x, parameters)
    if flat.sparsity is not None:
        return gradient, expand(flat.sparsity.jacobian, jacobian_products(flat, flat.sparsity.jacobian, x, parameters))
    forward = flat.row_count > len(x) and not flat.has_refs and rows_have_forward_mode(flat)
    return gradient, (jax.jacfwd if forward else jax.jacrev)(flat.rows)(x, parameters)


def second_order(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array | float, y: Array
) -> tuple[Array, Array, Array, Array]:
    """∇f, the Jacobian, and the gradient and Hessian of weight·f − yᵀc.

    The first two cannot be read off the Hessian's products: there a custom rule's value is differentiated as it is
    written, and not by the rule.
    """
    if flat.sparsity is not None:
        of_lagrangian, products = hessian_products(flat, flat.sparsity.hessian, x, parameters, weight, y)
        return *first_order(flat, x, parameters), of_lagrangian, expand(flat.sparsity.hessian, products)

    def along(seed: ArrayLike) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y)[0]), (x,), (seed,))

    # Under `vmap` all that passes through a ref is mapped, so the gradient cannot be asked for unmapped.
    gradients, hessian = jax.vmap(along)(np.eye(len(x), dtype=x.dtype))
    return *first_order(flat, x, parameters), gradients[0], hessian
