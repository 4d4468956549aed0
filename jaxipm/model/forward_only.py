"""Reverse mode for functions that JAX can differentiate only forwards, such as those with a `while_loop`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxipm.model.program import is_float


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function. Where reverse mode fails on it, its tangent is a product with the forward-mode Jacobian.

    JAX can transpose that product. The Jacobian is made reversible in turn, so that every order works.
    """

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        wrapped = jax.custom_jvp(of_leaves)
        wrapped.defjvp(lambda primals, tangents: _jvp(of_leaves, primals, tangents), symbolic_zeros=True)
        return wrapped(*leaves)

    return call


def _jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_float(t)]
    points, steps = [primals[i] for i in moving], [tangents[i] for i in moving]

    def of_moving(points: list[Array], primals: tuple[Any, ...]) -> Any:
        changed = dict(zip(moving, points))
        return function(*(changed.get(i, primal) for i, primal in enumerate(primals)))

    def floats(points: list[Array], primals: tuple[Any, ...]) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(of_moving(points, primals)) if is_float(leaf)]

    if _has_reverse_mode(floats, points, primals):
        return jax.jvp(lambda points: of_moving(points, primals), (points,), (steps,))
    result, jacobians = reversible(function)(*primals), iter(reversible(jax.jacfwd(floats))(points, primals))

    def tangent(leaf: Array) -> Any:
        if not is_float(leaf):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        parts = (
            jnp.tensordot(block, step.astype(block.dtype), step.ndim) for block, step in zip(next(jacobians), steps)
        )
        return sum((part.astype(leaf.dtype) for part in parts), jnp.zeros_like(leaf))

    return result, jax.tree.map(tangent, result)


def _has_reverse_mode(function: Callable[..., Any], points: list[Array], primals: tuple[Any, ...]) -> bool:
    """It does if no loop of unknown length depends on the points."""

    def pull_back(points: list[Array], primals: tuple[Any, ...]) -> Any:
        result, transpose = jax.vjp(lambda points: function(points, primals), points)
        return transpose(result)

    try:
        jax.eval_shape(pull_back, points, primals)
    except ValueError:
        return False
    return True
