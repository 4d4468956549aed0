"""Which derivatives the user's functions have."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters


def has_custom_vjp(flat: FlatProblem) -> bool:
    """Whether forward mode is closed to the functions themselves. It may still work on their gradients."""
    return flat.uses("custom_vjp")


def can_saturate(flat: FlatProblem) -> bool:
    """Whether a row can be constant over a wide region without being constant everywhere."""
    words = "exp", "tanh", "logistic", "erf", "atan", "max", "min", "clamp", "select", "cond", "callback"
    return any(flat.programs[name].uses(*words) for name in ("eq", "ineq"))


def require_hessian(flat: FlatProblem, mode: str) -> None:
    if mode in ("exact", "hvp"):
        advice = "Use hessian='bfgs', 'sr1', 'lbfgs' or 'finite-difference', which need only gradients."
        require_second_derivatives(flat, advice)


def require_second_derivatives(flat: FlatProblem, advice: str) -> None:
    if not (has_custom_vjp(flat) or flat.uses("callback")):
        return

    def curvature(x: Array, parameters: Parameters) -> Any:
        gradient = jax.value_and_grad(lambda x: flat.objective(x, parameters) + jnp.sum(flat.rows(x, parameters)))
        return jax.jvp(gradient, (x,), (x,))

    try:
        jax.jit(curvature).lower(jax.ShapeDtypeStruct((flat.x.size,), flat.dtype), flat.parameter_shapes())
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"JAX cannot take second derivatives of the problem's functions (a custom_vjp or a callback). {advice}"
        ) from error
