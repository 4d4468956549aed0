"""Reverse mode through a loop of unknown length, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipm.model.forward_only import reversible
from tests.support import near


def cube(z):
    return lax.while_loop(lambda carry: carry[0] < 2, lambda carry: (carry[0] + 1, carry[1] * z), (0, z))[1]


def with_a_ref(x):
    ref = jax.new_ref(jnp.zeros(()))
    ref[...] = x**3
    return ref[...]


@pytest.mark.parametrize(
    "looping, closed",
    [
        (lambda z, a: a * cube(z), lambda z, a: a * z**3),
        (lambda z, a: jnp.abs(cube(z.conj()) + a), lambda z, a: jnp.abs(z.conj() ** 3 + a)),
        (lambda z, a: z * cube(a), lambda z, a: z * a**3),
        (lambda z, a: z * cube(2.0), lambda z, a: 8 * z),
    ],
    ids=["holomorphic", "not holomorphic", "beside the loop", "a constant loop"],
)
def test_complex_arguments_and_results(looping, closed):
    def orders(function):
        def real(x):
            return jnp.real((1 + 2j) * function(lax.complex(x[0], x[1]), x[2]))

        return jax.jit(lambda x: jnp.vstack([jax.jacfwd(real)(x), jax.grad(real)(x), jax.jacrev(jax.grad(real))(x)]))

    x = np.array([0.3, -0.8, 1.7])
    near(orders(reversible(looping))(x), orders(closed)(x), 1e-12)


def test_results_that_are_integers_and_arguments_of_two_types():
    function = reversible(lambda a, b: (cube(a * b), jnp.int32(3)))
    (for_a, for_b), count = jax.grad(function, (0, 1), has_aux=True)(np.float32(2), np.float64(0.5))
    assert (for_a.dtype, for_b.dtype) == (np.float32, np.float64)
    near([for_a, for_b, count], [1.5, 6, 3])


def test_a_ref_beside_a_constant_loop():
    function = reversible(lambda x: jax.jit(with_a_ref)(x) * cube(2.0))
    near(jax.jit(lambda x: jax.jvp(jax.grad(function), (x,), (1.0,)))(2.0), [8 * 3 * 2**2, 8 * 6 * 2])
