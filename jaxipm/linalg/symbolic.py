"""The pattern of L in A = L·D·Lᵀ, with no pivoting. Nodes are numbered in the order of their elimination."""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


class TooMuchFill(Exception):
    """L has more entries than the caller allows."""


@dataclasses.dataclass(frozen=True, eq=False)
class Symbolic:
    ends: np.ndarray
    """Column j has the entries ends[j] to ends[j + 1], the first of which is its diagonal."""
    rows: np.ndarray
    parent: np.ndarray
    """Each column's parent in the elimination tree. A root has the number of nodes here."""
    height: np.ndarray
    """Columns of one height do not depend on each other."""

    @property
    def size(self) -> int:
        return len(self.parent)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of entries below the diagonal in each column."""
        return np.diff(self.ends) - 1

    @functools.cached_property
    def products(self) -> np.ndarray:
        """The multiply-adds that eliminating each column takes."""
        return self.counts * (self.counts + 1.0) / 2

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.size), self.counts + 1)

    @functools.cached_property
    def postorder(self) -> np.ndarray:
        """Each column's place in an order that finishes one subtree before it begins the next."""
        n = self.size
        tree = sparse.csr_array((np.ones(n), (self.parent, np.arange(n))), (n + 1, n + 1))
        return np.argsort(csgraph.depth_first_order(tree, n, return_predecessors=False)[:0:-1])

    def below(self, column: int) -> np.ndarray:
        return self.rows[self.ends[column] + 1 : self.ends[column + 1]]

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return self.columns * self.size + self.rows

    def find(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The indices of the entries at (a, b) or (b, a), with −1 where there is none."""
        keys = np.minimum(a, b).astype(np.int64) * self.size + np.maximum(a, b)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self.rows) - 1)
        return np.where(self._keys[places] == keys, places, -1)


def analyse(structure: sparse.csr_array, budget: float) -> Symbolic:
    """A column's pattern is that of A joined with those of its children (Liu, "The Role of Elimination Trees")."""
    n, upper = structure.shape[0], sparse.csr_array(sparse.triu(structure, 1))
    ends, own = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    parent, height = [n] * n, [0] * (n + 1)
    columns, total = [], 0
    for j in range(n):
        pattern = inherited.pop(j, set())
        pattern.update(own[ends[j] : ends[j + 1]])
        pattern.add(j)
        column = np.fromiter(pattern, np.int32, len(pattern))
        column.sort()
        columns.append(column)
        total += len(column)
        # A column's rows become a clique, so this much more is already certain.
        if total + len(column) * (len(column) - 1) // 2 > budget:
            raise TooMuchFill
        pattern.remove(j)
        if pattern:
            parent[j] = first = int(column[1])
            height[first] = max(height[first], height[j] + 1)
            smaller, larger = sorted((inherited.get(first, set()), pattern), key=len)
            larger.update(smaller)
            inherited[first] = larger
    ends = np.append(0, np.cumsum([len(column) for column in columns]))
    return Symbolic(ends, np.concatenate(columns).astype(np.int64), np.array(parent), np.array(height[:n]))
