"""JAX's primitives on NumPy arrays. Each that JAX itself runs costs a compilation, so common ones are here."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def _broadcast(array: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes, array = dict(zip(broadcast_dimensions, array.shape)), array.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    spans: Any = *map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...
    return array[spans]


def _pad(array: np.ndarray, filler: np.ndarray, *, padding_config: Any, **_: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        count = array.shape[axis]
        length = before + count + between * max(count - 1, 0) + after
        places = before + (between + 1) * np.arange(count)
        inside = (places >= 0) & (places < length)
        padded = np.broadcast_to(filler, (*array.shape[:axis], length, *array.shape[axis + 1 :])).copy()
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(array, axis, 0)[inside]
        array = padded
    return array


def window(shape: tuple[int, ...], starts: Any, lengths: tuple[int, ...]) -> tuple[Any, ...]:
    """A dynamic slice, moved inside the array as XLA moves it."""
    firsts = [min(max(int(start), 0), size - length) for start, size, length in zip(starts, shape, lengths)]
    return (*(slice(first, first + length) for first, length in zip(firsts, lengths)), ...)


def _update(array: np.ndarray, update: np.ndarray, *starts: Any, **_: Any) -> np.ndarray:
    array = array.copy()
    array[window(array.shape, starts, update.shape)] = update
    return array


def _gather(array: np.ndarray, indices: np.ndarray, *, outside: Any, **settings: Any) -> np.ndarray:
    settings = {**settings, "fill_value": array.size}
    places = by_jax(lax.gather_p, np.arange(array.size).reshape(array.shape), indices, **settings)
    return np.append(array.ravel(), np.array(outside, array.dtype))[places.ravel()].reshape(places.shape)


def choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    which = np.broadcast_to(which.astype(int).clip(0, len(cases) - 1), (1, *cases[0].shape))
    return np.take_along_axis(np.stack(cases), which, 0)[0, ...]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(new_sizes),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "rev": lambda a, *, dimensions: np.flip(a, tuple(dimensions)),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, *, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
    "tile": lambda a, *, reps: np.tile(a, reps),
    "dynamic_slice": lambda a, *starts, slice_sizes, **_: a[window(a.shape, starts, slice_sizes)],
    "dynamic_update_slice": _update,
    "gather": _gather,
}
"""Primitives that only copy entries, so that they work on arrays of anything."""
INDEXED_AFTER = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}
"""How many operands of these are data. The rest are indices."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
    "select_n": choose,
}  # fmt: skip


def by_jax(primitive: Any, *operands: Any, **settings: Any) -> Any:
    with jax.core.eval_context(), jax.enable_x64(True), jax.debug_nans(False):
        return jax.device_get(primitive.bind(*operands, **settings))


@np.errstate(all="ignore")
def evaluate(equation: Any, *operands: np.ndarray) -> list[np.ndarray]:
    """The results of an equation whose operands are all known."""
    name, settings = equation.primitive.name, equation.params
    if name in _ARITHMETIC and all(setting is None for setting in settings.values()):
        results = _ARITHMETIC[name](*operands)
    elif name in MOVES and name != "gather":
        results = MOVES[name](*operands, **settings)
    elif name == "convert_element_type" and np.can_cast(operands[0].dtype, settings["new_dtype"], "same_kind"):
        results = operands[0]
    else:
        results = by_jax(equation.primitive, *operands, **settings)
    results = results if equation.primitive.multiple_results else [results]
    return [np.asarray(result, variable.aval.dtype) for result, variable in zip(results, equation.outvars)]


def scatter_places(equation: Any, indices: np.ndarray | None) -> np.ndarray | None:
    """The flat place that each entry of a scatter's updates goes to, or −1 if it is dropped.

    None if an index is unknown, or breaks a promise to be inside: JAX drops that one, but its transpose clips it.
    """
    if indices is None:
        return None
    (shape, _, updates), given = (atom.aval.shape for atom in equation.invars), equation.params["mode"]
    mode = given if given == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    with jax.core.eval_context(), jax.enable_x64(True):
        places = np.asarray(_scatter_places(indices, shape, updates, equation.params["dimension_numbers"], mode))
    return places.astype(int).ravel() - 1 if mode == given or places.all() else None


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _scatter_places(indices: Any, shape: tuple[int, ...], updates: tuple[int, ...], dimensions: Any, mode: Any) -> Any:
    numbered = 1 + lax.iota(float, int(np.prod(shape))).reshape(shape)
    add = functools.partial(lax.scatter_add, 0 * numbered, indices, dimension_numbers=dimensions, mode=mode)
    return jax.vjp(add, np.zeros(updates))[1](numbered)[0]
