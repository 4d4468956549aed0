"""Sparse L·D·Lᵀ an entry at a time, for a CPU.

The entries are kept as U = L·D, with R = D⁻¹ on the diagonal, so that U_ij = A_ij − Σ_k U_ik·U_jk·R_k and only a pivot
needs a division. The leaves have one tape, the other columns a second, and both substitutions a third.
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
from jaxipm.backends.cpu import tape
from jaxipm.backends.cpu.tape import CONSTANTS, MINUS_ONE, ONE, ZERO, Form, Step, Sums, Tape, take
from jaxipm.linalg.groups import positions_within
from jaxipm.linalg.symbolic import Symbolic

PADDING = 1.4
"""Padding typically makes a tape read this many times the operands that it needs."""
TERM_BYTES = 150
"""Planning takes about this many bytes for each term."""
ELIMINATION = Form(linked=3, idle=(ZERO, ZERO, ZERO), minus=(ZERO, MINUS_ONE, ONE), plain=(0,))
"""The setting is 1 for a pivot, which is inverted."""
SHIFT = len(CONSTANTS)
"""The slot of the shift. The matrix comes after it."""
SUBSTITUTION = Form(linked=1, idle=(ZERO, ZERO), minus=(ZERO, MINUS_ONE), plain=(ONE, ONE))
"""A term is an unknown and a slot of the factor. The settings are the slots that multiply the start and the sum."""


class TapeAnalysis(NamedTuple):
    symbolic: Symbolic
    leaves: np.ndarray
    lanes: int

    @property
    def cost(self) -> float:
        below = self.symbolic.counts.sum()
        values = below + 3 * 2 * self.symbolic.size
        operands = 3 * self.symbolic.products.sum() + 3 * 2 * 2 * below
        return (tape.STEP_OPERANDS * values + PADDING * operands) * tape.operand_cost(self.lanes)

    @property
    def numbers(self) -> float:
        return 8 * len(self.symbolic.rows) + self.symbolic.products.sum() / 2

    @property
    def table_bytes(self) -> float:
        return TERM_BYTES * (self.symbolic.products.sum() + 2 * len(self.symbolic.rows))

    def schedule(
        self, sources: np.ndarray, input_count: int, order: np.ndarray, shifted: np.ndarray, lanes: int
    ) -> "Tapes":
        symbolic, leaves = self.symbolic, self.leaves
        condensing, slots = for_leaves(symbolic, leaves, sources, input_count, lanes)
        inputs = condensing.length
        factoring = tape.plan(_elimination(symbolic, ~leaves, shifted, slots, inputs), inputs, ELIMINATION, lanes)
        slots = factoring.slots[inputs:]
        solving = Substitution.of(symbolic, slots, order, lanes)
        return Tapes(condensing, factoring, slots[symbolic.ends[:-1]][~leaves], leaves.sum(), solving)


class Substitution(NamedTuple):
    steps: Tape
    unknowns: np.ndarray

    @classmethod
    def of(cls, symbolic: Symbolic, slots: np.ndarray, order: np.ndarray, lanes: int) -> "Substitution":
        """`slots` are those of the factor's entries, which come after the `CONSTANTS`."""
        inputs = len(CONSTANTS) + symbolic.size
        steps = tape.plan(_substitution(symbolic, slots, order), inputs, SUBSTITUTION, lanes, in_place=True)
        return cls(steps, steps.slots[inputs + symbolic.size :][np.argsort(order)])

    def __call__(self, entries: Array, rhs: Array) -> Array:
        def entry(slot: Array) -> Array:
            return take(entries, slot)[..., None, :]

        def evaluate(values: Array, step: Step) -> Array:
            total = functools.reduce(jnp.add, (take(values, unknown) * entry(slot) for unknown, slot in step.terms))
            return entry(step.settings[0]) * take(values, step.start) - entry(step.settings[1]) * total

        columns, unknowns = rhs.reshape(-1, *rhs.shape[-2:]).swapaxes(0, 1), self.unknowns
        values = self.steps.run(after_constants([columns], self.steps.length), evaluate)
        in_place = (np.diff(unknowns) == 1).all()
        found = values[unknowns[0] : unknowns[-1] + 1] if in_place else gather(values, unknowns)
        return found.swapaxes(0, 1).reshape(rhs.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Tapes:
    condensing: Tape
    factoring: Tape
    pivots: np.ndarray
    """The slots of all pivots except those of the leaves."""
    leaf_count: int
    solving: Substitution

    def condense(self, inputs: list[Array]) -> "TapeFactor":
        return TapeFactor(condensed(self.condensing, inputs, self.factoring.length), self)


def for_leaves(
    symbolic: Symbolic, leaves: np.ndarray, sources: np.ndarray, input_count: int, lanes: int
) -> tuple[Tape, np.ndarray]:
    """The tape that eliminates the leaves, and the slot of each entry after it has run."""
    slots = np.where(sources < 0, ZERO, SHIFT + 1 + sources)
    inputs = SHIFT + 1 + input_count
    sums = _elimination(symbolic, leaves, np.zeros(symbolic.size, bool), slots, inputs)
    condensing = tape.plan(sums, inputs, ELIMINATION, lanes)
    return condensing, condensing.slots[inputs:]


def condensed(condensing: Tape, inputs: list[Array], length: int) -> Array:
    return condensing.run(after_constants([jnp.zeros_like(inputs[0][:1]), *inputs], length), _eliminate)


def _elimination(
    symbolic: Symbolic, eliminated: np.ndarray, shifted: np.ndarray, starts: np.ndarray, inputs: int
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
    settings = ((place == 0) & eliminated[columns])[:, None].astype(int)
    return Sums(symbolic.postorder[columns], starts, settings, owner, terms.astype(np.int32))


def _substitution(symbolic: Symbolic, slots: np.ndarray, order: np.ndarray) -> Sums:
    """w_i = R_i·(b_i − Σ_k U_ik·w_k), and then x_k = w_k − R_k·Σ_i U_ik·x_i."""
    n, below = symbolic.size, symbolic.rows != symbolic.columns
    row, column = symbolic.rows[below], symbolic.columns[below]
    pivots = slots[symbolic.ends[:-1]]
    b, w, x = len(CONSTANTS) + n * np.arange(3)
    return Sums(
        turn=np.append(symbolic.postorder, 2 * n - symbolic.postorder),
        start=np.append(b + order, w + np.arange(n)),
        settings=np.column_stack([np.append(pivots, np.full(n, ONE)), np.tile(pivots, 2)]),
        owner=np.append(row, n + column),
        terms=np.column_stack([np.append(w + column, x + row), np.tile(slots[below], 2)]).astype(np.int32),
    )


def after_constants(inputs: list[Array], length: int) -> Array:
    """Join the `CONSTANTS` and the inputs by updates in place. XLA's concatenation would test each number's source."""
    like, place = inputs[0], lax.optimization_barrier(0)
    constants = lax.broadcast_in_dim(jnp.array(CONSTANTS, like.dtype), (len(CONSTANTS), *like.shape[1:]), (0,))
    values = jnp.zeros((length, *like.shape[1:]), like.dtype)
    for part in (constants, *inputs):
        values, place = lax.dynamic_update_slice_in_dim(values, part, place, 0), place + len(part)
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TapeFactor:
    values: Array
    schedule: Tapes = dataclasses.field(metadata={"static": True})

    def shifted(self, shift: Array) -> "TapeFactor":
        values = lax.dynamic_update_index_in_dim(self.values, shift, SHIFT, 0)
        return TapeFactor(self.schedule.factoring.run(values, _eliminate), self.schedule)

    def has_inertia(self, negative: int) -> Array:
        inverses = gather(self.values, self.schedule.pivots)
        if negative == self.schedule.leaf_count:
            return lane_tools.all_finite(jnp.where(inverses > 0, inverses, jnp.nan))
        return lane_tools.signature(inverses) == len(inverses) - 2 * (negative - self.schedule.leaf_count)

    def solve(self, rhs: Array) -> Array:
        return self.schedule.solving(self.values, rhs)


def _eliminate(values: Array, step: Step) -> Array:
    products = (take(values, lower) * take(values, upper) * take(values, pivot) for lower, upper, pivot in step.terms)
    entry = take(values, step.start) - functools.reduce(jnp.add, products)
    return jnp.where(step.settings[0] == 0, entry, 1 / entry)
