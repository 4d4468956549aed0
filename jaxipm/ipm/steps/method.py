"""The interface of a step method: what it is asked, and what it gives back."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxipm.ipm.barrier.rule import Guidance
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.steps.search import Search
from jaxipm.kkt.interface import InertiaCorrection
from jaxipm.model.scaled import Model


class Request(NamedTuple):
    step: Array
    """The lanes that want a step of the method's own."""
    restore: Array
    """The lanes that want a restoration step, which is a direct step whatever the method."""
    curvature_check: Array
    """Lanes at a first-order point, which end there unless negative curvature leads away."""
    new_barrier: Array
    """Lanes whose barrier problem has changed, so that a filter or a penalty starts afresh."""
    iterations: Array
    guidance: Guidance
    inertia_correction: InertiaCorrection
    dual_regularisation: Array
    quorum: Array | None = None
    earlier_search: Search | None = None
    """With a quorum, the searches that earlier passes have left pending."""

    @property
    def any_step(self) -> Array:
        return self.step | self.restore


class StepReport(NamedTuple):
    """What the log and the history show of a step. Nothing is steered by it."""

    kind: Array
    primal_length: Array
    dual_length: Array
    shift: Array
    retry: Array | None = None
    """The retry that took the step's place, if any, as a position in `RETRIES` counted from 1."""


class PutOff(NamedTuple):
    """The lanes that could not finish their step in this pass, and what they will need when they take it again."""

    waiting: Array
    shift: Array
    """The next δ_w in the lanes whose inertia was wrong, and 0 in others."""
    search: Search


class Move(NamedTuple):
    point: Point
    taken: Array
    failed: Array
    """The method has no acceptable step left to try from this point."""
    consistent: Array
    """Whether the linearised rows had a solution."""
    tentative: Array
    """The step may yet be taken back, so nothing should be concluded from it."""
    escaped: Array
    """The step left a first-order point along negative curvature. Without `Needs.escape`: it may have had to."""
    trials: Array
    """How many points were evaluated."""
    length: Array
    mu: Array
    shift: Array
    memory: Any
    report: StepReport
    put_off: PutOff | None = None
    """It is None if there is no quorum."""
    direction: Array | None = None
    """The change of v that a length of 1 would have made. It is given only if cones need it."""


class Method(Protocol):
    def start(self, model: Model, point: Point, theta: Array) -> Any:
        """The method's memory at a first point with violation `theta`."""
        ...

    def advance(self, iterate: Iterate, memory: Any, request: Request) -> Move: ...
