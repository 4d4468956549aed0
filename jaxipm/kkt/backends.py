"""The back end follows from how the matrices are stored."""

from jax import Array

from jaxipm.kkt import dense, low_rank
from jaxipm.kkt.interface import Factors, InertiaCorrection, Reduced
from jaxipm.linalg.dense import DenseCurvature, DenseMatrix
from jaxipm.linalg.operators import Operator


def factor(system: Reduced, correction: InertiaCorrection, correct: Array) -> Factors:
    """Factor a system. In the lanes of `correct`, δ_w rises until the inertia is right."""
    backend = dense if isinstance(system.curvature, DenseCurvature) else low_rank
    return backend.factor(system, correction, correct)


def least_squares_multipliers(jacobian: Operator, gradient: Array) -> Array:
    """The y that brings Jᵀy nearest to the gradient, with a small ridge in case rows are dependent."""
    assert isinstance(jacobian, DenseMatrix)
    return dense.least_squares_multipliers(jacobian, gradient)
