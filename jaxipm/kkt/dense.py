"""The dense back end: one Cholesky factorisation gives both the step and the inertia.

M = W + diag + δ_w·I + Jᵀ·D⁻¹·J is positive definite just when the primal-dual matrix has the right inertia.
The compliance D is floored at δ_c in equilibrated units, so equalities, also dependent or surplus ones,
need no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from tune import T

from jaxipm import lanes
from jaxipm.kkt import cholesky, inertia
from jaxipm.kkt.interface import Reduced
from jaxipm.precision import Precision
from jaxipm.state import Shift


class DenseCurvature(NamedTuple):
    matrix: Array

    def times(self, vector: Array) -> Array:
        return lanes.rmatvec(self.matrix, vector)

    def diagonal(self) -> Array:
        return cholesky.diagonal(self.matrix)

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
        dx = self.factor.solve(b_x + lanes.rmatvec(jacobian, self.stiffness * b_rows))
        return dx, self.stiffness * (b_rows - lanes.matvec(jacobian, dx))

    def rescue(self, wanted: Array, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        rhs = jnp.concatenate([b_x, b_rows])
        operands = self.system, self.shift, _equilibration(self.system), self.row_size, rhs
        solution = lanes.in_each(
            wanted, jax.vmap(_solve_unreduced, -1, -1), operands, jnp.full_like(rhs, jnp.nan)
        )
        return solution[: len(b_x)], solution[len(b_x) :]

    def negative_curvature(self, wanted: Array) -> Array:
        operands = self.matrix.transpose(1, 2, 0), _equilibration(self.system)
        return lanes.in_each(
            wanted, jax.vmap(_downward_direction, -1, -1), operands, jnp.zeros_like(operands[1])
        )


def _equilibration(system: Reduced) -> Array:
    return jnp.maximum(jnp.abs(system.curvature.diagonal()) + system.diagonal, system.typical)


def _solve_unreduced(system: Reduced, shift: Array, size: Array, row_size: Array, rhs: Array) -> Array:
    eps = Precision.of(rhs.dtype).eps
    hessian = system.curvature.matrix + jnp.diag(system.diagonal + shift)
    compliance = jnp.maximum(system.compliance, 10 * eps * row_size)
    matrix = jnp.block([[hessian, -system.jacobian.T], [system.jacobian, jnp.diag(compliance)]])
    unit = lax.rsqrt(jnp.concatenate([size, row_size + compliance]))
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
    row_size = lanes.matvec(system.jacobian, 1 / _equilibration(system), of=jnp.square)
    row_size = jnp.where(row_size > precision.tiny, row_size, 1)
    stiffness = 1 / jnp.maximum(system.compliance, T("dc", 1.0, row_size) * precision.root_eps * row_size)
    barrier = jnp.eye(n, dtype=stiffness.dtype) * system.diagonal.T[:, None]
    matrix = system.curvature.matrix.transpose(2, 0, 1) + barrier + lanes.gram(system.jacobian, stiffness)

    factored, shift = inertia.correct(matrix, memory, system.typical, correct)
    return DenseFactors(system, stiffness, row_size, matrix, factored, shift, factored.ok)
