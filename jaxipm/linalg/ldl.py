"""Sparse L·D·Lᵀ in a given order, with no pivoting: planned when traced, and run by XLA for all lanes at once.

The entries are kept as U = L·D, with R = D⁻¹ on the diagonal, so that U_ij = A_ij − Σ_k U_ik·U_jk·R_k and only a pivot
needs a division. Short columns go on a tape, and the dense top of the tree goes in fronts. Both substitutions are one
more tape. The leaves have a tape of their own, which need not run again when the rest of the diagonal is shifted.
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
from jaxipm.linalg.groups import positions_within
from jaxipm.linalg.symbolic import Symbolic
from jaxipm.linalg.tape import CONSTANTS, MINUS_ONE, ONE, ZERO, Form, Step, Sums, Tape, take

DENSE_FROM = (12, 20, 32, 64, np.inf)
"""Lengths of column from which fronts might pay."""
PADDING = 1.4
"""What a tape typically does, over what it needs to."""
ELIMINATION = Form(linked=3, idle=(ZERO, ZERO, ZERO), minus=(ZERO, MINUS_ONE, ONE), plain=(0,))
"""The setting is 1 for a pivot, which is inverted."""
SHIFT = len(CONSTANTS)
"""The slot of the shift. The matrix comes after it."""
SUBSTITUTION = Form(linked=1, idle=(ZERO, ZERO), minus=(ZERO, MINUS_ONE), plain=(ONE, ONE))
"""A term is an unknown and a slot of the factor. The settings are the slots that multiply the start and the sum."""


def _tape_cost(values: float, operands: float, levels: float, lanes: int) -> float:
    if lane_tools.on_cpu():
        return (serial_tape.STEP_OPERANDS * values + PADDING * operands) * serial_tape.operand_cost(lanes)
    return levels * wide_tape.step_cost(lanes) + PADDING * operands * wide_tape.operand_cost(lanes)


class Layout(NamedTuple):
    """Which columns are made in fronts."""

    symbolic: Symbolic
    leaves: np.ndarray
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
            Layout(
                symbolic, leaves, on_tape, batches, cost + solving, numbers, 150 * (products + 2 * len(symbolic.rows))
            )
        )
    return min(layouts, key=lambda layout: layout.cost)


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    condensing: Tape
    factoring: Tape
    fronts: fronts.Schedule
    definite: bool
    pivots: np.ndarray
    solving: Tape
    unknowns: np.ndarray


def schedule(
    layout: Layout, sources: np.ndarray, input_count: int, order: np.ndarray, shifted: np.ndarray, lanes: int
) -> Schedule:
    """`sources` gives each entry's place among the inputs, or −1 for fill. `order` gives each node's place in a
    right-hand side. A node that is not `shifted` has a negative pivot; if all those are leaves, any other is a failure.
    """
    symbolic, leaves, n = layout.symbolic, layout.leaves, layout.symbolic.size
    slots, inputs = np.where(sources < 0, ZERO, SHIFT + 1 + sources), SHIFT + 1 + input_count
    in_fronts = np.zeros(n, bool)
    in_fronts[[pivot for batch in layout.batches for front in batch for pivot in front.pivots]] = True
    sums = _elimination(symbolic, layout.on_tape & leaves, leaves, np.zeros(n, bool), slots, inputs)
    condensing = _plan(sums, inputs, ELIMINATION, lanes, in_place=False)
    slots, inputs = condensing.slots[inputs:], condensing.length
    sums = _elimination(symbolic, layout.on_tape & ~leaves, ~leaves & ~in_fronts, shifted, slots, inputs)
    factoring = _plan(sums, inputs, ELIMINATION, lanes, in_place=False)
    slots, definite = factoring.slots[inputs:].copy(), bool((leaves | shifted).all())
    dense = fronts.schedule(symbolic, layout.batches, slots)
    slots[dense.entries] = factoring.length + dense.places
    solving = _plan(_substitution(symbolic, slots, order), len(CONSTANTS) + n, SUBSTITUTION, lanes, in_place=True)
    unknowns = solving.slots[len(CONSTANTS) + 2 * n :][np.argsort(order)]
    return Schedule(condensing, factoring, dense, definite, slots[symbolic.ends[:-1]], solving, unknowns)


def _plan(sums: Sums, inputs: int, form: Form, lanes: int, in_place: bool) -> Tape:
    if lane_tools.on_cpu():
        return serial_tape.plan(sums, inputs, form, lanes, in_place)
    return wide_tape.plan(sums, inputs, form, lanes)


def _elimination(
    symbolic: Symbolic,
    eliminated: np.ndarray,
    inverted: np.ndarray,
    shifted: np.ndarray,
    starts: np.ndarray,
    inputs: int,
) -> Sums:
    """Each pair of entries in an `eliminated` column gives a term. Other columns receive theirs at the end."""
    columns, place = symbolic.columns, positions_within(symbolic.counts + 1)
    pairs = place * eliminated[columns]
    lower = np.repeat(np.arange(len(columns)), pairs)
    pivot = symbolic.ends[columns[lower]]
    upper = pivot + 1 + positions_within(pairs)
    diagonal = symbolic.ends[:-1][shifted]
    owner = np.append(symbolic.find(symbolic.rows[lower], symbolic.rows[upper]), diagonal)
    terms = np.vstack(
        [inputs + np.column_stack([lower, upper, pivot]), np.tile([SHIFT, MINUS_ONE, ONE], (len(diagonal), 1))]
    )
    level = 1 + np.where(eliminated, symbolic.height, symbolic.height[eliminated].max(initial=0) + 1)[columns]
    settings = ((place == 0) & inverted[columns])[:, None].astype(int)
    return Sums(level, symbolic.postorder[columns], starts, settings, owner, terms.astype(np.int32))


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

    def inverse_pivots(self) -> Array:
        """In the order of elimination."""
        return gather(self.values, self.schedule.pivots)

    def is_definite(self, first: int = 0) -> Array:
        """Whether the pivots from `first` on are positive and finite."""
        inverses = gather(self.values, self.schedule.pivots[first:])
        return lane_tools.all_finite(jnp.where(inverses > 0, inverses, jnp.nan))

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


def _eliminate(values: Array, step: Step) -> Array:
    products = (take(values, lower) * take(values, upper) * take(values, pivot) for lower, upper, pivot in step.terms)
    entry = take(values, step.start) - functools.reduce(jnp.add, products)
    return jnp.where(step.settings[0][..., None] == 0, entry, 1 / entry)


def condense(schedule: Schedule, inputs: list[Array]) -> Factor:
    """A factor of which only the leaves are made. `inputs`, joined, are the numbers that the sources name."""
    length = schedule.factoring.length + sum(batch.panel.size for batch in schedule.fronts.batches)
    values = _after_constants([jnp.zeros_like(inputs[0][:1]), *inputs], length)
    return Factor(schedule.condensing.run(values, _eliminate), schedule)


def factor(room: Factor, shift: Array) -> Factor:
    """Make the rest of a factor, or make it again with another shift."""
    schedule = room.schedule
    values = schedule.factoring.run(lax.dynamic_update_index_in_dim(room.values, shift, SHIFT, 0), _eliminate)
    if panels := fronts.factor(schedule.fronts, values, schedule.definite):
        values = lax.dynamic_update_slice_in_dim(values, jnp.concatenate(panels), schedule.factoring.length, 0)
    return Factor(values, schedule)
