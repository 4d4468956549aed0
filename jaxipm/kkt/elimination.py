"""The order in which the sparse back end eliminates the system [[H, Jᵀ], [J, −D]], and its schedule.

Rows go first, which is the dense back end's condensing and needs no pivoting. A dense row would fill JᵀJ, so it goes
last, in a border, and the signs of the pivots then give the inertia.
"""

import contextlib
import dataclasses
import weakref

import numpy as np
from scipy import sparse

from jaxipm.backends.selection import backend, calls_out
from jaxipm.linalg import ldl, ordering, symbolic
from jaxipm.linalg.sparse import Pattern

BORDER_COST, BORDER_OVERHEAD = 4, 64
"""A row in the border costs about 4 for each variable, plus 64. Condensing a row costs the square of its length."""
OVERLAP = 8
"""Condensed rows share entries, but not enough to fit the budget once their summed fill is this many times larger."""


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    order: np.ndarray
    """Variables are numbered first, and then rows."""
    analysis: ldl.Analysis
    bordered: np.ndarray
    """The variables that a dense row involves."""
    hessian: Pattern | None
    _schedules: dict[tuple[int, bool], ldl.Schedule] = dataclasses.field(default_factory=dict)

    def schedule(self, jacobian: Pattern, lanes: int) -> ldl.Schedule:
        """Its inputs are the whole diagonal, and then the stored entries of J and of the Hessian."""
        if (key := (lanes, calls_out.value)) not in self._schedules:
            m, n = jacobian.shape
            factor, node = self.analysis.symbolic, np.argsort(self.order)
            sources = np.full(len(factor.rows), -1)
            count = n + m + jacobian.by_row.items.size
            sources[factor.find(node[n + jacobian.rows], node[jacobian.columns])] = n + m + jacobian.slots
            if self.hessian is not None:
                sources[factor.find(node[self.hessian.rows], node[self.hessian.columns])] = count + self.hessian.slots
                count += self.hessian.by_row.items.size
            sources[factor.ends[:-1]] = self.order
            self._schedules[key] = self.analysis.schedule(sources, count, self.order, self.order < n, lanes)
        return self._schedules[key]


_eliminations: weakref.WeakKeyDictionary[Pattern, dict[str, Elimination]] = weakref.WeakKeyDictionary()


def elimination_for(jacobian: Pattern, hessian: Pattern | None, lanes: int, budget: float = np.inf) -> Elimination:
    """The result is cached by Jacobian pattern and device, and serves a diagonal Hessian too. Raises `TooMuchFill`."""
    known, where = _eliminations.setdefault(jacobian, {}), backend().tuning.device
    if where not in known or hessian not in (None, known[where].hessian):
        hessian = hessian or next((one.hessian for one in known.values()), None)
        known[where] = _analyse(jacobian, hessian, lanes, budget)
    return known[where]


def _analyse(jacobian: Pattern, hessian: Pattern | None, lanes: int, budget: float) -> Elimination:
    (m, n), rows = jacobian.shape, jacobian.structure()
    curvature = sparse.csr_array((n, n), dtype=bool) if hessian is None else hessian.structure()
    lengths = np.diff(rows.indptr).astype(float)
    dense = lengths**2 > BORDER_COST * n + BORDER_OVERHEAD
    # Each row in the border also meets all the others there.
    dense &= lengths > dense.sum() / 2
    condensed, border = np.flatnonzero(~dense), np.flatnonzero(dense)
    if min((lengths[condensed] ** 2).sum(), n**2) > OVERLAP * budget:
        raise symbolic.TooMuchFill
    whole = sparse.csr_array(sparse.block_array([[curvature, rows.T], [rows, sparse.csr_array((m, m), dtype=bool)]]))

    def analysed(variables: np.ndarray) -> list[symbolic.Symbolic]:
        order = np.concatenate([n + condensed, variables, n + border])
        with contextlib.suppress(symbolic.TooMuchFill):
            found = symbolic.analyse(whole[order][:, order], budget)
            order_of[found] = order
            return [found]
        return []

    def banded(widest: int) -> list[symbolic.Symbolic]:
        variables, width = ordering.narrowest(graph)
        return analysed(variables) if width <= widest else []

    order_of: dict[symbolic.Symbolic, np.ndarray] = {}
    graph = sparse.csr_array(curvature + rows[condensed].T @ rows[condensed])
    low_fill = [found for variables in ordering.candidates(graph) for found in analysed(variables)]
    if not low_fill:
        raise symbolic.TooMuchFill
    orders = ldl.Orders(low_fill, banded, leaves=np.arange(n + m) < len(condensed), definite=len(border) == 0)
    analysis = min(backend().sparse_analyses(orders, lanes), key=lambda analysis: analysis.cost)
    bordered = np.bincount(rows[border].indices, minlength=n) > 0
    return Elimination(order_of[analysis.symbolic], analysis, bordered, hessian)
