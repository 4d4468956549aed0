"""How dependence passes through each primitive that a linearised function applies to its tangents.

A rule gives the index sets of each result, or None where it cannot tell. No rule looks at a value that could
differ between calls, so the pattern holds for every input.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxipm.backends.numpy.interpreter import moves
from jaxipm.model.sparsity.facts import NOTHING, Fact, Unions, filled, masked, merged

Rule = Callable[[Any, list[Fact], Unions], list[np.ndarray] | None]

ELEMENTWISE = frozenset(
    "add add_any sub neg div max min convert_element_type copy copy_p real imag conj complex reduce_precision "
    "stop_gradient name sharding_constraint mesh_cast reshard pvary".split()
)
KEEPS_ZEROS = frozenset("neg abs square sqrt convert_element_type copy stop_gradient real imag conj".split())
MOVES = {*moves.MOVES, "gather"}
INDEXED_AFTER = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}
"""For each of these primitives, how many leading operands are data. The rest are indices."""


def sources(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    """The index sets of an equation's results. Without a rule, each entry depends on all that any operand does."""
    name = equation.primitive.name
    shapes = [variable.aval.shape for variable in equation.outvars]
    rule = _elementwise if name in ELEMENTWISE else _move if name in MOVES else RULES.get(name)
    results = rule(equation, operands, unions) if rule else None
    return dense(operands, shapes) if results is None else list(map(np.broadcast_to, results, shapes))


def dense(operands: list[Fact], shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    everything = merged(merged(operand.sources.flat) for operand in operands if operand.sources is not None)
    return [filled(shape, everything) for shape in shapes]


def support(equation: Any, operands: list[Fact]) -> np.ndarray | None:
    """Where a matrix made from constants and parameters may be nonzero."""
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    informative = any(fact.support is not None or (fact.constant and fact.shape) for fact in operands)
    if not informative or equation.primitive.multiple_results:
        return None
    if name in KEEPS_ZEROS or name == "div":
        mask = operands[0].nonzero()
    elif name == "mul":
        mask = operands[0].nonzero() & operands[1].nonzero()
    elif name == "dot_general" and not jax.tree.leaves(equation.params["dimension_numbers"]):
        mask = np.logical_and.outer(operands[0].nonzero(), operands[1].nonzero())
    elif name in ("add", "sub", "add_any", "complex"):
        mask = operands[0].nonzero() | operands[1].nonzero()
    elif name == "select_n":
        which = operands[0].value()
        cases = [case.nonzero() for case in operands[1:]]
        mask = np.any(cases, 0) if which is None else _choose(which, *cases)
    elif name in MOVES and (moved := _moved(equation, operands, Fact.nonzero, outside=True)):
        mask = moved[0]
    else:
        return None
    return None if mask.all() else np.broadcast_to(mask, shape)


def _elementwise(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    return [functools.reduce(unions.pairwise, (fact.sources for fact in operands if fact.sources is not None))]


def _multiply(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    parts = (masked(a.sources, b.nonzero()) for a, b in (operands, operands[::-1]) if a.sources is not None)
    return [functools.reduce(unions.pairwise, parts)]


def _select(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    which = operands[0].value()
    if which is None:
        return _elementwise(equation, operands, unions)
    return [_choose(which, *map(Fact.sets, operands[1:]))]


def _choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    which = np.broadcast_to(which.astype(int).clip(0, len(cases) - 1), (1, *cases[0].shape))
    return np.take_along_axis(np.stack(cases), which, 0)[0, ...]


def _moved(equation: Any, operands: list[Fact], view: Callable[[Fact], np.ndarray], outside: Any) -> Any:
    name = equation.primitive.name
    count = INDEXED_AFTER.get(name, len(operands))
    if any(index.constant is None for index in operands[count:]):
        return None
    indices: Any = list(map(Fact.value, operands[count:]))
    if name != "gather":
        move: Any = moves.MOVES[name](equation)
    elif places := moves.flat_indices(equation):
        move = moves.gathering(equation, outside)
        indices = list(map(places, indices))
    else:
        return None
    results = move(*map(view, operands[:count]), *indices)
    return results if equation.primitive.multiple_results else [np.asarray(results, view(operands[0]).dtype)]


def _move(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray] | None:
    results = _moved(equation, operands, Fact.sets, outside=NOTHING)
    if results is None and equation.primitive.name == "dynamic_update_slice":
        return [unions.pairwise(operands[0].sets(), dense(operands[1:], [()])[0])]
    return results


def scatter_places(equation: Any, indices: np.ndarray | None) -> np.ndarray | None:
    """The flat place that each entry of a scatter's updates goes to, or −1 if it is dropped.

    The result is None if an index is unknown, or is out of bounds despite `PROMISE_IN_BOUNDS`. JAX drops such an
    update, but the transpose clips its index.
    """
    if indices is None or (find := moves.flat_indices(equation)) is None:
        return None
    places = find(indices).ravel()
    return None if equation.params["mode"].name == "PROMISE_IN_BOUNDS" and (places < 0).any() else places


def _scatter(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    target, indices, updates = operands
    if (places := scatter_places(equation, indices.value())) is None:
        return [unions.pairwise(target.sets(), dense([indices, updates], [()])[0])]
    before = target.sets().flatten()
    landed = places >= 0
    hit, places = np.unique(places[landed], return_inverse=True)
    arrivals = unions.into(len(hit), places, updates.sets().ravel()[landed])
    overwrites = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is None
    before[hit] = arrivals if overwrites else unions.pairwise(before[hit], arrivals)
    return [before.reshape(target.shape)]


def _sum(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    return [unions.along(operands[0].sets(), tuple(equation.params["axes"]))]


def _running_sum(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    axis = equation.params["axis"]
    backwards = (axis,) if equation.params["reverse"] else ()
    return [np.flip(unions.running(np.flip(operands[0].sets(), backwards), axis), backwards)]


def dot_operand(equation: Any, side: int, array: np.ndarray) -> np.ndarray:
    """An operand of a `dot_general`, reshaped to the three axes (batch, own, summed)."""
    summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
    groups = batch, [axis for axis in range(array.ndim) if axis not in (*summed, *batch)], summed
    sizes = [int(np.prod([array.shape[axis] for axis in group])) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _dot(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray]:
    def through(side: int) -> np.ndarray:
        """The sets that one operand contributes, with the axes (batch, this operand's, the other operand's)."""
        sets = dot_operand(equation, side, operands[side].sets())
        mask = dot_operand(equation, 1 - side, operands[1 - side].nonzero())
        shape = (*sets.shape[:2], mask.shape[1])
        if mask.all():
            return np.broadcast_to(unions.along(sets, (2,))[:, :, None], shape)
        member, column, term = (index[:, None] for index in np.nonzero(mask))
        row = np.arange(shape[1])
        places = np.ravel_multi_index((member, row, column), shape)
        return unions.into(int(np.prod(shape)), places.ravel(), sets[member, row, term].ravel()).reshape(shape)

    parts = [through(0)] if operands[0].sources is not None else []
    parts += [through(1).swapaxes(1, 2)] if operands[1].sources is not None else []
    return [functools.reduce(unions.pairwise, parts).reshape(equation.outvars[0].aval.shape)]


def _convolve(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray] | None:
    """A stencil with one channel: the union over the shifts at which the kernel may be nonzero."""
    signal, kernel = operands
    settings = equation.params
    signal_axes, kernel_axes, result_axes = settings["dimension_numbers"]
    taps = kernel.nonzero().transpose(kernel_axes)
    if kernel.sources is not None or taps.shape[:2] != (1, 1) or settings["batch_group_count"] != 1:
        return None
    padding = [(0, 0, 0)] * 2 + [(*pair, step - 1) for pair, step in zip(settings["padding"], settings["lhs_dilation"])]
    sets = signal.sets().transpose(signal_axes)
    padded = moves.padding(sets.shape, padding)(sets, filled((), NOTHING))
    result = filled(tuple(equation.outvars[0].aval.shape[axis] for axis in result_axes), NOTHING)
    for shift in np.argwhere(taps[0, 0]) * settings["rhs_dilation"]:
        spans = zip(shift, result.shape[2:], settings["window_strides"])
        window = (slice(start, start + (n - 1) * step + 1, step) for start, n, step in spans)
        result = unions.pairwise(result, padded[(..., *window)])
    return [result.transpose(np.argsort(result_axes))]


def _sparse_dot(equation: Any, operands: list[Fact], unions: Unions) -> list[np.ndarray] | None:
    """A BCOO or BCSR matrix with known indices, times a dense array."""
    data, *indices, other = operands
    (summed, other_summed), batch = equation.params["dimension_numbers"]
    shape = equation.params["lhs_spinfo"].shape
    known = [index.value() for index in indices]
    if any(index is None for index in known) or (len(shape), len(data.shape), len(summed)) != (2, 1, 1) or batch[0]:
        return None
    places: Any = known[0]
    if len(known) == 2:
        csr_rows = np.searchsorted(np.asarray(known[1]), np.arange(len(places)), "right") - 1
        places = np.column_stack([csr_rows, places])
    places = np.where(places < 0, places + shape, places)
    stored = np.all((places >= 0) & (places < shape), 1)
    term, row = places[stored, summed[0]], places[stored, 1 - summed[0]]
    sets = np.moveaxis(other.sets(), other_summed[0], 0).reshape(shape[summed[0]], -1)
    products = unions.pairwise(sets[term], data.sets()[stored, None])
    width = sets.shape[1]
    targets = row[:, None] * width + np.arange(width)
    result = unions.into(shape[1 - summed[0]] * width, targets.ravel(), products.ravel())
    return [result.reshape(equation.outvars[0].aval.shape)]


RULES: dict[str, Rule] = {
    "mul": _multiply,
    "select_n": _select,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "scatter-sub": _scatter,
    "reduce_sum": _sum,
    "cumsum": _running_sum,
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "bcoo_dot_general": _sparse_dot,
    "bcsr_dot_general": _sparse_dot,
}
