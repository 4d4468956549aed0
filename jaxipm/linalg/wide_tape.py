"""The tape for an accelerator: a step makes many values of one level, and stores them side by side."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays.lanes import interpreted
from jaxipm.linalg.groups import positions_within
from jaxipm.linalg.tape import ZERO, Evaluate, Form, Step, Sums, take

STRIDE = 64
"""Moments between two levels, for the partial sums of long entries."""
TERM_COUNTS = (2, 4, 8)
WIDTHS = tuple(2**k for k in range(1, 14))
"""The shapes of step to choose among. Longer sums compile slowly, and wider steps leave the cache."""


def step_cost(lanes: int) -> float:
    """Nanoseconds for one lane, like `operand_cost`. Both were measured on a CPU core, for want of an accelerator."""
    return (20_000 if interpreted.value else 500) / lanes


def operand_cost(lanes: int) -> float:
    return 0.25 + 1 / lanes


@dataclasses.dataclass(frozen=True, eq=False)
class WideTape:
    form: Form
    table: np.ndarray
    """(steps, the integers of a `Step`, width)."""
    slots: np.ndarray
    length: int

    def run(self, values: Array, evaluate: Evaluate) -> Array:
        steps, _, width = self.table.shape
        if steps == 0:
            return values
        table = lax.optimization_barrier(self.table)

        def step(index: Array, values: Array) -> Array:
            made = evaluate(values, Step.of(list(jnp.unstack(take(table, index))), self.form))
            place = self.length - (steps - index) * width
            return lax.dynamic_update_slice_in_dim(values, made, place, 0, allow_negative_indices=False)

        return lax.fori_loop(jnp.int32(0), jnp.int32(steps), step, values)


def plan(sums: Sums, inputs: int, form: Form, lanes: int) -> WideTape:
    """The cheapest tape for the sums."""
    count, linked, operands = len(sums.level), form.linked, len(form.idle)
    ready = np.append(np.zeros(inputs, int), sums.level * STRIDE * sums.needed(form))
    order = np.lexsort((ready[sums.terms[:, :linked]].max(1), sums.owner))
    sums = sums._replace(owner=sums.owner[order], terms=sums.terms[order])
    best = None
    for length in TERM_COUNTS:
        split, moments = _split(sums, ready, inputs, form, length)
        sizes = np.unique(moments[moments > 0], return_counts=True)[1]
        for width in WIDTHS:
            each = step_cost(lanes) + width * (2 + length * operands) * operand_cost(lanes)
            cost = (-(-sizes // width)).sum() * each
            if best is None or cost < best[0]:
                best = cost, length, width, split, moments
    assert best is not None
    _, length, width, sums, moments = best

    made = np.flatnonzero(moments > 0)
    made = made[np.argsort(moments[made], kind="stable")]
    sizes = np.unique(moments[made], return_counts=True)[1]
    padded = -(-sizes // width) * width
    position = np.full(len(moments), -1)
    position[made] = np.repeat(np.cumsum(padded) - padded, sizes) + positions_within(sizes)
    slots = np.append(np.arange(inputs), np.where(position >= 0, inputs + position, sums.start))
    heads = np.tile(np.array([ZERO, *form.plain], np.int32), (padded.sum(), 1))
    heads[position[made]] = np.column_stack([slots[sums.start[made]], sums.settings[made]])
    terms = np.tile(np.array(form.idle, np.int32), (padded.sum(), length, 1))
    given = np.column_stack([slots[sums.terms[:, :linked]], sums.terms[:, linked:]])
    terms[position[sums.owner], positions_within(np.bincount(sums.owner))] = given
    rows = np.column_stack([heads, terms.reshape(len(heads), length * operands)])
    table = np.ascontiguousarray(rows.reshape(-1, width, rows.shape[1]).swapaxes(1, 2))
    return WideTape(form, table, slots[: inputs + count], inputs + len(rows))


def _split(sums: Sums, ready: np.ndarray, inputs: int, form: Form, length: int) -> tuple[Sums, np.ndarray]:
    """Move the oldest terms of long sums into partial sums. Returns the moment at which each value is made too."""
    start, owner, terms, linked = sums.start, sums.owner, sums.terms, form.linked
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
        combined = np.tile(np.array(form.minus, terms.dtype), (len(parent), 1))
        combined[:, 0] = len(ready) + np.arange(len(parent))
        ready = np.append(ready, np.maximum(earliest, ready[inputs + parent] - STRIDE))
        start = np.append(start, np.full(len(parent), ZERO))
        owner, terms = np.append(parent, owner[~moved]), np.concatenate([combined, terms[~moved]])
        order = np.lexsort((ready[terms[:, :linked]].max(1), owner))
        owner, terms = owner[order], terms[order]
    owner, terms = np.concatenate(done_owners), np.concatenate(done_terms)
    order = np.argsort(owner, kind="stable")
    settings = np.concatenate([sums.settings, np.tile(form.plain, (len(start) - len(sums.start), 1))])
    return sums._replace(start=start, settings=settings, owner=owner[order], terms=terms[order]), ready[inputs:]
