"""Irregular arithmetic as a loop of identical steps, driven by integer tables.

Every value is `start − Σ terms`, where a term reads earlier values. A step makes a fixed number of values from a
fixed number of terms each, with one gather, and stores them side by side. So the program has the same few kernels
whatever the pattern, needs no scatter, and vectorises across the lanes.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg.sparse import gather, positions_within

STRIDE = 64
"""Moments between two levels, for the partial sums of long entries."""
TERM_COUNTS = (2, 4, 8)
WIDTHS = tuple(2**k for k in range(1, 14))
"""The shapes of step to choose among. Longer sums compile slowly, and wider steps leave the cache."""


class Costs(NamedTuple):
    """In nanoseconds for one lane."""

    step: float
    operand: float


class Sums(NamedTuple):
    """Values to be made. They are numbered on from the inputs."""

    level: np.ndarray
    """From 1. A value reads only inputs and values of lower levels."""
    start: np.ndarray
    owner: np.ndarray
    """The value that each term belongs to, counted from the first that is made."""
    terms: np.ndarray
    """(terms, operands)."""


@dataclasses.dataclass(frozen=True, eq=False)
class Tape:
    inputs: int
    starts: np.ndarray
    """(steps, 1, width)."""
    terms: np.ndarray
    """(steps, operands, terms, width)."""
    slots: np.ndarray
    """Where each input and each value is found afterwards."""
    cost: float

    @property
    def length(self) -> int:
        return self.inputs + self.starts.size

    def run(self, inputs: Array, table: np.ndarray, evaluate: Callable[[Array, Array], Array]) -> Array:
        """`evaluate(step, operands)` makes a step's values from those that `table[step]` names."""
        steps, _, width = table.shape
        if steps == 0:
            return inputs
        places = lax.optimization_barrier(table)

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, values = carry
            wanted = lax.dynamic_index_in_dim(places, index, keepdims=False, allow_negative_indices=False)
            # One gather is several times faster than one for each operand.
            made = evaluate(index, gather(values, wanted))
            return index + 1, lax.dynamic_update_slice_in_dim(
                values, made, self.inputs + index * width, 0, allow_negative_indices=False
            )

        padding = [(0, steps * width, 0)] + [(0, 0, 0)] * (inputs.ndim - 1)
        start = jnp.int32(0), lax.pad(inputs, np.zeros((), inputs.dtype), padding)
        return lax.while_loop(lambda carry: carry[0] < steps, step, start)[1]


def plan(sums: Sums, inputs: int, linked: int, zero: int, idle: list[int], minus: list[int], costs: Costs) -> Tape:
    """The cheapest tape for the sums.

    The first `linked` operands of a term are values, and any others are passed through. `idle` is a term that is
    zero, and `minus` one that is minus its first operand.
    """
    count = len(sums.level)
    # A value with no terms is its start, which must be an input.
    needed = np.bincount(sums.owner, minlength=count) > 0
    ready = np.append(np.zeros(inputs, int), sums.level * STRIDE * needed)
    order = np.lexsort((ready[sums.terms[:, :linked]].max(1), sums.owner))
    sums = sums._replace(owner=sums.owner[order], terms=sums.terms[order])

    best = None
    for length in TERM_COUNTS:
        split, moments = _split(sums, ready, inputs, linked, length, zero, minus)
        sizes = np.unique(moments[moments > 0], return_counts=True)[1]
        for width in WIDTHS:
            cost = (-(-sizes // width)).sum() * (costs.step + width * (2 + length * len(idle)) * costs.operand)
            if best is None or cost < best[0]:
                best = cost, length, width, split, moments
    assert best is not None
    cost, length, width, sums, moments = best

    made = np.flatnonzero(moments > 0)
    made = made[np.argsort(moments[made], kind="stable")]
    sizes = np.unique(moments[made], return_counts=True)[1]
    padded = -(-sizes // width) * width
    position = np.full(len(moments), -1)
    position[made] = np.repeat(np.cumsum(padded) - padded, sizes) + positions_within(sizes)
    slots = np.append(np.arange(inputs), np.where(position >= 0, inputs + position, sums.start))

    starts = np.full(padded.sum(), zero, np.int32)
    starts[position[made]] = slots[sums.start[made]]
    terms = np.tile(np.array(idle, np.int32), (padded.sum(), length, 1))
    operands = np.column_stack([slots[sums.terms[:, :linked]], sums.terms[:, linked:]])
    terms[position[sums.owner], positions_within(np.bincount(sums.owner))] = operands
    terms = np.ascontiguousarray(terms.reshape(-1, width, length, len(idle)).transpose(0, 3, 2, 1))
    return Tape(inputs, starts.reshape(-1, 1, width), terms, slots[: inputs + count], float(cost))


def _split(
    sums: Sums, ready: np.ndarray, inputs: int, linked: int, length: int, zero: int, minus: list[int]
) -> tuple[Sums, np.ndarray]:
    """Move the oldest terms of long sums into partial sums. Returns the moment at which each value is made too."""
    start, owner, terms = sums.start, sums.owner, sums.terms
    done_owners, done_terms = [], []
    while True:
        counts = np.bincount(owner, minlength=len(start))
        short = counts[owner] <= length
        done_owners.append(owner[short])
        done_terms.append(terms[short])
        owner, terms, counts = owner[~short], terms[~short], counts * (counts > length)
        if len(owner) == 0:
            break
        partials = np.minimum(-(-np.maximum(counts - length, 0) // (length - 1)), counts // length)
        chunk = positions_within(counts) // length
        moved, parent = chunk < partials[owner], np.repeat(np.arange(len(start)), partials)
        done_owners.append(len(start) + np.repeat(np.arange(len(parent)), length))
        done_terms.append(terms[moved])
        # Made with the level before its sum if it can be, since a moment of its own costs at least a step.
        earliest = ready[terms[moved, :linked]].reshape(len(parent), -1).max(1) + 1
        combined = np.tile(np.array(minus, terms.dtype), (len(parent), 1))
        combined[:, 0] = len(ready) + np.arange(len(parent))
        ready = np.append(ready, np.maximum(earliest, ready[inputs + parent] - STRIDE))
        start = np.append(start, np.full(len(parent), zero))
        owner, terms = np.append(parent, owner[~moved]), np.concatenate([combined, terms[~moved]])
        order = np.lexsort((ready[terms[:, :linked]].max(1), owner))
        owner, terms = owner[order], terms[order]
    owner, terms = np.concatenate(done_owners), np.concatenate(done_terms)
    order = np.argsort(owner, kind="stable")
    return Sums(sums.level, start, owner[order], terms[order]), ready[inputs:]
