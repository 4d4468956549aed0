"""Every way of storing a Jacobian or a Hessian. A new one is listed here, and so meets the contract tests."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxipm.linalg.dense import DenseCurvature, DenseMatrix, UpdatedCurvature
from jaxipm.linalg.low_rank import LowRankCurvature, ProductCurvature
from jaxipm.linalg.sparse import Pattern, SparseCurvature, SparseMatrix

LANES = 5


def _sparse_matrix(matrix):
    pattern = _pattern(matrix.shape[:2], (matrix != 0).any(-1).tobytes())
    return SparseMatrix.of(pattern, jnp.asarray(matrix[pattern.rows, pattern.columns]))


@functools.cache
def _pattern(shape, mask):
    """The same object for the same pattern, so that compiled code is shared."""
    return Pattern.of(np.frombuffer(mask, bool).reshape(shape))


OPERATORS = {"dense": lambda matrix: DenseMatrix.of(jnp.asarray(matrix)), "sparse": _sparse_matrix}


def _symmetric(rng, n):
    """Indefinite in the first lanes, and positive definite in the last."""
    noise = rng.normal(size=(n, n, LANES)) * (rng.uniform(size=(n, n, 1)) < 0.3)
    return noise + noise.swapaxes(0, 1) + np.eye(n)[..., None] * np.linspace(-1, 12, LANES)


def _dense(rng, n):
    matrix = _symmetric(rng, n)
    return DenseCurvature(OPERATORS["dense"](matrix)), matrix


def _sparse(rng, n):
    matrix = _symmetric(rng, n)
    return SparseCurvature(_sparse_matrix(matrix)), matrix


def _updated(rng, n):
    u, d = rng.normal(size=(n, LANES)), np.linspace(-1, 2, LANES)
    curvature = UpdatedCurvature.identity(jnp.zeros((n, LANES))).updated(2.0, [(u, d)], np.ones(LANES, bool))
    return curvature, 2 * np.eye(n)[..., None] + u * u[:, None] / d


def _low_rank(rng, n):
    scale, basis, weights = rng.uniform(1, 2, LANES), rng.normal(size=(2, n, LANES)), rng.uniform(1, 2, (LANES, 2))
    curvature = LowRankCurvature.of(jnp.asarray(scale), jnp.asarray(basis), -jnp.eye(2) / weights[:, None])
    return curvature, scale * np.eye(n)[..., None] + np.einsum("kil,lk,kjl->ijl", basis, weights, basis)


def _products(rng, n):
    curvature, matrix = _dense(rng, n)
    return ProductCurvature(curvature.times, jnp.full(LANES, 0.1), n), matrix


CURVATURES = {"dense": _dense, "sparse": _sparse, "updated": _updated, "low rank": _low_rank, "products": _products}
"""Each makes a random one of size n, and gives its entries too."""

BACKENDS = [
    ("dense", "dense"),
    ("updated", "dense"),
    ("low rank", "dense"),
    ("sparse", "sparse"),
    ("updated", "sparse"),
    ("low rank", "sparse"),
]
"""The pairs of curvature and Jacobian that can be factored."""
