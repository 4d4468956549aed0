"""Which derivatives the user's functions have. JAX is asked, since no list of primitives could tell."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm.arrays.precision import solver_settings
from jaxipm.model.flat import FUNCTIONS, FlatProblem
from jaxipm.model.program import Program
from jaxipm.model.reverse_only import forward_mode_error
from jaxipm.options import Options
from jaxipm.unstable import eval_context

LARGEST_BFGS = 500
"""Dense BFGS is chosen for up to this many variables, and L-BFGS for more."""


def _error(flat: FlatProblem, name: str, order: int) -> Exception | None:
    """What `jacfwd` raises on a function, or for order 2 on its gradient."""
    program = flat.programs[name]
    if program.is_ordinary:
        return None
    known = flat.cache.get(_errors, program)
    if order not in known:

        def total(x: jax.Array, parameters: Any) -> jax.Array:
            return jnp.sum(flat.eq.ravel(flat.call(name, x, parameters), flat.dtype))

        function: Callable[..., Any] = total if order == 1 else jax.grad(total)
        with eval_context(), solver_settings():
            x = jax.ShapeDtypeStruct((flat.x.size,), flat.dtype)
            known[order] = forward_mode_error(function, x, flat.parameter_shapes())
    return known[order]


def _errors(program: Program) -> dict[int, Exception | None]:
    """A new dictionary, which the cache keeps, for one program's errors by order of derivative."""
    return {}


def has_forward_mode(flat: FlatProblem, name: str) -> bool:
    return not _error(flat, name, 1)


def rows_have_forward_mode(flat: FlatProblem) -> bool:
    """A `custom_vjp` rules out forward mode on the rows themselves, though it may still work on their gradients."""
    return has_forward_mode(flat, "eq") and has_forward_mode(flat, "ineq")


def quasi_newton_for(variables: int) -> str:
    return "bfgs" if variables <= LARGEST_BFGS else "lbfgs"


def with_hessian_mode(flat: FlatProblem, options: Options) -> Options:
    """The options with a mode in place of "auto". Raises if the one asked for cannot work."""
    if options.hessian in ("exact", "hvp"):
        advice = "Leave hessian unset, or use hessian='bfgs', 'sr1', 'lbfgs' or 'finite-difference'."
        require_second_derivatives(flat, advice)
    if options.hessian != "auto":
        return options
    smooth = not any(_error(flat, name, 2) for name in FUNCTIONS)
    return _with_mode(options, "exact" if smooth else quasi_newton_for(flat.x.size))


@functools.lru_cache(maxsize=64)
def _with_mode(options: Options, mode: str) -> Options:
    return dataclasses.replace(options, hessian=mode)


def require_second_derivatives(flat: FlatProblem, advice: str) -> None:
    for name in FUNCTIONS:
        if error := _error(flat, name, 2):
            raise TypeError(
                f"JAX cannot take second derivatives of {name} (a custom_vjp or a callback, most often). {advice}"
            ) from error
