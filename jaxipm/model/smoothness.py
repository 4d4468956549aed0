"""Which derivatives the user's functions have."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, and of those nested in it."""
    for equation in program.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def _uses(flat: FlatProblem, word: str) -> bool:
    return any(word in equation.primitive.name for program in flat.programs.values() for equation in equations(program))


def has_custom_vjp(flat: FlatProblem) -> bool:
    """Whether forward mode is closed to the functions themselves. It may still work on their gradients."""
    return _uses(flat, "custom_vjp")


def require_second_derivatives(flat: FlatProblem, parameters: Parameters, advice: str) -> None:
    if not (has_custom_vjp(flat) or _uses(flat, "callback")):
        return

    def curvature(x: Array, parameters: Parameters) -> Any:
        gradient = jax.value_and_grad(lambda x: flat.objective(x, parameters) + jnp.sum(flat.rows(x, parameters)))
        return jax.jvp(gradient, (x,), (x,))

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype), parameters)
    try:
        jax.jit(curvature).lower(jax.ShapeDtypeStruct((flat.x.size,), flat.dtype), shapes)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"JAX cannot take second derivatives of the problem's functions (a custom_vjp or a callback). {advice}"
        ) from error
