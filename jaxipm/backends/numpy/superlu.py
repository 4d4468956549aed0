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
SETTINGS = dict(permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
"""Panels of one column halve the time on the narrow fronts of networks, and cost nothing on those of meshes."""


class SuperLuAnalysis(LevelAnalysis):
    """Levels remain for a trace that may not call out, and for many lanes."""

    def schedule(self, sources: np.ndarray, inputs: int, order: np.ndarray, shifted: np.ndarray, lanes: int) -> Any:
        if selection.calls_out.value and lanes <= MOST_LANES:
            return SuperLuSchedule(self.symbolic, sources, order, shifted)
        return super().schedule(sources, inputs, order, shifted, lanes)


class _Factored(NamedTuple):
    values: np.ndarray
    shift: np.ndarray
    factors: list[Any]
    """One for each lane, or None where a pivot is zero or not finite."""
    negative: np.ndarray
    """The number of negative pivots in each lane, or −1 where it has no factor."""


class SuperLuSchedule:
    def __init__(self, symbolic: Symbolic, sources: np.ndarray, order: np.ndarray, shifted: np.ndarray) -> None:
        given, shape = sources >= 0, (symbolic.size,) * 2
        lower = sparse.csc_array((sources[given] + 1, (symbolic.rows[given], symbolic.columns[given])), shape)
        whole = sparse.csc_array(lower + sparse.tril(lower, -1).T).sorted_indices()
        self._sources, self._structure = whole.data - 1, (whole.indices.astype(np.intc), whole.indptr.astype(np.intc))
        columns = np.repeat(np.arange(symbolic.size), np.diff(whole.indptr))
        self._shifted = np.flatnonzero((whole.indices == columns) & shifted[columns])
        self._order, self._places = order, np.argsort(order)
        self._last: _Factored | None = None

    def condense(self, inputs: list[Array]) -> "SuperLuFactor":
        values = jnp.concatenate(inputs)
        return SuperLuFactor(values, jnp.zeros_like(values[0]), self)

    def negative_pivots(self, values: np.ndarray, shift: np.ndarray) -> list[np.ndarray]:
        return [self._factored(values, shift).negative]

    def solve(self, values: np.ndarray, shift: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
        ordered = rhs.take(self._order, -2).T
        solution = np.full(ordered.shape, np.nan, rhs.dtype)
        for lane, factor in enumerate(self._factored(values, shift).factors):
            if factor is not None:
                solution[lane] = factor.solve(ordered[lane])
        return [solution.T.take(self._places, -2)]

    def _factored(self, values: np.ndarray, shift: np.ndarray) -> _Factored:
        """A trace can only carry arrays, so the last factors are kept here. A lane that has not changed keeps its own,
        which spares the lanes that have ended, and those whose inertia was right while another's δ_w is raised.
        """
        last = self._last
        if last is None:
            last = _Factored(np.full_like(values, np.nan), shift, [None] * len(shift), np.zeros(len(shift), np.int32))
        changed = shift != last.shift
        if values is not last.values:
            changed |= (values != last.values).any(0)
        factors, negative = list(last.factors), last.negative.copy()
        for lane in np.flatnonzero(changed):
            factors[lane], negative[lane] = self._factor(values[:, lane], shift[lane])
        self._last = found = _Factored(values, shift, factors, negative)
        return found

    def _factor(self, values: np.ndarray, shift: float) -> tuple[Any, int]:
        entries = values.take(self._sources)
        entries[self._shifted] += shift
        if not np.isfinite(entries).all():
            return None, -1
        matrix = sparse.csc_array((entries, *self._structure), (len(self._order),) * 2)
        matrix.has_canonical_format = True
        try:
            factor = splu(matrix, options=dict(SymmetricMode=True, Equil=False), **SETTINGS)
        except RuntimeError:  # The matrix is singular.
            return None, -1
        pivots = factor.U.diagonal()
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
