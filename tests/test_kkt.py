"""One contract for the kkt back ends, against NumPy's solve of the whole system."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxipm.hessian.lbfgs import Lbfgs
from jaxipm.kkt import dense, low_rank
from jaxipm.kkt.interface import Reduced
from jaxipm.matrix import Matrix
from jaxipm.state import Shift
from tests.support import near

LANES, ROWS, MEMORY = 5, 3, 4


@functools.partial(jax.jit, static_argnums=0)
def refined(backend, system, b_x, b_rows):
    factors = backend(system, Shift(jnp.zeros(LANES), jnp.zeros(LANES)), jnp.ones(LANES, bool))
    dx, dy = factors.solve(b_x, b_rows)
    force = system.curvature.times(dx) + (system.diagonal + factors.shift) * dx
    ex, ey = factors.solve(
        b_x - force + jnp.einsum("ijl,il->jl", system.jacobian.lanes_last, dy),
        b_rows - jnp.einsum("ijl,jl->il", system.jacobian.lanes_last, dx) - system.compliance * dy,
    )
    return jnp.concatenate([dx + ex, dy + ey]), factors.shift


def random_system(rng, curvature, n):
    compliance = np.array([0, 1e-9, 10.0])[:, None] * np.ones(LANES)
    diagonal = 10 ** rng.uniform(-6, 1, (n, LANES))
    system = Reduced(curvature, diagonal, Matrix.of(rng.normal(size=(ROWS, n, LANES))), compliance, np.ones(LANES))
    return system, rng.normal(size=(n, LANES)), rng.normal(size=(ROWS, LANES))


def whole_matrix(hessian, system, lane, shift=0.0):
    jacobian = system.jacobian.lanes_last[..., lane]
    top = hessian[..., lane] + np.diag(system.diagonal[:, lane] + shift)
    return np.block([[top, -jacobian.T], [jacobian, np.diag(system.compliance[:, lane])]])


@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("seed", range(4))
def test_dense_corrects_the_inertia_only_when_it_is_wrong(n, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(n, n, LANES))
    hessian = noise + noise.transpose(1, 0, 2) + np.eye(n)[..., None] * np.linspace(-1, 12, LANES)
    system, *rhs = random_system(rng, dense.DenseCurvature(Matrix.of(hessian)), n)
    solution, shift = refined(dense.factor, system, *rhs)

    def positive_eigenvalues(matrix):
        return np.sum(np.linalg.eigvalsh(matrix * np.r_[np.ones(n), -np.ones(ROWS)][:, None]) > 0)

    for lane in range(LANES):
        matrix = whole_matrix(hessian, system, lane, shift[lane])
        assert positive_eigenvalues(matrix) == n
        assert (shift[lane] == 0) == (positive_eigenvalues(whole_matrix(hessian, system, lane)) == n)
        near(solution[:, lane], np.linalg.solve(matrix, np.concatenate(rhs)[:, lane]), 1e-8)


@pytest.mark.parametrize("pair_count", [0, 1, 3, MEMORY, MEMORY + 1, 3 * MEMORY - 1])
@pytest.mark.parametrize("seed", range(4))
def test_woodbury_step_equals_the_dense_step_on_the_same_matrix(pair_count, seed):
    rng, n, strategy = np.random.default_rng(seed), 9, Lbfgs(MEMORY)
    memory, pairs = strategy.identity(jnp.zeros((n, LANES))), []
    for _ in range(pair_count):
        s = rng.normal(size=(n, LANES))
        s /= np.linalg.norm(s, axis=0)
        pairs.append((s, s * rng.uniform(0.2, 5, s.shape)))
        memory = strategy.update(memory, *pairs[-1])

    # The textbook recursion, from ξ·I over the pairs that are still remembered.
    matrix = np.eye(n)[..., None] * (np.sum(np.prod(pairs[-1], 0), 0) if pairs else np.ones(LANES))
    for s, y in pairs[-MEMORY:]:
        image = np.einsum("ijl,jl->il", matrix, s)
        matrix = matrix + y * y[:, None] / np.sum(s * y, 0) - image * image[:, None] / np.sum(s * image, 0)

    system, *rhs = random_system(rng, strategy.curvature(memory), n)
    woodbury = refined(low_rank.factor, system, *rhs)[0]
    near(
        woodbury,
        refined(dense.factor, system._replace(curvature=dense.DenseCurvature(Matrix.of(matrix))), *rhs)[0],
        1e-9,
    )
    for lane in range(LANES):
        near(
            woodbury[:, lane],
            np.linalg.solve(whole_matrix(matrix, system, lane), np.concatenate(rhs)[:, lane]),
            1e-9,
        )
