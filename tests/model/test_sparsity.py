"""Compressed derivatives equal the dense ones, and are not used where the pattern could change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm.api.tracing import flatten_problem
from jaxipm.model.derivatives import first_order, second_order
from jaxipm.model.sparsity import with_colouring
from tests.support import close

N = 36


def flattened(objective, eq, p):
    flat, parameters = flatten_problem(jaxipm.Problem(objective, eq), jnp.zeros(N), (p,))
    return flat, {**parameters, "args": [p]}


@pytest.mark.parametrize("seed", range(3))
def test_random_sparse_problems(seed):
    rng = np.random.default_rng(seed)
    i, j, k = rng.integers(N, size=(3, 20))
    # A parameter of zero, and a start at zero, must not hide an entry.
    flat, parameters = flattened(
        lambda x, p: jnp.sum(p * x[i] * jnp.sin(x[j])),
        lambda x, p: (x[j] * x[k] ** 2, jnp.diff(x) * p),
        jnp.zeros(()),
    )
    coloured = with_colouring(flat, parameters)
    assert len(coloured.colouring.seeds) <= N // 3
    at = rng.normal(size=N), {**parameters, "args": [jnp.array(1.7)]}
    y = rng.normal(size=flat.row_count)

    @jax.jit
    def ours_and_jaxs(x, parameters):
        def lagrangian(x):
            return flat.lagrangian(x, parameters, 0.5, y)[0]

        slopes = jax.grad(flat.objective)(x, parameters), jax.jacobian(flat.rows)(x, parameters)
        ours = *first_order(coloured, x, parameters), *second_order(coloured, x, parameters, 0.5, y)
        return ours, (*slopes, *slopes, jax.grad(lagrangian)(x), jax.hessian(lagrangian)(x))

    close(*ours_and_jaxs(*at), 1e-12)


@pytest.mark.parametrize(
    "eq, p",
    [
        (lambda x, p: jnp.where(x > 5, x[::-1], x), 1.0),
        (lambda x, p: jnp.maximum(x, x[::-1] - p), 1.0),
        (lambda x, p: jnp.sort(x), 1.0),
        (lambda x, p: x[p], 1),
        (lambda x, p: x[p.astype(int)], 1.0),
        (lambda x, p: jax.lax.cond(p > 0, lambda: x, lambda: x[::-1]), 1.0),
        (lambda x, p: x.sum(), 1.0),
    ],
)
def test_steered_or_dense_functions_stay_dense(eq, p):
    shape = jax.ShapeDtypeStruct((), jnp.result_type(p))
    assert with_colouring(*flattened(lambda x, p: x @ x, eq, shape)).colouring is None
