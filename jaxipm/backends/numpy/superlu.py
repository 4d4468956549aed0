"""Sparse L·D·Lᵀ by SciPy's SuperLU, which the NumPy executor calls out to. With few lanes it is quicker than levels,
and it leaves nothing to trace.

SuperLU is held to the given order, with no pivoting, so the diagonal of its U is D.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxipm.backends import selection
from jaxipm.backends.numpy.interpreter.translation import python_call
from jaxipm.linalg.levels import LevelAnalysis
from jaxipm.linalg.symbolic import Symbolic
from jaxipm.unstable import ShapedArray

MOST_LANES = 64
"""Each lane is a call from Python. With more lanes, levels repay their trace."""
MOST_PRODUCTS = 1e9
"""A factor with more multiply-adds has wide fronts, and levels repay their trace by giving those to the BLAS."""
FEWEST_CONDENSED = 3000
"""From this many nodes, sparse products eliminate the leaves sooner than SuperLU, which has a fixed cost for each."""
SETTINGS = dict(permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
"""Panels of one column halve the time on the narrow fronts of networks, and cost nothing on those of meshes."""


class SuperLuAnalysis(LevelAnalysis):
    """Levels remain for a trace that may not call out, for many lanes, and for wide fronts."""

    def schedule(self, sources: np.ndarray, inputs: int, order: np.ndarray, shifted: np.ndarray, lanes: int) -> Any:
        if selection.calls_out.value and lanes <= MOST_LANES and self.symbolic.products.sum() <= MOST_PRODUCTS:
            return SuperLuSchedule(self.symbolic, sources, order, shifted)
        return super().schedule(sources, inputs, order, shifted, lanes)


class _Condensed(NamedTuple):
    """[[D, Bᵀ], [B, C]] with its diagonal block D eliminated."""

    pivots: np.ndarray
    coupling: Any
    """B, or None if D is empty."""
    rest: sparse.csc_array
    """C − B·D⁻¹·Bᵀ."""

    def solve(self, factor: Any, rhs: np.ndarray) -> np.ndarray:
        if self.coupling is None:
            return factor.solve(rhs)
        pivots = self.pivots.reshape(-1, *[1] * (rhs.ndim - 1))
        first, others = rhs[: len(pivots)] / pivots, rhs[len(pivots) :]
        others = factor.solve(others - self.coupling @ first)
        return np.concatenate([first - self.coupling.T @ others / pivots, others])


class _Lane(NamedTuple):
    values: np.ndarray
    shift: float
    matrix: _Condensed | None
    factor: Any = None
    negative: int = -1
    """The number of negative pivots. It is −1, with no factor, if a pivot is zero or not finite."""


class _Part:
    """A part of the matrix. It is made from one whose stored entries are the indices of its values, counted from 1."""

    def __init__(self, sources: sparse.csc_array) -> None:
        self._pattern = sources.sorted_indices()
        self._places = self._pattern.data - 1

    def filled(self, values: np.ndarray) -> sparse.csc_array:
        pattern = self._pattern
        matrix = sparse.csc_array((values.take(self._places), pattern.indices, pattern.indptr), pattern.shape)
        matrix.has_canonical_format = True
        return matrix


class SuperLuSchedule:
    def __init__(self, symbolic: Symbolic, sources: np.ndarray, order: np.ndarray, shifted: np.ndarray) -> None:
        given, shape = sources >= 0, (symbolic.size,) * 2
        places = symbolic.rows[given].astype(np.intc), symbolic.columns[given].astype(np.intc)
        lower = sparse.csc_array((sources[given] + 1, places), shape)
        whole = sparse.csc_array(lower + sparse.tril(lower, -1).T)
        leaves = int(np.argmax(shifted | (symbolic.height > 0))) * (symbolic.size >= FEWEST_CONDENSED)
        self._pivots, self._shifted = whole.diagonal()[:leaves] - 1, np.flatnonzero(shifted[leaves:]).astype(np.intc)
        self._coupling, self._rest = _Part(whole[leaves:, :leaves]), _Part(whole[leaves:, leaves:])
        self._order, self._places = order, np.argsort(order)
        self._lanes: list[_Lane] = []

    def condense(self, inputs: list[Array]) -> "SuperLuFactor":
        values = jnp.concatenate(inputs)
        return SuperLuFactor(values, jnp.zeros_like(values[0]), self)

    def negative_pivots(self, values: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
        return [np.array([lane.negative for lane in self._factored(values, shift)], np.int32)]

    def solve(self, values: np.ndarray, shift: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
        ordered = rhs.take(self._order, -2).T
        solution = np.full(ordered.shape, np.nan, rhs.dtype)
        for place, lane in enumerate(self._factored(values, shift)):
            if lane.matrix is not None and lane.factor is not None:
                solution[place] = lane.matrix.solve(lane.factor, ordered[place])
        return [solution.T.take(self._places, -2)]

    def _factored(self, values: np.ndarray, shifts: np.ndarray) -> list[_Lane]:
        """A trace can only carry arrays, so the last factors are kept here. A lane that has not changed keeps its own,
        which spares the lanes that have ended, and those whose inertia was right while another's δ_w is raised.
        """
        lanes, last = [], self._lanes
        for place, shift in enumerate(shifts):
            known = last[place] if last else None
            if known is None or not (
                known.values is values or np.array_equal(known.values[:, place], values[:, place])
            ):
                known = _Lane(values, np.nan, self._condensed(values[:, place]))
            if known.shift != shift and known.matrix is not None:
                known = _Lane(values, shift, known.matrix, *self._factor(known.matrix, shift))
            lanes.append(known._replace(values=values))
        self._lanes = lanes
        return lanes

    def _condensed(self, values: np.ndarray) -> _Condensed | None:
        pivots, rest = values.take(self._pivots), self._rest.filled(values)
        coupling = self._coupling.filled(values) if len(pivots) else None
        if coupling is not None:
            rest = sparse.csc_array(rest - coupling @ (coupling @ sparse.diags_array(1 / pivots)).T)
        return (
            _Condensed(pivots, coupling, rest) if np.isfinite(rest.data).all() and np.isfinite(pivots).all() else None
        )

    def _factor(self, matrix: _Condensed, shift: float) -> tuple[Any, int]:
        rest = matrix.rest
        if not np.isfinite(shift):
            return None, -1
        if shift != 0:
            rest = rest + sparse.csc_array((np.full(len(self._shifted), shift), (self._shifted,) * 2), rest.shape)
        try:
            factor = splu(rest, options=dict(SymmetricMode=True, Equil=False), **SETTINGS)
        except RuntimeError:  # The matrix is singular.
            return None, -1
        pivots = np.concatenate([matrix.pivots, factor.U.diagonal()])
        # SuperLU leaves the diagonal where it meets an exact zero.
        if (factor.perm_r != factor.perm_c).any() or not np.isfinite(pivots).all():
            return None, -1
        return factor, int(np.count_nonzero(pivots < 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SuperLuFactor:
    values: Array
    shift: Array
    schedule: SuperLuSchedule = dataclasses.field(metadata={"static": True})

    def shifted(self, shift: Array) -> "SuperLuFactor":
        return SuperLuFactor(self.values, shift, self.schedule)

    def has_inertia(self, negative: int) -> Array:
        return self._ask(self.schedule.negative_pivots, ShapedArray(self.shift.shape, np.int32)) == negative

    def solve(self, rhs: Array) -> Array:
        return self._ask(self.schedule.solve, ShapedArray(rhs.shape, rhs.dtype), rhs)

    def _ask(self, function: Any, result: ShapedArray, *others: Array) -> Array:
        return python_call.bind(self.values, self.shift, *others, function=function, results=(result,))[0]
