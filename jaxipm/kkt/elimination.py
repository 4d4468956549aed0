"""The order in which the sparse back end eliminates the system [[H, Jᵀ], [J, −D]], and its schedule.

Rows go first, which is the dense back end's condensing and needs no pivoting. A dense row would fill JᵀJ, so it goes
last, in a border, and the signs of the pivots then give the inertia.
"""

import dataclasses
import weakref

import numpy as np
from scipy import sparse

from jaxipm.linalg import ldl, ordering, symbolic
from jaxipm.linalg.sparse import Pattern


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    order: np.ndarray
    """Variables are numbered first, and then rows."""
    layout: ldl.Layout
    bordered: np.ndarray
    """The variables that a dense row involves."""
    hessian: Pattern | None
    _schedules: dict[int, ldl.Schedule] = dataclasses.field(default_factory=dict)

    def schedule(self, jacobian: Pattern, lanes: int) -> ldl.Schedule:
        """Its inputs are the whole diagonal, and then the stored entries of J and of the Hessian."""
        if lanes not in self._schedules:
            (m, n), factor, node = jacobian.shape, self.layout.symbolic, np.argsort(self.order)
            sources, count = np.full(len(factor.rows), -1), n + m + jacobian.by_row.items.size
            sources[factor.find(node[n + jacobian.rows], node[jacobian.columns])] = n + m + jacobian.slots
            if self.hessian is not None:
                sources[factor.find(node[self.hessian.rows], node[self.hessian.columns])] = count + self.hessian.slots
                count += self.hessian.by_row.items.size
            sources[factor.ends[:-1]] = self.order
            self._schedules[lanes] = ldl.schedule(self.layout, sources, count, self.order, self.order < n, lanes)
        return self._schedules[lanes]


_eliminations: weakref.WeakKeyDictionary[Pattern, Elimination] = weakref.WeakKeyDictionary()


def elimination_for(jacobian: Pattern, hessian: Pattern | None, lanes: int, budget: float = np.inf) -> Elimination:
    """Made once for a Jacobian's pattern; it then serves a diagonal Hessian too. Raises `TooMuchFill`."""
    known = _eliminations.get(jacobian)
    if known is None or hessian not in (None, known.hessian):
        known = _eliminations[jacobian] = _analyse(jacobian, hessian, lanes, budget)
    return known


def _analyse(jacobian: Pattern, hessian: Pattern | None, lanes: int, budget: float) -> Elimination:
    (m, n), rows = jacobian.shape, jacobian.structure()
    curvature = sparse.csr_array((n, n), dtype=bool) if hessian is None else hessian.structure()
    lengths = np.diff(rows.indptr).astype(float)
    # Condensing a row costs its length squared. Keeping it costs about n, and another for each row that is kept.
    dense = lengths**2 > 4 * n + 64
    dense &= lengths > dense.sum() / 2
    condensed, border = np.flatnonzero(~dense), np.flatnonzero(dense)
    if min((lengths[condensed] ** 2).sum(), n**2) > 8 * budget:
        raise symbolic.TooMuchFill
    whole = sparse.csr_array(sparse.block_array([[curvature, rows.T], [rows, sparse.csr_array((m, m), dtype=bool)]]))

    found = []
    for variables in ordering.candidates(sparse.csr_array(curvature + rows[condensed].T @ rows[condensed])):
        order = np.concatenate([n + condensed, variables, n + border])
        try:
            factor = symbolic.analyse(whole[order][:, order], budget)
        except symbolic.TooMuchFill:
            continue
        found.append((order, ldl.lay_out(factor, np.arange(n + m) < len(condensed), lanes)))
    if not found:
        raise symbolic.TooMuchFill
    order, layout = min(found, key=lambda pair: pair[1].cost)
    return Elimination(order, layout, np.bincount(rows[border].indices, minlength=n) > 0, hessian)
