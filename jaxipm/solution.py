"""What a solve returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxipm.arrays.members import members_at
from jaxipm.options import HESSIANS, checked_count
from jaxipm.report import causes, message, summary
from jaxipm.report.table import Report
from jaxipm.status import Status


class Multipliers(NamedTuple):
    """For L = f − eq·y − ineq·z − (x − lower)·z_lower − (upper − x)·z_upper.

    `ineq` is negative on a row held at its upper limit. `lower` and `upper` are shaped like x.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


class Residuals(NamedTuple):
    """Largest absolute KKT residuals, in the user's units."""

    stationarity: Array
    feasibility: Array
    complementarity: Array


class History(NamedTuple):
    """Row k describes iterate k and the step that led to it. Rows past the last iterate are NaN, with kind -1."""

    x: Any
    objective: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    mu: Array
    shift: Array
    primal_step: Array
    dual_step: Array
    kind: Array


class Evaluations(NamedTuple):
    """The number of points at which the iteration evaluated the functions, their first derivatives and their Hessian.

    Evaluations made for scaling, to find the edge of a plateau, or for products with the Hessian are not counted.
    """

    functions: Array
    gradients: Array
    hessians: Array


class Iteration(NamedTuple):
    """What a `callback` is shown of an iterate, in NumPy arrays and Python numbers."""

    number: int
    """The iteration's number, which is 0 at the start."""
    x: Any
    objective: float
    residuals: Residuals
    mu: float
    member: int
    """The member's index in the batch. It is 0 in `solve`."""


class Diagnosis(NamedTuple):
    """What `Solution.message` and `Solution.report` are made from."""

    fault: Array
    entry: Array
    """The row, or for invalid bounds the entry of (x, ineq), that the message names."""
    hessian: Any = None
    """The Hessian mode's index in `HESSIANS`, or −1 if a pickled solution did not record it."""
    finding: Any = None
    """Three integers: the code of `Clues`, a function and a variable. The last two may be −1. The function is 0 for the
    objective, counts the rows from 1, and is one past the last row if the row is unknown."""
    limits: Any = None
    """The lower and upper limits of (x, ineq), clipped to `Precision.huge`. NaN marks a pickle that lacks them."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The outcome of a solve: a pytree of arrays, each with a leading axis in a batch.

    A batch has a length, and is indexed as an array is: `solutions[3]`, `solutions[:10]`, `solutions[mask]`.

    Attributes:
        x: the point, with the structure of `x0`.
        objective: its value there.
        eq: the values of the equality rows there, in the user's own structure and units.
        ineq: those of the inequality rows.
        multipliers: `.eq`, `.ineq`, `.lower` and `.upper`, for the Lagrangian
            f − eq·y − ineq·z − (x − lower)·z_lower − (upper − x)·z_upper.
        success: whether the status is `SOLVED` or `ACCEPTABLE`.
        status: a value of `Status`.
        iterations: steps tried, rejected ones included.
        residuals: `.stationarity`, `.feasibility` and `.complementarity`: the largest absolute KKT residuals.
        history: a record of the first iterates, or None unless that option was set.
        evaluations: `.functions`, `.gradients` and `.hessians`: at how many points each was evaluated.
    """

    x: Any
    objective: Array
    eq: Any
    ineq: Any
    multipliers: Multipliers
    success: Array
    status: Array
    iterations: Array
    residuals: Residuals
    history: History | None
    _diagnosis: Diagnosis
    evaluations: Evaluations | None = None
    """This is None only in a pickled solution that did not record it."""
    _added: Any = None
    """The multipliers of any lifted kinks, for a warm start."""

    @property
    def message(self) -> str:
        """What happened and what to try. Needs concrete values, so read it outside `jit`."""
        return message.describe(self)

    @property
    def hessian(self) -> str | None:
        """The `hessian` mode that was used, which the default chooses. Like `message`, it needs concrete values.

        It is None for an empty batch, and for a pickled solution that did not record it.
        """
        codes = np.unique(self._diagnosis.hessian)
        return HESSIANS[int(codes[0])] if len(codes) == 1 and codes[0] in range(len(HESSIANS)) else None

    def report(self, lines: int = 40) -> Report:
        """Each variable and row with its value, limits, multiplier and whether it is active, as text or in a notebook.

        If there are more than `lines`, each array is summarised, and shows those of its entries that matter most.
        Like `message`, it needs concrete values.
        """
        return Report.of(self, checked_count("lines", lines))

    def conflict(self, most: int | None = causes.MOST_IN_CONFLICT) -> list[tuple[str, float]]:
        """The rows and then the bounds that an `INFEASIBLE` solution could not meet together, each heaviest first.

        Each name comes with a weight. A row's is its share of the squared violation. A bound's is the share of the
        violation that moving it by its own size would remove, to first order. With any other status the list is empty.

        Args:
            most: how many to list, or None for all.
        """
        if np.ndim(self.status):
            raise TypeError("This is a batch. Ask one member for its conflict: solutions[i].conflict().")
        most = None if most is None else checked_count("most", most)
        return causes.find_conflict(self).heaviest(most) if self.status == Status.INFEASIBLE else []

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError("This is one solution, not a batch, so it has no members. Read its fields: .x, say.")
        return np.shape(self.status)[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        len(self)  # This raises for a single solution.
        return members_at(self, np.shape(self.status), index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in the leaves that a pickle lacks, so that it has the structure of any other solution."""
        self.__dict__.update(state)
        diagnosis = self._diagnosis
        if not isinstance(diagnosis, Diagnosis) or not hasattr(diagnosis.fault, "astype"):
            return
        if diagnosis.hessian is None:
            exact = self.evaluations is not None and bool(np.any(self.evaluations.hessians))
            diagnosis = diagnosis._replace(hessian=0 * diagnosis.fault - (not exact))
        if diagnosis.limits is None:
            batch, dtype = np.shape(diagnosis.fault), self.residuals.feasibility.dtype
            count = sum(math.prod(np.shape(leaf)[len(batch) :]) for leaf in jax.tree.leaves((self.x, self.ineq)))
            diagnosis = diagnosis._replace(
                finding=np.zeros((*batch, 3), np.int32), limits=np.full((*batch, 2, count), np.nan, dtype)
            )
        self.__dict__["_diagnosis"] = diagnosis

    def __repr__(self) -> str:
        return summary.as_text(*summary.contents(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.contents(self))
