"""Solve 4,096 variants of Hock and Schittkowski's problem 71 in one call."""

import jax
import jax.numpy as jnp

import jaxipm

problem = jaxipm.Problem(
    objective=lambda x, a, b: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda x, a, b: jnp.sum(x**2) - a,
    ineq=lambda x, a, b: jnp.prod(x) - b,
    bounds=(1, 5),
)
a = jax.random.uniform(jax.random.key(0), (4096,), minval=35, maxval=45)
b = jax.random.uniform(jax.random.key(1), (4096,), minval=20, maxval=30)
print(jaxipm.solve_batch(problem, [1, 5, 5, 1], a, b, in_axes=(None, 0, 0)))
