"""The interface of a Hessian strategy."""

from collections.abc import Callable
from typing import Any, Protocol

from jax import Array

from jaxipm.kkt.interface import Backend
from jaxipm.local import Curvature, Local
from jaxipm.model.scaled import Model
from jaxipm.state import State


class Hessian(Protocol):
    @property
    def backend(self) -> Backend: ...

    @property
    def exact(self) -> bool:
        """Whether the factored matrix holds true second derivatives, so that it can reveal a saddle."""
        ...

    def start(self, x: Array) -> Any:
        """The strategy's memory at the first point."""
        ...

    def linearise(self, model: Model, state: State, weight: Array) -> tuple[Local, Curvature, Any]:
        """The local model at the current point, and the updated memory."""
        ...

    def products(self, model: Model, state: State, local: Local, curvature: Curvature) -> Callable[[Array], Array]:
        """Products with the Hessian itself, whatever stands in for it, to tell a saddle from a minimum."""
        ...

    def remember(self, model: Model, local: Local, before: State, after: State) -> Any:
        """The memory to carry over a step from `before`, where `local` was taken, to `after`."""
        ...
