"""What is known of each array in a jaxpr before it runs."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

NOTHING: frozenset[int] = frozenset()
FEWEST_VARIABLES = 30
"""With fewer variables than this, dense matrices are always faster, so the sparsity analysis is not worth its time."""


class TooDense(Exception):
    """The pattern has more entries than the caller allows."""


@dataclasses.dataclass(eq=False)
class Deferred:
    """A constant that is computed only if a rule asks for it."""

    compute: Callable[..., Any]
    operands: list["Deferred"]
    result: Any = None

    @classmethod
    def of(cls, value: Any) -> "Deferred":
        return cls(lambda: value, [])

    def value(self) -> Any:
        # This avoids recursion, because a constant may be built by thousands of updates in a row.
        waiting = [self]
        while waiting:
            node = waiting[-1]
            if node.result is None and (missing := [operand for operand in node.operands if operand.result is None]):
                waiting += missing
                continue
            if node.result is None:
                node.result = node.compute(*(operand.result for operand in node.operands))
                node.operands = []
            waiting.pop()
        return self.result


@dataclasses.dataclass(frozen=True, eq=False)
class Fact:
    shape: tuple[int, ...]
    sources: np.ndarray | None = None
    """For each entry, the frozenset of inputs that it may depend on. Entries that are copies share one set."""
    constant: Deferred | None = None
    support: np.ndarray | None = None
    """A mask of where the array may be nonzero, if that is known although its value is not."""

    def value(self) -> np.ndarray | None:
        return None if self.constant is None else self.constant.value()

    def nonzero(self) -> np.ndarray:
        if self.support is not None:
            return self.support
        return np.broadcast_to(True, self.shape) if self.constant is None else np.asarray(self.value() != 0)

    def sets(self) -> np.ndarray:
        return filled(self.shape, NOTHING) if self.sources is None else self.sources


def filled(shape: tuple[int, ...], members: frozenset[int]) -> np.ndarray:
    return np.broadcast_to(np.array(members, object), shape)


def merged(sets: Iterable[frozenset[int]]) -> frozenset[int]:
    distinct = list({id(members): members for members in sets if members}.values())
    return distinct[0] if len(distinct) == 1 else NOTHING.union(*distinct)


def masked(sets: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return np.where(keep, sets, np.array(NOTHING, object))


_union = np.frompyfunc(lambda a, b: a if a is b or b <= a else b if a <= b else a | b, 2, 1)
"""The terms of a formula mostly depend on the same inputs, so a union seldom needs a new set."""


def sizes(sets: np.ndarray) -> np.ndarray:
    return np.fromiter(map(len, sets.flat), np.int64, sets.size).reshape(sets.shape)


@dataclasses.dataclass(frozen=True)
class Unions:
    """Unions of index sets. A union that could exceed `budget` entries raises `TooDense` before it is formed."""

    inputs: int
    budget: float

    def check(self, count: int, bounds: Callable[[], np.ndarray]) -> None:
        if count * self.inputs > self.budget and np.minimum(bounds(), self.inputs).sum() > self.budget:
            raise TooDense

    def pairwise(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        self.check(np.broadcast(a, b).size, lambda: sizes(a) + sizes(b))
        return np.asarray(_union(a, b), object)

    def along(self, sets: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        kept = [size for axis, size in enumerate(sets.shape) if axis not in axes]
        table = np.moveaxis(sets, axes, range(len(kept), sets.ndim)).reshape(np.prod(kept, dtype=int), -1)
        self.check(len(table), lambda: sizes(table).sum(1))
        return np.fromiter(map(merged, table), object, len(table)).reshape(kept)

    def running(self, sets: np.ndarray, axis: int) -> np.ndarray:
        self.check(sets.size, lambda: sizes(sets).cumsum(axis))
        return _union.accumulate(sets, axis)

    def into(self, count: int, places: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """For each of `count` places, the union of the sets sent there."""
        self.check(count, lambda: np.bincount(places, sizes(sets), count))
        order = np.argsort(places, kind="stable")
        ends = np.searchsorted(places[order], np.arange(count + 1)).tolist()
        ordered = sets[order].tolist()
        return np.fromiter((merged(ordered[a:b]) for a, b in zip(ends, ends[1:])), object, count)
