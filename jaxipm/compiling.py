"""`jax.jit`, with a quicker code generator where the installed XLA has one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxipm import lanes

QUICK_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""Halves the first call on a CPU with JAX 0.10. Nothing else depends on it, and later versions do not have it."""


@functools.cache
def quick_options() -> dict[str, Any]:
    """`QUICK_COMPILE` if the compiler takes it, and otherwise nothing."""
    if not lanes.on_cpu():
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(QUICK_COMPILE)
    except jax.errors.JaxRuntimeError:
        return {}
    return QUICK_COMPILE


def _outside_transformations() -> bool:
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current == get_opaque_trace_state())


def compiled(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        usual = jax.jit(function, static_argnames=static_argnames)
        quick = jax.jit(function, static_argnames=static_argnames, compiler_options=QUICK_COMPILE)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            # Only the outermost jit may set compiler options.
            return (quick if _outside_transformations() and quick_options() else usual)(*args)

        return call

    return decorate
