"""Which derivatives the user's functions have."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters


def _primitive_names(program: Any) -> Iterator[str]:
    for equation in program.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _primitive_names(inner)


def has_custom_vjp(flat: FlatProblem) -> bool:
    """Whether forward mode is closed to the functions themselves. It may still work on their gradients."""
    return any(
        "custom_vjp" in name for program in flat.programs.values() for name in _primitive_names(program)
    )


def require_second_derivatives(flat: FlatProblem, parameters: Parameters, advice: str) -> None:
    if not any(
        "custom_vjp" in name or "callback" in name
        for program in flat.programs.values()
        for name in _primitive_names(program)
    ):
        return

    def curvature(x: Array, parameters: Parameters) -> Any:
        gradient = jax.value_and_grad(
            lambda x: flat.objective(x, parameters) + jnp.sum(flat.rows(x, parameters))
        )
        return jax.jvp(gradient, (x,), (x,))

    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype), parameters
    )
    try:
        jax.jit(curvature).lower(jax.ShapeDtypeStruct((flat.x.size,), flat.dtype), shapes)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"JAX cannot take second derivatives of the problem's functions (a custom_vjp or a callback). {advice}"
        ) from error
