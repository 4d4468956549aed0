"""The loop in Python. Between steps it writes the log and the history, calls back, and looks at the clock."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxipm.ipm import trace
from jaxipm.model.job import Result
from jaxipm.model.trees import Layout
from jaxipm.options import Options
from jaxipm.solution import Iteration, Residuals
from jaxipm.status import RUNNING, Status
from jaxipm.stepping.steppers import Stepper

LONGEST_WAIT = 0.2
"""Seconds in one call of a compiled program, which nothing can interrupt."""
PASS_GROWTH = 8
"""From one such call to the next, while their time is unknown or short."""


class Control(NamedTuple):
    callback: Callable[[Iteration], Any] | None = None
    max_time: float | None = None


def drive(stepper: Stepper, options: Options, control: Control, x: Layout) -> Result:
    """The clock starts after the first step, which may have had to be compiled."""
    watched, passes = options.verbose or options.history or control.callback, 1
    rows: list[np.ndarray] = []
    glance, began = stepper.advance(passes), time.perf_counter()
    while True:
        status, index = glance.status, glance.iterations - (glance.status == RUNNING)
        if watched and status != Status.INVALID_BOUNDS:
            rows += [glance.row] * (len(rows) < options.history)
            if options.verbose:
                trace.print_rows(stepper.storage, [0], [index], glance.row[: len(trace.COLUMNS), None], [True])
            if control.callback and _asks_to_stop(control.callback, index, glance.row, x) and status == RUNNING:
                status = Status.STOPPED
        left = np.inf if control.max_time is None else began + control.max_time - time.perf_counter()
        if status == RUNNING and left <= 0:
            status = Status.MAX_TIME
        if status != RUNNING:
            break
        start, before, glance = time.perf_counter(), glance.iterations, stepper.advance(passes)
        if not watched:
            each = (time.perf_counter() - start) / max(glance.iterations - before, 1) + 1e-9
            passes = int(np.clip(min(LONGEST_WAIT, left / 2) / each, 1, min(PASS_GROWTH * passes, 2**20)))
    history: Any = None
    if options.history:
        history = np.full((options.history, len(glance.row), 1), np.nan, glance.row.dtype)
        history[: len(rows), :, 0] = np.reshape(rows, (-1, len(glance.row)))
    counts: Any = np.array([[status], [index]], np.int32)
    return stepper.result()._replace(status=counts[0], iterations=counts[1], history=history)


def _asks_to_stop(callback: Callable[[Iteration], Any], index: int, row: Any, x: Layout) -> bool:
    shown = dict(zip(trace.COLUMNS, row.tolist()))
    residuals = Residuals(*(shown[name] for name in Residuals._fields))
    try:
        answer = callback(Iteration(index, x.unravel(row[len(shown) :]), shown["objective"], residuals, shown["mu"]))
    except StopIteration:
        return True
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and answer.shape == () and bool(answer))
