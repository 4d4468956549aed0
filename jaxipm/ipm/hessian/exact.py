"""The exact Hessian of the Lagrangian."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.hessian.strategy import Linearisation, TakenStep
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.local import localise
from jaxipm.ipm.iterate.point import Point
from jaxipm.linalg.operators import Curvature, Operator
from jaxipm.model.scaled import Model


class ConstantMatrices(NamedTuple):
    jacobian: Operator
    hessian: Curvature
    """That of the objective alone."""


@dataclasses.dataclass(frozen=True)
class ExactHessian:
    is_constant: bool
    """Whether the problem is a quadratic program. Its matrices are then taken once, and kept in the lane's state."""

    def start(self, model: Model, point: Point) -> ConstantMatrices | None:
        if not (self.is_constant and model.can_keep_matrices):
            return None
        weight, y = jnp.ones_like(point.objective), jnp.zeros_like(point.y)
        slopes, hessian = model.second_derivatives(point.v[: model.n], weight, y)
        return ConstantMatrices(slopes.jacobian, hessian)

    def linearise(
        self, model: Model, point: Point, weight: Array, feasible_mode: Array | None, memory: ConstantMatrices | None
    ) -> Linearisation:
        x = point.v[: model.n]
        if memory is None:
            slopes, hessian = model.second_derivatives(x, weight, point.y)
        else:
            slopes = model.with_known_jacobian(x, weight, point.y, memory.jacobian)
            hessian = jax.tree.map(lambda entries: weight * entries, memory.hessian)
        return Linearisation(localise(model, point, weight, slopes), hessian, products=None, memory=memory)

    def remember(
        self, memory: ConstantMatrices | None, iterate: Iterate, step: TakenStep, forget: Array
    ) -> ConstantMatrices | None:
        return memory
