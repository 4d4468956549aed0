"""The dense back end: one Cholesky factorisation gives both the step and the inertia.

M = W + diag + δ_w·I + Jᵀ·D⁻¹·J is positive definite just when the primal-dual matrix has the right inertia.
The compliance D is floored at δ_c in equilibrated units, so equalities, also dependent or surplus ones,
need no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm import lanes
from jaxipm.kkt import cholesky, inertia
from jaxipm.kkt.interface import Reduced
from jaxipm.matrix import Matrix
from jaxipm.precision import Precision
from jaxipm.state import Shift


class DenseCurvature(NamedTuple):
    matrix: Matrix

    def times(self, vector: Array) -> Array:
        return self.matrix.transposed_times(vector)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def factorable(self) -> "DenseCurvature":
        return self


class DenseFactors(NamedTuple):
    system: Reduced
    stiffness: Array
    """D⁻¹, after the floor."""
    row_size: Array
    """Each row's squared length in equilibrated units."""
    matrix: Array
    """M without δ_w. It has the lane axis first."""
    factor: cholesky.Factor
    shift: Array
    ok: Array

    def solve(self, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        jacobian = self.system.jacobian
        dx = self.factor.solve(b_x + jacobian.transposed_times(self.stiffness * b_rows))
        return dx, self.stiffness * (b_rows - jacobian.times(dx))

    def rescue(self, wanted: Array, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        system, rhs = self.system, jnp.concatenate([b_x, b_rows])
        compliance = jnp.maximum(system.compliance, 10 * Precision.of(rhs.dtype).eps * self.row_size)
        diagonal = jnp.concatenate([system.diagonal + self.shift, compliance])
        size = jnp.concatenate([_equilibration(system), self.row_size + compliance])
        operands = system.curvature.matrix.lanes_first, system.jacobian.lanes_first, diagonal.T, size.T, rhs.T
        solution = lanes.in_each(wanted, _solve_unreduced, operands, jnp.full_like(rhs, jnp.nan))
        return solution[: len(b_x)], solution[len(b_x) :]

    def negative_curvature(self, wanted: Array) -> Array:
        size = _equilibration(self.system)
        return lanes.in_each(wanted, _downward_direction, (self.matrix, size.T), jnp.zeros_like(size))


def _equilibration(system: Reduced) -> Array:
    return jnp.maximum(jnp.abs(system.curvature.diagonal()) + system.diagonal, system.typical)


def _solve_unreduced(hessian: Array, jacobian: Array, diagonal: Array, size: Array, rhs: Array) -> Array:
    corner, unit = jnp.zeros((len(jacobian),) * 2, rhs.dtype), lax.rsqrt(size)
    matrix = jnp.block([[hessian, -jacobian.T], [jacobian, corner]]) + jnp.diag(diagonal)
    q, r = jnp.linalg.qr(matrix * unit * unit[:, None])
    return unit * jax.scipy.linalg.solve_triangular(r, (unit * rhs) @ q)


def _downward_direction(matrix: Array, size: Array) -> Array:
    unit = lax.rsqrt(size)
    vectors, values = lax.linalg.eigh(matrix * unit * unit[:, None], symmetrize_input=False)
    # All negative eigenvectors at once, so that a start symmetric in many ways is left in one step.
    return unit * (vectors @ jnp.maximum(-values, 0))


def factor(system: Reduced, memory: Shift, correct: Array) -> DenseFactors:
    n = system.diagonal.shape[0]
    precision = Precision.of(system.diagonal.dtype)
    row_size = system.jacobian.map(jnp.square).times(1 / _equilibration(system))
    row_size = jnp.where(row_size > precision.tiny, row_size, 1)
    stiffness = 1 / jnp.maximum(system.compliance, precision.eps**0.62 * row_size)
    barrier = jnp.eye(n, dtype=stiffness.dtype) * system.diagonal.T[:, None]
    matrix = system.curvature.matrix.lanes_first + barrier + system.jacobian.gram(stiffness)

    factored, shift = inertia.correct(matrix, memory, system.typical, correct)
    return DenseFactors(system, stiffness, row_size, matrix, factored, shift, factored.ok)
