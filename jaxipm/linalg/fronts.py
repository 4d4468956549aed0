"""The dense top of an elimination tree, by the multifrontal method (Duff and Reid).

Columns with nearly the same pattern form a front. Fronts of one height and about one size are padded and
factored together, by LAPACK and matrix products. A front's Schur complement is gathered by its parent.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.subset import gather
from jaxipm.linalg.symbolic import Symbolic
from jaxipm.linalg.tape import ONE, ZERO

RELAXATION, FREE_ZEROS = 0.15, 200
"""A child joins its parent's front if that adds this share of zeros, or as few as cost less than a front does."""
MOST_BATCHES = 32
"""Each is compiled by itself, in about a quarter of a second."""
RELUCTANCES = (10, 100, 1e3, 1e4, 1e5)
"""Tried in turn, until the fronts fit in that many batches."""
BATCH_COST, FRONT_COST, ENTRY_COST, PRODUCT_COST = 2e4, 2e3, 1.5, 0.15
"""Nanoseconds for a batch's launches, a front's library calls, an entry moved and a multiply-add."""


@dataclasses.dataclass(eq=False)
class Front:
    pivots: list[int]
    border: np.ndarray
    """The rows below the pivots."""
    children: list["Front"]
    leaves: list[int]
    """Long columns with no children, which are independent and so are all eliminated by one product."""
    height: int = 1


class Shape(NamedTuple):
    pivots: int
    border: int
    children: int
    leaves: int

    @classmethod
    def of(cls, fronts: list[Front]) -> "Shape":
        return cls(
            *np.max([[len(f.pivots), len(f.border), len(f.children), len(f.leaves)] for f in fronts], 0).tolist()
        )

    @property
    def size(self) -> int:
        return self.pivots + self.border

    @property
    def cost(self) -> float:
        products = self.pivots * (self.pivots**2 / 3 + self.size * self.border) + self.leaves * self.size**2
        return FRONT_COST + ENTRY_COST * (self.children + 3) * self.size**2 + PRODUCT_COST * products


def find_fronts(symbolic: Symbolic, dense: np.ndarray, leaves: np.ndarray) -> list[Front]:
    """Group the `dense` columns, which include their ancestors. The `leaves` have their parents among them."""
    waiting: dict[int, list[Front]] = {}
    attached: dict[int, list[int]] = {}
    for leaf in np.flatnonzero(leaves).tolist():
        attached.setdefault(int(symbolic.parent[leaf]), []).append(leaf)
    fronts = []
    for column in np.flatnonzero(dense).tolist():
        front = Front([column], symbolic.below(column), [], attached.get(column, []))
        for child in sorted(waiting.pop(column, []), key=lambda child: -len(child.border)):
            size, count = len(front.pivots) + len(front.border), len(child.pivots)
            if count * (size - len(child.border)) <= RELAXATION * min(count, size) * size + FREE_ZEROS:
                front.pivots, front.leaves = child.pivots + front.pivots, child.leaves + front.leaves
                front.children += child.children
            else:
                front.children.append(child)
                fronts.append(child)
        front.height += max((child.height for child in front.children), default=0)
        waiting.setdefault(int(symbolic.parent[column]), []).append(front)
    return fronts + waiting.get(symbolic.size, [])


def batch_fronts(fronts: list[Front], lane_count: int) -> tuple[list[list[Front]], float]:
    """Batches in an order in which they can be factored, and their cost for one lane."""
    for reluctance in RELUCTANCES:
        batches = _batches(fronts, lane_count, reluctance)
        if len(batches) <= MOST_BATCHES:
            return batches, sum(_cost(batch, lane_count) for batch in batches)
    return batches, np.inf


def _batches(fronts: list[Front], lane_count: int, reluctance: float) -> list[list[Front]]:
    batches: list[list[Front]] = []
    for height in sorted({front.height for front in fronts}):
        rest = sorted((front for front in fronts if front.height == height), key=lambda f: -Shape.of([f]).cost)
        while rest:
            splits = np.unique(np.linspace(1, len(rest), 12).astype(int))
            costs = [
                _cost(rest[:cut], lane_count, reluctance) + _cost(rest[cut:], lane_count, reluctance) for cut in splits
            ]
            cut = splits[np.argmin(costs)]
            batches.append(rest[:cut])
            rest = rest[cut:]
    return batches


def _cost(fronts: list[Front], lane_count: int, reluctance: float = 1) -> float:
    """A further batch must also pay for compiling it, hence the `reluctance`."""
    return reluctance * BATCH_COST / lane_count + len(fronts) * Shape.of(fronts).cost if fronts else 0


class Batch(NamedTuple):
    shape: Shape
    panel: np.ndarray
    """(fronts, size, pivots): the slots of the entries that the tape has left."""
    leaves: np.ndarray
    """(fronts, leaves, size + 1): the slots of the leaves' entries, and last of their inverse pivots."""
    child_rows: np.ndarray
    child_columns: np.ndarray
    """(fronts, children, size) each. Their sum is an entry's place among the Schur complements."""
    first_complement: int


class Schedule(NamedTuple):
    batches: list[Batch]
    complement_size: int
    entries: np.ndarray
    places: np.ndarray
    """These entries of the factor are found at these places in the flat panels."""


def schedule(symbolic: Symbolic, batched: list[list[Front]], slots: np.ndarray) -> Schedule:
    """`slots` says where the tape leaves each entry."""
    slots, batches, entries, places = np.append(slots, ZERO), [], [np.zeros(0, int)], [np.zeros(0, int)]
    # Each complement has a row and a column of zeros added, for the rows of its parent that it lacks.
    complements: dict[Front, tuple[int, int]] = {}
    complement_size, panel_size = 1, 0
    for fronts in batched:
        shape, count, first = Shape.of(fronts), len(fronts), complement_size
        panel = np.full((count, shape.size, shape.pivots), ZERO, np.int32)
        panel[:, np.arange(shape.pivots), np.arange(shape.pivots)] = ONE
        leaves = np.full((count, shape.leaves, shape.size + 1), ZERO, np.int32)
        leaves[:, :, -1] = ONE
        child_rows, child_columns = np.zeros((2, count, shape.children, shape.size), np.int32)
        for i, front in enumerate(fronts):
            pivots = np.sort(front.pivots)
            nodes, own = np.append(pivots, front.border), np.arange(len(pivots))
            at = np.append(own, shape.pivots + np.arange(len(front.border)))
            found = symbolic.find(nodes[:, None], pivots)
            panel[i, at[:, None], own] = slots[found]
            row, column = np.nonzero((found >= 0) & (at[:, None] >= own))
            entries.append(found[row, column])
            places.append(panel_size + (i * shape.size + at[row]) * shape.pivots + column)
            leaf = np.array(front.leaves, int)
            leaves[i][: len(leaf), at] = slots[symbolic.find(leaf[:, None], nodes)]
            leaves[i, : len(leaf), -1] = slots[symbolic.ends[leaf]]
            for k, child in enumerate(front.children):
                start, side = complements[child]
                child_columns[i, k] = side - 1
                child_columns[i, k, at[np.searchsorted(nodes, child.border)]] = np.arange(len(child.border))
                child_rows[i, k] = start + side * child_columns[i, k]
            complements[front] = complement_size, shape.border + 1
            complement_size += (shape.border + 1) ** 2
        panel_size += panel.size
        batches.append(Batch(shape, panel, leaves, child_rows, child_columns, first))
    return Schedule(batches, complement_size, np.concatenate(entries), np.concatenate(places))


def factor(schedule: Schedule, values: Array, definite: bool) -> list[Array]:
    """The flat panels of L·D, with D⁻¹ on the diagonal. Unless `definite`, pivots may have either sign."""
    lane_count, panels = values.shape[-1], []
    complements = jnp.zeros((schedule.complement_size, lane_count), values.dtype)
    for shape, panel_slots, leaf_slots, child_rows, child_columns, first in schedule.batches:
        front = jnp.pad(gather(values, panel_slots), [(0, 0), (0, 0), (0, shape.border), (0, 0)])
        if shape.children:
            # Behind a barrier, or the compiler would store their whole table of sums.
            rows, columns = lax.optimization_barrier((child_rows, child_columns))
            parts = gather(complements, rows[:, :, :, None] + columns[:, :, None, :])
            front += sum(jnp.unstack(parts, axis=1)) if shape.children <= 8 else parts.sum(1)
        front = jnp.moveaxis(front, -1, 0)
        if shape.leaves:
            leaves = jnp.moveaxis(gather(values, leaf_slots), -1, 0)
            front -= (leaves[..., :-1] * leaves[..., -1:]).mT @ leaves[..., :-1]
        panel, removed = (_by_cholesky if definite else _by_elimination)(front[..., : shape.pivots])
        panel = jnp.where(jnp.eye(shape.size, shape.pivots, dtype=bool), 1 / panel, panel)
        panels.append(jnp.moveaxis(panel, 0, -1).reshape(-1, lane_count))
        if shape.border:
            complement = jnp.pad(front[..., shape.pivots :, shape.pivots :] - removed, [(0, 0), (0, 0), (0, 1), (0, 1)])
            complement = jnp.moveaxis(complement, 0, -1).reshape(-1, lane_count)
            complements = lax.dynamic_update_slice_in_dim(complements, complement, first, 0)
    return panels


def _by_cholesky(panel: Array) -> tuple[Array, Array]:
    """The factored panel, and what it removes from the rest of its front."""
    count = panel.shape[-1]

    def one(panel: Array) -> Array:
        top, below = lax.linalg.cholesky(panel[:count], symmetrize_input=False), panel[count:]
        if below.size:
            below = lax.linalg.triangular_solve(top, below, left_side=False, lower=True, transpose_a=True)
        return jnp.concatenate([top, below])

    # jaxlib spreads a batched LAPACK call over the threads that XLA itself runs on, and two such calls can deadlock.
    panels = panel.reshape(-1, *panel.shape[-2:])
    lower = (lax.map(one, panels) if lanes.on_cpu() else jax.vmap(one)(panels)).reshape(panel.shape)
    below = lower[..., count:, :]
    return lower * jnp.diagonal(lower, axis1=-2, axis2=-1)[..., None, :], below @ below.mT


def _by_elimination(panel: Array) -> tuple[Array, Array]:
    count = panel.shape[-1]

    def eliminate(k: Array, panel: Array) -> Array:
        column = lax.dynamic_slice_in_dim(panel, k, 1, panel.ndim - 1)
        multipliers = column[..., :count, :].mT / lax.dynamic_slice_in_dim(column, k, 1, panel.ndim - 2)
        return panel - column * jnp.where(jnp.arange(count) > k, multipliers, 0)

    panel = lax.fori_loop(0, count - 1, eliminate, panel)
    below, pivots = panel[..., count:, :], jnp.diagonal(panel, axis1=-2, axis2=-1)[..., None, :]
    return panel, (below / pivots) @ below.mT
