"""What an iteration hands to the next. Every array has the lane axis last, and is in scaled units."""

from typing import Any, NamedTuple

from jax import Array

from jaxipm.model.box import Box
from jaxipm.model.job import Result
from jaxipm.model.scaling import Scales


class Point(NamedTuple):
    v: Array
    """The variables x followed by the slacks."""
    gap: Array
    """Distances to the lower and upper limits."""
    z: Array
    """Multipliers of the limits."""
    y: Array
    """Multipliers of the rows."""
    objective: Array
    rows: Array


class Barrier(NamedTuple):
    mu: Array
    ceiling: Array
    free: Array
    """Whether the adaptive rule chooses μ; otherwise it falls monotonically."""
    locked: Array
    """Whether monotone mode is to last, after a restart."""
    references: Array
    """Φ at the last few iterates that made progress."""
    age: Array
    """Iterations spent at this μ."""


class Restoration(NamedTuple):
    active: Array
    goal: Array
    """The violation to reach before going back."""
    saved_mu: Array
    creeping: Array
    """Iterations in a row that barely lowered the violation."""


class Recovery(NamedTuple):
    """What a run needs to go on from another point, and how often it has."""

    first_x: Array
    last_x: Array
    """The last point with finite derivatives if `last_is_sound`, and otherwise where this attempt began."""
    last_is_sound: Array
    retreats: Array
    """In a row."""
    restorations: Array
    restarts: Array
    doubts: Array
    trap: Array
    """The violation at which the last attempt ended; zero during the first."""
    ceiling: Array
    """No step may raise θ beyond this."""
    doubted_objective: Array


class Shift(NamedTuple):
    """δ_w, the multiple of the identity that corrects the inertia."""

    last: Array
    """The last nonzero value."""
    floor: Array
    """The value to try first."""


class Monitor(NamedTuple):
    """What the termination tests remember."""

    record: Array
    """The lowest KKT error so far, of the problem and of restoration."""
    quiet: Array
    """Iterations since the record was clearly beaten."""
    idle: Array
    """Iterations in a row that did not move x."""
    checkpoint: Array
    """The objective and the violation when progress was last reviewed."""
    best_rank: Array
    """The KKT error, violation and objective of the point held in the result."""
    restarts: Array
    """Counts escapes from saddles, and restorations that the review ordered, to limit both."""
    early_multipliers: Array
    """The size of the multipliers when the KKT error came within the square root of `tol`."""
    holding: Array
    """Whether steps keep the residual as it is, since lowering it further would only raise the multipliers."""


class LastStep(NamedTuple):
    """For the log and the history only."""

    kind: Array
    primal_length: Array
    dual_length: Array
    shift: Array


class State(NamedTuple):
    scales: Scales
    box: Box
    point: Point
    barrier: Barrier
    restoration: Restoration
    recovery: Recovery
    shift: Shift
    dual_regularisation: Array
    method: Any
    """The step method's own memory: a filter, or a penalty and a radius."""
    hessian: Any
    """The Hessian strategy's own memory."""
    keeping: Array | None
    """In feasible mode, whether the chosen rows have come to hold and are now kept so."""
    monitor: Monitor
    last_step: LastStep | None
    result: Result
    """The best point so far, with the status and the iteration count."""
