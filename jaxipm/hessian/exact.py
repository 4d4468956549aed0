"""The exact, dense Hessian of the Lagrangian."""

from collections.abc import Callable

from jax import Array

from jaxipm.kkt import dense
from jaxipm.local import Curvature, Local, localise
from jaxipm.model.scaled import Model
from jaxipm.state import State


class ExactHessian:
    backend = staticmethod(dense.factor)
    exact = True

    def start(self, x: Array) -> None:
        return None

    def linearise(self, model: Model, state: State, weight: Array) -> tuple[Local, dense.DenseCurvature, None]:
        point = state.point
        slopes, hessian = model.second_derivatives(point.v[: model.n], weight, point.y)
        return localise(model, point, weight, slopes), dense.DenseCurvature(hessian), None

    def products(self, model: Model, state: State, local: Local, curvature: Curvature) -> Callable[[Array], Array]:
        return curvature.times

    def remember(self, model: Model, local: Local, before: State, after: State) -> None:
        return None
