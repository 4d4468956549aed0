"""The derivatives of one problem's functions, in the user's units.

∇f and the Jacobian cannot be had as by-products of the Hessian-vector products. In those, the value of a function with
a custom rule is differentiated as it is written, and not by the rule.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import rows_have_forward_mode
from jaxipm.model.sparsity.compressed import expand, hessian_products, jacobian_products

MOST_STORED_SEEDS = 1000
"""Up to this many variables, the identity matrix of seeds is a compiled-in constant. The compiler copies constants many
times, so a larger one would double a dense problem's memory."""


@dataclasses.dataclass(frozen=True)
class WithShare:
    """A function of `(flat, x, parameters, *others)` that takes the "share" of the `Parameters` after those."""

    function: Callable[..., Any]

    def __call__(self, flat: FlatProblem, x: Array, parameters: Parameters, *others: Any) -> Any:
        return self.function(flat, x, {**parameters, "share": [others[-1]]}, *others[:-1])


def lagrangian_gradient(flat: FlatProblem, x: Array, parameters: Parameters, weight: Any, y: Array) -> Array:
    """The gradient of weight·f − yᵀc."""
    return jax.grad(lambda x: flat.lagrangian(x, parameters, weight, y)[0])(x)


def hessian_times(flat: FlatProblem, x: Array, parameters: Parameters, weight: Array, y: Array, vector: Array) -> Array:
    return jax.jvp(lambda x: lagrangian_gradient(flat, x, parameters, weight, y), (x,), (vector,))[1]


def objective_gradient(flat: FlatProblem, x: Array, parameters: Parameters) -> Array:
    return jax.grad(flat.objective)(x, parameters)


def jacobian(flat: FlatProblem, x: Array, parameters: Parameters) -> Array:
    """The Jacobian of the rows. If it is stored sparse, the result is the products of its colouring instead."""
    if flat.sparsity is not None:
        products = jacobian_products(flat, flat.sparsity.jacobian, x, parameters)
        return products if flat.is_sparse else expand(flat.sparsity.jacobian, products)
    forward = flat.row_count > len(x) and not flat.has_refs and rows_have_forward_mode(flat)
    return (jax.jacfwd if forward else jax.jacrev)(flat.rows)(x, parameters)


def first_order(flat: FlatProblem, x: Array, parameters: Parameters) -> tuple[Array, Array]:
    return objective_gradient(flat, x, parameters), jacobian(flat, x, parameters)


def second_products(flat: FlatProblem, x: Array, parameters: Parameters, weight: Any, y: Any) -> tuple[Array, Array]:
    """The Lagrangian's gradient and Hessian. A Hessian that is stored sparse comes as the products of its colouring."""
    if flat.sparsity is not None:
        gradient, products = hessian_products(flat, flat.sparsity.hessian, x, parameters, weight, y)
        return gradient, products if flat.is_sparse else expand(flat.sparsity.hessian, products)

    def along(seed: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda x: lagrangian_gradient(flat, x, parameters, weight, y), (x,), (seed,))

    seeds = (np if len(x) <= MOST_STORED_SEEDS else jnp).eye(len(x), dtype=x.dtype)
    # `vmap` batches everything that passes through a ref, so the gradient cannot have `out_axes=None`.
    gradients, hessian = jax.vmap(along)(seeds)
    return gradients[0], hessian


def objective_hessian(flat: FlatProblem, x: Array, parameters: Parameters) -> Array:
    return second_products(flat, x, parameters, np.ones((), x.dtype), np.zeros(flat.row_count, x.dtype))[1]


def second_order(flat: FlatProblem, x: Array, parameters: Parameters, weight: Any, y: Array) -> tuple[Array, ...]:
    """∇f, the Jacobian, and the Lagrangian's gradient and Hessian."""
    gradient, of_rows = first_order(flat, x, parameters)
    of_lagrangian, hessian = second_products(flat, x, parameters, weight, y)
    if "share" in parameters:  # `FlatProblem.lagrangian` then has only that share of ∇f.
        of_lagrangian += (1 - parameters["share"][0]) * weight * gradient
    return gradient, of_rows, of_lagrangian, hessian
