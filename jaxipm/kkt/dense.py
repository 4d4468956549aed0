"""The dense back end: one Cholesky factorisation gives both the step and the inertia.

M = W + diag + δ_w·I + Jᵀ·D⁻¹·J is positive definite just when the primal-dual matrix has the right inertia.
The compliance D is floored at δ_c in equilibrated units, so equalities, also dependent or surplus ones,
need no special case.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm import lanes
from jaxipm.kkt import inertia
from jaxipm.kkt.interface import Reduced
from jaxipm.precision import Precision
from jaxipm.state import Shift

RETRY_TOGETHER_SIZE = 10
"""Up to this size, factoring every lane again is cheaper than picking out those that failed."""


class DenseCurvature(NamedTuple):
    matrix: Array

    def times(self, vector: Array) -> Array:
        return lanes.rmatvec(self.matrix, vector)

    def diagonal(self) -> Array:
        n = self.matrix.shape[0]
        return self.matrix.reshape(n * n, -1)[:: n + 1]

    def factorable(self) -> "DenseCurvature":
        return self


class DenseFactors(NamedTuple):
    system: Reduced
    stiffness: Array
    """D⁻¹, after the floor."""
    row_size: Array
    """Each row's squared length in equilibrated units."""
    matrix: Array
    """M without δ_w. Like its factor, it has the lane axis first."""
    cholesky: Array
    shift: Array
    ok: Array

    def solve(self, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        jacobian = self.system.jacobian
        rhs = b_x + lanes.rmatvec(jacobian, self.stiffness * b_rows)
        columns = rhs.reshape(-1, *rhs.shape[-2:]).transpose(2, 1, 0)
        dx = jax.scipy.linalg.cho_solve((self.cholesky, True), columns).transpose(2, 1, 0).reshape(rhs.shape)
        return dx, self.stiffness * (b_rows - lanes.matvec(jacobian, dx))

    def rescue(self, wanted: Array, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        def by_lu(cut: Callable[[Any], Any]) -> Array:
            rhs = jnp.concatenate([b_x, b_rows])
            operands = cut((self.system, self.shift, _equilibration(self.system), self.row_size, rhs))
            return jax.vmap(_solve_unreduced, -1, -1)(*operands)

        n = b_x.shape[0]
        unsolved = jnp.full((n + b_rows.shape[0], b_x.shape[1]), jnp.nan, b_x.dtype)
        solution = lanes.in_each(wanted, by_lu, unsolved)
        return solution[:n], solution[n:]

    def negative_curvature(self, wanted: Array) -> Array:
        def by_eigh(cut: Callable[[Any], Any]) -> Array:
            matrix, size = cut((self.matrix.transpose(1, 2, 0), _equilibration(self.system)))
            return jax.vmap(_downward_direction, -1, -1)(matrix, size)

        return lanes.in_each(wanted, by_eigh, jnp.zeros_like(self.system.diagonal))


def _equilibration(system: Reduced) -> Array:
    return jnp.maximum(jnp.abs(system.curvature.diagonal()) + system.diagonal, system.typical)


def _solve_unreduced(system: Reduced, shift: Array, size: Array, row_size: Array, rhs: Array) -> Array:
    eps = Precision.of(rhs.dtype).eps
    hessian = system.curvature.matrix + jnp.diag(system.diagonal + shift)
    compliance = jnp.maximum(system.compliance, 10 * eps * row_size)
    matrix = jnp.block([[hessian, -system.jacobian.T], [system.jacobian, jnp.diag(compliance)]])
    unit = lax.rsqrt(jnp.concatenate([size, row_size + compliance]))
    return unit * jnp.linalg.solve(matrix * unit * unit[:, None], unit * rhs)


def _downward_direction(matrix: Array, size: Array) -> Array:
    unit = lax.rsqrt(size)
    vectors, values = lax.linalg.eigh(matrix * unit * unit[:, None], symmetrize_input=False)
    # All negative eigenvectors at once, so that a start symmetric in many ways is left in one step.
    return unit * (vectors @ jnp.maximum(-values, 0))


def _cholesky(matrix: Array, shift: Array) -> tuple[Array, Array]:
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    factor = lax.linalg.cholesky(matrix + shift[:, None, None] * identity, symmetrize_input=False)
    return factor, jnp.isfinite(factor[:, -1, -1])


def factor(system: Reduced, memory: Shift, correct: Array) -> DenseFactors:
    n = system.diagonal.shape[0]
    precision = Precision.of(system.diagonal.dtype)
    row_size = lanes.matvec(system.jacobian**2, 1 / _equilibration(system))
    row_size = jnp.where(row_size > precision.tiny, row_size, 1)
    stiffness = 1 / jnp.maximum(system.compliance, precision.root_eps * row_size)
    hessian = system.curvature.matrix + jnp.eye(n, dtype=stiffness.dtype)[:, :, None] * system.diagonal
    matrix = hessian.transpose(2, 0, 1) + lanes.gram(system.jacobian, stiffness)

    def pending(carry: tuple[Array, Array, Array]) -> Array:
        _, ok, shift = carry
        return correct & ~ok & inertia.can_grow(shift)

    def retry_all(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = jnp.where(pending(carry), inertia.next_shift(carry[2], memory, system.typical), carry[2])
        return *_cholesky(matrix, shift), shift

    def retry_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lane = jnp.argmax(pending(carry))
        shift = inertia.next_shift(carry[2], memory, system.typical)[lane][None]
        updates = (*_cholesky(matrix[lane][None], shift), shift)
        return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, lane, 0), carry, updates)

    together = n <= RETRY_TOGETHER_SIZE or correct.shape[0] == 1 or jax.default_backend() != "cpu"
    first = (*_cholesky(matrix, memory.floor), memory.floor)
    cholesky, ok, shift = lax.while_loop(
        lambda carry: jnp.any(pending(carry)), retry_all if together else retry_one, first
    )
    return DenseFactors(system, stiffness, row_size, matrix, cholesky, shift, ok)
