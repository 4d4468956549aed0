"""The interface of a Hessian strategy."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxipm.ipm.iterate.current import Fit, Iterate
from jaxipm.ipm.iterate.local import Local
from jaxipm.ipm.iterate.point import Point
from jaxipm.linalg.operators import Curvature
from jaxipm.model.scaled import Model


class Linearisation(NamedTuple):
    local: Local
    curvature: Curvature
    products: Callable[[], Callable[[Array], Array]] | None
    """This sets up products with the true Hessian, to detect saddles. It is None if the true Hessian is factored."""
    memory: Any
    fit: Fit | None = None


class TakenStep(NamedTuple):
    point: Point
    length: Array
    """It is zero if no step was accepted."""
    trials: Array
    shift: Array


class Hessian(Protocol):
    def start(self, model: Model, point: Point) -> Any:
        """The strategy's memory at the first point."""
        ...

    def linearise(
        self, model: Model, point: Point, weight: Array, feasible_mode: Array | None, memory: Any
    ) -> Linearisation:
        """The local model of weight·f − yᵀc. In `feasible_mode`, f is not evaluated outside the kept rows."""
        ...

    def remember(self, memory: Any, iterate: Iterate, step: TakenStep, forget: Array) -> Any:
        """The memory to carry over a step from `iterate`."""
        ...


class Memoryless:
    def start(self, model: Model, point: Point) -> None:
        return None

    def remember(self, memory: None, iterate: Iterate, step: TakenStep, forget: Array) -> None:
        return None
