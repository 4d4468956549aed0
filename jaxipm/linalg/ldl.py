"""Sparse L·D·Lᵀ in a given order, with no pivoting: planned when traced, and run by XLA for all lanes at once.

The entries are kept as U = L·D, so that U_ij = A_ij − Σ_k U_ik·U_jk / U_kk. Short columns go on a tape, and the
dense top of the tree goes in fronts. Both substitutions are one more tape.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.linalg import fronts, tape
from jaxipm.linalg.sparse import gather, positions_within
from jaxipm.linalg.symbolic import Symbolic

DENSE_FROM = (12, 20, 32, 64, np.inf)
"""Lengths of column from which fronts might pay."""
CONSTANTS = (0.0, 1.0, -1.0)
"""They come first among a tape's inputs."""
ZERO, ONE, MINUS_ONE = range(3)
PADDING = 1.6
"""What a tape typically does, over what it needs to."""


def tape_costs(lanes: int) -> tape.Costs:
    """Measured on one CPU core. An operand costs a nanosecond to find, which the lanes share, and a little to move."""
    return tape.Costs(step=500 / lanes, operand=0.25 + 1 / lanes)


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
    costs, counts, layouts = tape_costs(lanes), symbolic.counts.astype(float), []
    solving = 3 * (2 * symbolic.height.max() * costs.step + 2 * PADDING * 2 * len(symbolic.rows) * costs.operand)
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
        cost += symbolic.height[on_tape].max(initial=0) * costs.step + PADDING * 3 * products * costs.operand
        stored = sum(3 * len(batch) * fronts.Shape.of(batch).size ** 2 for batch in batches)
        numbers = stored + 8 * len(symbolic.rows) + products / 2
        layouts.append(
            Layout(symbolic, on_tape, batches, cost + solving, numbers, 150 * (products + 2 * len(symbolic.rows)))
        )
    return min(layouts, key=lambda layout: layout.cost)


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    factoring: tape.Tape
    fronts: fronts.Schedule
    definite: bool
    pivots: np.ndarray
    solving: tape.Tape
    unknowns: np.ndarray

    @functools.cached_property
    def factor_table(self) -> np.ndarray:
        steps, operands, length, width = self.factoring.terms.shape
        return np.concatenate([self.factoring.starts, self.factoring.terms.reshape(steps, operands * length, width)], 1)

    @functools.cached_property
    def solve_table(self) -> np.ndarray:
        return np.concatenate([self.solving.starts, self.solving.terms[:, 0]], 1)


def schedule(
    layout: Layout, sources: np.ndarray, input_count: int, order: np.ndarray, definite: bool, lanes: int
) -> Schedule:
    """`sources` gives each entry's place among the inputs, or −1 for fill. `order` gives each node's place in a
    right-hand side. `definite` promises that a negative pivot anywhere but in a leaf is a failure.
    """
    symbolic, inputs, costs = layout.symbolic, len(CONSTANTS) + input_count, tape_costs(lanes)
    starts = np.where(sources < 0, ZERO, len(CONSTANTS) + sources)
    sums = _elimination(symbolic, layout.on_tape, starts, inputs)
    factoring = tape.plan(sums, inputs, 3, ZERO, idle=[ZERO, ZERO, ONE], minus=[0, MINUS_ONE, ONE], costs=costs)
    slots = factoring.slots[inputs:].copy()
    dense = fronts.schedule(symbolic, layout.batches, slots, ZERO, ONE)
    slots[dense.entries] = factoring.length + dense.places

    n = symbolic.size
    sums = _substitution(symbolic, slots, order)
    solving = tape.plan(sums, 1 + n, 1, ZERO, idle=[ZERO, ZERO, ONE], minus=[0, MINUS_ONE, ONE], costs=costs)
    return Schedule(
        factoring, dense, definite, slots[symbolic.ends[:-1]], solving, solving.slots[1 + 2 * n :][np.argsort(order)]
    )


def _elimination(symbolic: Symbolic, on_tape: np.ndarray, starts: np.ndarray, inputs: int) -> tape.Sums:
    """Each pair of entries in a column gives a term. The columns of fronts receive theirs at the end."""
    columns, place = symbolic.columns, positions_within(symbolic.counts + 1)
    pairs = place * on_tape[columns]
    lower = np.repeat(np.arange(len(columns)), pairs)
    pivot = symbolic.ends[columns[lower]]
    upper = pivot + 1 + positions_within(pairs)
    owner = symbolic.find(symbolic.rows[lower], symbolic.rows[upper])
    level = np.where(on_tape, symbolic.height, symbolic.height[on_tape].max(initial=0) + 1)[columns]
    return tape.Sums(level, starts, owner, (inputs + np.column_stack([lower, upper, pivot])).astype(np.int32))


def _substitution(symbolic: Symbolic, slots: np.ndarray, order: np.ndarray) -> tape.Sums:
    """z = L⁻¹·b and then x = L⁻ᵀ·D⁻¹·z. A term is a value, and the slots of its coefficient's two parts."""
    n, below = symbolic.size, symbolic.rows != symbolic.columns
    row, column, pivots = symbolic.rows[below], symbolic.columns[below], slots[symbolic.ends[:-1]]
    z, x, nodes = 1 + n, 1 + 2 * n, np.arange(n)
    forward = np.column_stack([z + column, slots[below], pivots[column]])
    scaling = np.column_stack([z + nodes, np.full(n, MINUS_ONE), pivots])
    backward = np.column_stack([x + row, slots[below], pivots[column]])
    top = symbolic.height.max()
    return tape.Sums(
        level=np.append(symbolic.height, 2 * top + 1 - symbolic.height),
        start=np.append(1 + order, np.full(n, ZERO)),
        owner=np.concatenate([row, n + nodes, n + column]),
        terms=np.concatenate([forward, scaling, backward]).astype(np.int32),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factor:
    values: Array
    schedule: Schedule = dataclasses.field(metadata={"static": True})

    @property
    def pivots(self) -> Array:
        """In the order of elimination."""
        return gather(self.values, self.schedule.pivots)

    def solver(self) -> "Solver":
        terms = self.schedule.solving.terms
        return Solver(gather(self.values, terms[:, 1]) / gather(self.values, terms[:, 2]), self.schedule)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    coefficients: Array
    """(steps, terms, width, lanes): the entries of L in the order in which a solve reads them."""
    schedule: Schedule = dataclasses.field(metadata={"static": True})

    def solve(self, rhs: Array) -> Array:
        """The right-hand side may have one leading axis."""
        columns = rhs.reshape(-1, *rhs.shape[-2:]).swapaxes(0, 1)

        def evaluate(step: Array, operands: Array) -> Array:
            coefficients = lax.dynamic_index_in_dim(
                self.coefficients, step, keepdims=False, allow_negative_indices=False
            )
            return operands[0] - sum(jnp.unstack(coefficients[:, :, None] * operands[1:]))

        inputs = jnp.pad(columns, [(1, 0), (0, 0), (0, 0)])
        values = self.schedule.solving.run(inputs, self.schedule.solve_table, evaluate)
        return gather(values, self.schedule.unknowns).swapaxes(0, 1).reshape(rhs.shape)


def factor(schedule: Schedule, inputs: list[Array]) -> Factor:
    """`inputs`, joined, are the numbers that the schedule's sources name."""

    def evaluate(step: Array, operands: Array) -> Array:
        lower, upper, pivot = jnp.split(operands[1:], 3)
        return operands[0] - sum(jnp.unstack(lower * upper / pivot))

    like = inputs[0]
    constants = jnp.broadcast_to(jnp.array(CONSTANTS, like.dtype)[:, None], (len(CONSTANTS), like.shape[-1]))
    values = schedule.factoring.run(jnp.concatenate([constants, *inputs]), schedule.factor_table, evaluate)
    return Factor(jnp.concatenate([values, *fronts.factor(schedule.fronts, values, schedule.definite)]), schedule)
