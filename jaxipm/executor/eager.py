"""A call that an eager `grad` or `vmap` keeps whole, as it keeps a `jit`, but that need not be compiled.

Its rules make new functions out of the old. These compare equal from one call to the next, and so find their traces.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxipm.executor.programs import run_until_hot

Function = Callable[..., list[Any]]
"""From arrays to arrays of floats."""

_probe = Primitive("jaxipm_probe")
_probe.def_impl(lambda: None)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))


def is_staging() -> bool:
    """Whether a `jit`, a `scan` or the like is recording. Even what depends on no input is then a tracer."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes) or _probe.bind() is not None


_call = Primitive("jaxipm_call")
_call.multiple_results = True


def call(function: Function, results: Sequence[Any], executor: str, *arrays: Any) -> list[Any]:
    """`function(*arrays)`, which is known to have `results` of these types."""
    return _call.bind(*arrays, function=function, results=tuple(results), executor=executor)


def replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, others))
    return [changed.get(i, item) for i, item in enumerate(items)]


@dataclasses.dataclass(frozen=True)
class Tangent:
    """It takes the function's inputs, and then tangents for the `moving` ones."""

    function: Function
    moving: tuple[int, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        inputs, tangents = arrays[: -len(self.moving)], arrays[-len(self.moving) :]
        points = tuple(jnp.asarray(inputs[i]) for i in self.moving)
        return jax.jvp(lambda *points: self.function(*replaced(inputs, self.moving, points)), points, tangents)[1]


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """It takes the inputs that are not linear, and then cotangents for the `used` results."""

    function: Function
    linear: tuple[Any, ...]
    """For each input its type if it is linear, or else None."""
    used: tuple[int, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        def of_linear(*linear: Any) -> list[Any]:
            given = iter(arrays), iter(linear)
            results = self.function(*(next(given[aval is not None]) for aval in self.linear))
            return [results[i] for i in self.used]

        types = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in self.linear if aval is not None)
        return list(jax.linear_transpose(of_linear, *types)(list(arrays[-len(self.used) :])))


@dataclasses.dataclass(frozen=True)
class _Mapped:
    function: Function
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Any) -> list[Any]:
        return jax.vmap(self.function, self.axes)(*arrays)


def _jvp(primals: Any, tangents: Any, *, function: Function, results: Any, executor: str) -> Any:
    moving = tuple(i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero)
    changes = call(Tangent(function, moving), results, executor, *primals, *(tangents[i] for i in moving))
    return call(function, results, executor, *primals), changes


def _transpose(cotangents: Any, *inputs: Any, function: Function, results: Any, executor: str) -> list[Any]:
    linear = tuple(one.aval if ad.is_undefined_primal(one) else None for one in inputs)
    places = [i for i, aval in enumerate(linear) if aval is not None]
    if not (used := tuple(i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero)):
        return [None] * len(inputs)
    given = *(one for one in inputs if not ad.is_undefined_primal(one)), *(cotangents[i] for i in used)
    found = call(_Transposed(function, linear, used), [linear[i] for i in places], executor, *given)
    return replaced([None] * len(inputs), places, found)


def _batch(arrays: Any, axes: Any, *, function: Function, results: Any, executor: str) -> Any:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    results = [jax.core.ShapedArray((size, *aval.shape), aval.dtype) for aval in results]
    return call(_Mapped(function, tuple(axes)), results, executor, *arrays), [0] * len(results)


_call.def_impl(lambda *arrays, function, executor, **_: jax.device_put(run_until_hot(executor, function, *arrays)))
_call.def_abstract_eval(lambda *arrays, results, **_: results)
# A pullback that was made eagerly may still be called under `jit`.
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, function, **_: function(*arrays)))
ad.primitive_jvps[_call], ad.primitive_transposes[_call], batching.primitive_batchers[_call] = _jvp, _transpose, _batch
