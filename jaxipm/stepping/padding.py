"""Problems padded to a few common sizes, with variables and rows that are fixed at zero."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Answer, Best, Duals, Job, Result, WarmStart
from jaxipm.model.relay import Question

COMMON_SIZES = (16, 64)
"""Up to the last, a dense step costs less than handing it an evaluation does."""


class Sizes(NamedTuple):
    variables: int
    eq: int
    ineq: int

    @classmethod
    def of(cls, flat: FlatProblem) -> "Sizes":
        return cls(flat.x.size, flat.eq.size, flat.ineq.size)

    @property
    def rows(self) -> int:
        return self.eq + self.ineq

    @property
    def is_small(self) -> bool:
        return max(self) <= COMMON_SIZES[-1]

    def room(self) -> "Sizes":
        """The common size that holds it, or else its own."""
        return next((Sizes(size, size, size) for size in COMMON_SIZES if max(self) <= size), self)


class Padding:
    def __init__(self, sizes: Sizes) -> None:
        room = self.room = sizes.room()
        self.variables, self._ineq = np.arange(sizes.variables), np.arange(sizes.ineq)
        self.rows = np.append(np.arange(sizes.eq), room.eq + self._ineq)
        self._limited = np.append(self.variables, room.variables + self._ineq)

    def job(self, job: Job) -> Job:
        room, warm = self.room, job.warm
        on_x = functools.partial(_placed, np.zeros(room.variables), self.variables)
        if warm is not None:
            y, lower, upper = warm.duals
            duals = Duals(_placed(np.zeros(room.rows), self.rows, y), on_x(lower), on_x(upper))
            warm = WarmStart(on_x(warm.x), duals, warm.usable)
        on_limited = functools.partial(_placed, np.zeros(room.variables + room.ineq), self._limited)
        return job._replace(
            x0=on_x(job.x0),
            lower=on_limited(job.lower),
            upper=on_limited(job.upper),
            warm=warm,
            kept=None if job.kept is None else _placed(np.zeros(room.ineq), self._ineq, job.kept),
        )

    def answer(self, question: Question, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        wholes = [np.zeros(shape) for shape in question.shapes(self.room.variables, self.room.rows)]
        for whole, axes, part in zip(wholes, question.axes(), parts, strict=True):
            whole[np.ix_(*(self.variables if axis == "x" else self.rows for axis in axes))] = part
        return np.concatenate([whole.ravel() for whole in wholes])

    def result(self, padded: Result) -> Result:
        """Of arrays with the lane axis last."""
        (x, objective, rows, (y, lower, upper)), residuals, barrier_curvature = padded.best
        own = self.variables
        answer = Answer(x[own], objective, rows[self.rows], Duals(y[self.rows], lower[own], upper[own]))
        fault_row: Any = np.searchsorted(self.rows, padded.fault_row).astype(np.int32)
        return padded._replace(best=Best(answer, residuals, barrier_curvature[self._limited]), fault_row=fault_row)


def _placed(filler: np.ndarray, places: np.ndarray, values: Any) -> Any:
    whole = filler.astype(values.dtype)
    whole[places] = values
    return whole
