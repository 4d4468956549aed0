"""What an iteration hands to the next. Each strategy's memory is defined beside it, and is given to it alone."""

from typing import Any, NamedTuple

from jax import Array

from jaxipm.ipm.barrier.globalisation import Barrier
from jaxipm.ipm.iterate.cones import Cones
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.recovery.retry import Recovery
from jaxipm.ipm.steps.method import StepReport
from jaxipm.ipm.steps.restoration import Restoration
from jaxipm.ipm.steps.search import Search
from jaxipm.ipm.termination.progress import Monitor
from jaxipm.kkt.interface import InertiaCorrection
from jaxipm.model.box import Box
from jaxipm.model.job import Result
from jaxipm.model.scaling import Scales


class State(NamedTuple):
    """Every array has the lane axis last, and is in scaled units."""

    scales: Scales
    box: Box
    point: Point
    cones: Cones | None
    phase: Array
    feasible_mode: Array | None
    barrier: Barrier
    restoration: Restoration | None
    recovery: Recovery | None
    inertia_correction: InertiaCorrection
    dual_regularisation: Array
    method: Any
    """The step method's memory: a filter, or a penalty and a radius."""
    search: Search | None
    """The line searches that have been put off, on a back end that puts work off."""
    hessian: Any
    monitor: Monitor
    result: Result
    """The best point so far, with the status and the iteration count."""
    shown: StepReport | None
    """The report of the last step, which is kept only for a log or a history."""
    latest: Array | None
    """What a driver shows: the member (−1 if the lane was idle), the iteration number, and its row of the history."""
