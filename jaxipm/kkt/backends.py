"""The back end follows from how the matrices are stored."""

from jax import Array

from jaxipm.kkt import dense, low_rank, sparse
from jaxipm.kkt.interface import Factors, InertiaCorrection, Reduced
from jaxipm.linalg.dense import DenseCurvature, DenseMatrix
from jaxipm.linalg.operators import Operator
from jaxipm.linalg.sparse import SparseCurvature, SparseMatrix


def factor(system: Reduced, correction: InertiaCorrection, correct: Array) -> Factors:
    """Factor a system. In the lanes of `correct`, δ_w rises until the inertia is right."""
    is_dense = isinstance(system.curvature, DenseCurvature)
    if not isinstance(system.jacobian, SparseMatrix):
        return (dense if is_dense else low_rank).factor(system, correction, correct)
    if is_dense:
        system = system._replace(curvature=SparseCurvature.full(system.curvature))
    return sparse.factor(system, correction, correct)


def least_squares_multipliers(jacobian: Operator, gradient: Array, count: int) -> Array:
    """The y of the first `count` rows that brings Jᵀy nearest to the gradient, with a ridge for dependent rows."""
    if isinstance(jacobian, SparseMatrix):
        return sparse.least_squares_multipliers(jacobian, gradient, count)
    assert isinstance(jacobian, DenseMatrix)
    return dense.least_squares_multipliers(jacobian.rows(slice(count)), gradient)
