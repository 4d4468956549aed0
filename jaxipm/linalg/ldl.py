"""Sparse L·D·Lᵀ in a given order, with no pivoting: planned when traced, and run by XLA for all lanes at once.

The entries are kept as U = L·D, with R = D⁻¹ on the diagonal, so that U_ij = A_ij − Σ_k U_ik·U_jk·R_k and only a pivot
needs a division. Short columns go on a tape, and the dense top of the tree goes in fronts. Both substitutions are one
more tape.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes as lane_tools
from jaxipm.arrays.subset import gather
from jaxipm.linalg import fronts, serial_tape, wide_tape
from jaxipm.linalg.sparse import positions_within
from jaxipm.linalg.symbolic import Symbolic
from jaxipm.linalg.tape import CONSTANTS, MINUS_ONE, ONE, ZERO, Form, Step, Sums, Tape, take

DENSE_FROM = (12, 20, 32, 64, np.inf)
"""Lengths of column from which fronts might pay."""
PADDING = 1.4
"""What a tape typically does, over what it needs to."""
ELIMINATION = Form(linked=3, idle=(ZERO, ZERO, ZERO), minus=(ZERO, MINUS_ONE, ONE), plain=(0,))
"""The setting is 1 for a pivot, which is inverted."""
SUBSTITUTION = Form(linked=1, idle=(ZERO, ZERO), minus=(ZERO, MINUS_ONE), plain=(ONE, ONE))
"""A term is an unknown and a slot of the factor. The settings are the slots that multiply the start and the sum."""


def _tape_cost(values: float, operands: float, levels: float, lanes: int) -> float:
    if lane_tools.on_cpu():
        return (serial_tape.STEP_OPERANDS * values + PADDING * operands) * serial_tape.operand_cost(lanes)
    return levels * wide_tape.step_cost(lanes) + PADDING * operands * wide_tape.operand_cost(lanes)


class Layout(NamedTuple):
    """Which columns are made in fronts."""

    symbolic: Symbolic
    on_tape: np.ndarray
    batches: list[list[fronts.Front]]
    cost: float
    """Nanoseconds for one lane to factor and to solve three times, as an iteration does."""
    numbers: float
    """About how many it stores for one lane."""
    table_bytes: float
    """About how many it takes to plan, for all lanes."""


def lay_out(symbolic: Symbolic, leaves: np.ndarray, lanes: int) -> Layout:
    """The cheapest split. The `leaves` are columns with no children and pivots of any sign."""
    counts, layouts = symbolic.counts.astype(float), []
    solving = 3 * 2 * _tape_cost(symbolic.size, 2 * counts.sum(), symbolic.height.max(), lanes)
    for shortest in DENSE_FROM:
        long = counts >= shortest
        if shortest < np.inf and not long.any():
            continue
        dense = np.append(long & ~leaves, False)
        dense[symbolic.parent[long]] = True
        for column in range(symbolic.size) if long.any() else ():
            dense[symbolic.parent[column]] |= dense[column]
        batches, cost = fronts.batch_fronts(fronts.find_fronts(symbolic, dense[:-1], long & leaves), lanes)
        on_tape = ~dense[:-1] & ~long
        products = (counts * (counts + 1) / 2)[on_tape].sum()
        cost += _tape_cost(counts[on_tape].sum(), 3 * products, symbolic.height[on_tape].max(initial=0), lanes)
        stored = sum(3 * len(batch) * fronts.Shape.of(batch).size ** 2 for batch in batches)
        numbers = stored + 8 * len(symbolic.rows) + products / 2
        layouts.append(
            Layout(symbolic, on_tape, batches, cost + solving, numbers, 150 * (products + 2 * len(symbolic.rows)))
        )
    return min(layouts, key=lambda layout: layout.cost)


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    factoring: Tape
    fronts: fronts.Schedule
    definite: bool
    pivots: np.ndarray
    solving: Tape
    unknowns: np.ndarray


def schedule(
    layout: Layout, sources: np.ndarray, input_count: int, order: np.ndarray, definite: bool, lanes: int
) -> Schedule:
    """`sources` gives each entry's place among the inputs, or −1 for fill. `order` gives each node's place in a
    right-hand side. `definite` promises that a negative pivot anywhere but in a leaf is a failure.
    """
    symbolic, inputs, n = layout.symbolic, len(CONSTANTS) + input_count, layout.symbolic.size
    starts = np.where(sources < 0, ZERO, len(CONSTANTS) + sources)
    factoring = _plan(_elimination(symbolic, layout, starts, inputs), inputs, ELIMINATION, lanes, in_place=False)
    slots = factoring.slots[inputs:].copy()
    dense = fronts.schedule(symbolic, layout.batches, slots)
    slots[dense.entries] = factoring.length + dense.places
    solving = _plan(_substitution(symbolic, slots, order), len(CONSTANTS) + n, SUBSTITUTION, lanes, in_place=True)
    unknowns = solving.slots[len(CONSTANTS) + 2 * n :][np.argsort(order)]
    return Schedule(factoring, dense, definite, slots[symbolic.ends[:-1]], solving, unknowns)


def _plan(sums: Sums, inputs: int, form: Form, lanes: int, in_place: bool) -> Tape:
    if lane_tools.on_cpu():
        return serial_tape.plan(sums, inputs, form, lanes, in_place)
    return wide_tape.plan(sums, inputs, form, lanes)


def _elimination(symbolic: Symbolic, layout: Layout, starts: np.ndarray, inputs: int) -> Sums:
    """Each pair of entries in a column gives a term. The columns of fronts receive theirs at the end."""
    columns, place, on_tape = symbolic.columns, positions_within(symbolic.counts + 1), layout.on_tape
    pairs = place * on_tape[columns]
    lower = np.repeat(np.arange(len(columns)), pairs)
    pivot = symbolic.ends[columns[lower]]
    upper = pivot + 1 + positions_within(pairs)
    owner = symbolic.find(symbolic.rows[lower], symbolic.rows[upper])
    level = 1 + np.where(on_tape, symbolic.height, symbolic.height[on_tape].max(initial=0) + 1)[columns]
    inverted = place == 0
    inverted[symbolic.ends[[pivot for batch in layout.batches for front in batch for pivot in front.pivots]]] = False
    terms = (inputs + np.column_stack([lower, upper, pivot])).astype(np.int32)
    return Sums(level, symbolic.postorder[columns], starts, inverted[:, None].astype(int), owner, terms)


def _substitution(symbolic: Symbolic, slots: np.ndarray, order: np.ndarray) -> Sums:
    """w_i = R_i·(b_i − Σ_k U_ik·w_k), and then x_k = w_k − R_k·Σ_i U_ik·x_i."""
    n, below, top = symbolic.size, symbolic.rows != symbolic.columns, symbolic.height.max()
    row, column, pivots = symbolic.rows[below], symbolic.columns[below], slots[symbolic.ends[:-1]]
    b, w, x = len(CONSTANTS) + n * np.arange(3)
    return Sums(
        level=1 + np.append(symbolic.height, 2 * top + 1 - symbolic.height),
        turn=np.append(symbolic.postorder, 2 * n - symbolic.postorder),
        start=np.append(b + order, w + np.arange(n)),
        settings=np.column_stack([np.append(pivots, np.full(n, ONE)), np.tile(pivots, 2)]),
        owner=np.append(row, n + column),
        terms=np.column_stack([np.append(w + column, x + row), np.tile(slots[below], 2)]).astype(np.int32),
    )


def _after_constants(inputs: list[Array], length: int) -> Array:
    """By updates in place, since XLA's concatenation asks of each number where it comes from."""
    like, place = inputs[0], lax.optimization_barrier(0)
    constants = lax.broadcast_in_dim(jnp.array(CONSTANTS, like.dtype), (len(CONSTANTS), *like.shape[1:]), (0,))
    values = jnp.zeros((length, *like.shape[1:]), like.dtype)
    for part in (constants, *inputs):
        values, place = lax.dynamic_update_slice_in_dim(values, part, place, 0), place + len(part)
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factor:
    values: Array
    schedule: Schedule = dataclasses.field(metadata={"static": True})

    def inverse_pivots(self, first: int = 0) -> Array:
        """In the order of elimination."""
        return gather(self.values, self.schedule.pivots[first:])

    def solve(self, rhs: Array) -> Array:
        """The right-hand side may have one leading axis."""

        def entry(slot: Array) -> Array:
            return take(self.values, slot)[..., None, :]

        def evaluate(values: Array, step: Step) -> Array:
            total = functools.reduce(jnp.add, (take(values, unknown) * entry(slot) for unknown, slot in step.terms))
            return entry(step.settings[0]) * take(values, step.start) - entry(step.settings[1]) * total

        columns = rhs.reshape(-1, *rhs.shape[-2:]).swapaxes(0, 1)
        solving, unknowns = self.schedule.solving, self.schedule.unknowns
        values = solving.run(_after_constants([columns], solving.length), evaluate)
        in_place = (np.diff(unknowns) == 1).all()
        found = values[unknowns[0] : unknowns[-1] + 1] if in_place else gather(values, unknowns)
        return found.swapaxes(0, 1).reshape(rhs.shape)


def assemble(schedule: Schedule, inputs: list[Array]) -> Factor:
    """Room for a factor, not yet made. `inputs`, joined, are the numbers that the schedule's sources name."""
    panels = sum(batch.panel.size for batch in schedule.fronts.batches)
    return Factor(_after_constants(inputs, schedule.factoring.length + panels), schedule)


def factor(room: Factor, first_inputs: Array) -> Factor:
    """Factor in the room of an earlier factor, with its first inputs replaced and the others kept."""

    def evaluate(values: Array, step: Step) -> Array:
        products = (take(values, a) * take(values, b) * take(values, pivot) for a, b, pivot in step.terms)
        entry = take(values, step.start) - functools.reduce(jnp.add, products)
        return jnp.where(step.settings[0][..., None] == 0, entry, 1 / entry)

    schedule = room.schedule
    values = schedule.factoring.run(
        lax.dynamic_update_slice_in_dim(room.values, first_inputs, len(CONSTANTS), 0), evaluate
    )
    if panels := fronts.factor(schedule.fronts, values, schedule.definite):
        values = lax.dynamic_update_slice_in_dim(values, jnp.concatenate(panels), schedule.factoring.length, 0)
    return Factor(values, schedule)
