"""Which back end a trace is for. The runtime says which, and all other code calls `backend()`.

A *target* is a kind of device: "cpu", or "gpu" for any accelerator.
"""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxipm.backends.interface import Backend
from jaxipm.unstable import ShapedArray, define_lowering, in_recorded_x64, jaxpr_as_fun, primitive, trace_setting

T = TypeVar("T")

PLAIN = os.environ.get("JAXIPM_PLAIN", "0") not in ("", "0")
"""The switch that turns off every hint to XLA and every rewrite."""
MODULES = dict(numpy="numpy.backend", cpu="cpu.backend", gpu="accelerator")

for_numpy = trace_setting(False)
"""Whether the trace will be run by NumPy."""
calls_out = trace_setting(False)
"""Whether only NumPy will ever run the trace, untransformed, so that it may call Python."""
plainly = trace_setting(False)
"""Whether the trace must be plain JAX, because `vmap` will transform it."""
_target = trace_setting("auto")


@functools.cache
def load(name: str, plain: bool = False) -> Backend:
    """Imported here, since the back ends are built on the very modules that call `backend()`."""
    found = importlib.import_module(f"jaxipm.backends.{MODULES[name]}").BACKEND
    return found.as_plain() if plain or PLAIN else found


def backend() -> Backend:
    return load("numpy" if for_numpy.value else current_target(), plainly.value)


def target_of(device: Any) -> str:
    """`device` may also be a platform's name, or None for the default device."""
    device = device or jax.default_device.value or jax.default_backend()
    return "cpu" if getattr(device, "platform", device) == "cpu" else "gpu"


def current_target() -> str:
    return target_of(None) if _target.value == "auto" else _target.value


def for_target(target: str) -> contextlib.AbstractContextManager[Any]:
    """Trace for this target. "auto" changes nothing."""
    return contextlib.nullcontext() if target in ("auto", current_target()) else _target(target)


def follow_target(target: str, function: Callable[[Any], T], operands: Any) -> T:
    """`function(operands)` for the target; or with "auto", for whichever device the program is later lowered for.

    A tracer does not tell where it will be. So the function is traced for the default device, and again only if the
    lowering proves that wrong: `lax.platform_dependent` would always trace both. It may close over no tracer, and
    the call has no rule for `vmap` or `jvp`.
    """
    if target != "auto" or for_numpy.value:
        with for_target(target):
            return function(operands)
    guess = current_target()
    leaves, structure = jax.tree.flatten(operands)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(operands)

    def code(target: str, *leaves: Any) -> list[Any]:
        if target == guess:
            return jaxpr_as_fun(jaxpr)(*leaves)
        with _target(target):
            return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    results = _follow.bind(*leaves, jaxpr=jaxpr, code=code, x64=jax.enable_x64.value)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_follow = primitive("jaxipm_follow_target", in_recorded_x64(lambda *a, jaxpr, code: code(current_target(), *a)))
_follow.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
define_lowering(_follow, lambda *leaves, jaxpr, code: code("cpu", *leaves), platform="cpu")
define_lowering(_follow, lambda *leaves, jaxpr, code: code("gpu", *leaves))


def deferred(function: Callable[[Any], Any], shapes: Any, operands: Any) -> Any:
    """`function(operands)`, traced only if it is ever compiled. A trace for NumPy holds it at once.

    Its results must have these `shapes`. It must not have effects, close over a tracer, or be transformed.
    """
    if for_numpy.value:
        return function(operands)
    leaves, in_tree = jax.tree.flatten(operands)
    results, out_tree = jax.tree.flatten(shapes)

    def code(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(jax.tree.unflatten(in_tree, leaves)))

    types = tuple(ShapedArray(result.shape, result.dtype) for result in results)
    return jax.tree.unflatten(out_tree, _deferred.bind(*leaves, code=code, types=types, x64=jax.enable_x64.value))


def _run_deferred(*leaves: Any, code: Callable[..., list[Any]], types: Any) -> list[Any]:
    return code(*leaves)


_deferred = primitive("jaxipm_deferred", in_recorded_x64(_run_deferred))
_deferred.def_abstract_eval(lambda *_, types, **__: types)
define_lowering(_deferred, _run_deferred)
