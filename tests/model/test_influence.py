"""Which rows x can change, against the differences of plain JAX between random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Problem, Status
from jaxipm.api.tracing import flatten_problem
from jaxipm.model.influence import varying_rows
from tests.support import on_numpy

ON = np.array([1.0, 0.0, -1.0])
ROWS = {
    "a product": lambda x, on: on * jnp.exp(x) + 1,
    "a later product": lambda x, on: (on * x - on) * jnp.cos(x) + 1,
    "a selection": lambda x, on: jnp.where(on != 0, jnp.tanh(x), 2.0),
    "a comparison": lambda x, on: jnp.where(x > 0, 1.0, 2.0) * on,
    "equal cases": lambda x, on: jnp.where(x > 0, 1 + on, 1.0),
    "a matrix": lambda x, on: jnp.outer(on, on) @ jnp.sin(x),
    "a scatter": lambda x, on: jnp.zeros(3).at[np.array([0, 1, 0])].add(on * x**2) - on,
    "complex numbers": lambda x, on: jnp.abs(on * jnp.exp(1j * x) * x + 2),
    "terms of both signs": lambda x, on: on**2 * (jnp.exp(x) - jnp.sin(x)),
    "no x": lambda x, on: on,
}
COARSE = {
    "a sort": lambda x, on: jnp.sort(on * x),
    "a scan": lambda x, on: jax.lax.scan(lambda total, term: (total + term, term), 0.0, on * x)[1],
    "an index from x": lambda x, on: on[jnp.argmax(x)][None],
}


def found_and_true(rows):
    flat, captured = flatten_problem(Problem(lambda x, on: x @ x, rows), np.zeros(3), (ON,))
    found = on_numpy(lambda on: varying_rows(flat, jnp.zeros(3), {**captured, "args": [on]}, jnp.ones(3)))(ON)
    values = np.array([rows(x, ON) for x in np.random.default_rng(0).normal(size=(12, 3))])
    return found > 0, np.ptp(values, axis=0) > 0


@pytest.mark.parametrize("name", ROWS)
def test_an_argument_of_zero_switches_a_row_off(name):
    np.testing.assert_array_equal(*found_and_true(ROWS[name]))


@pytest.mark.parametrize("name", COARSE)
def test_an_unknown_form_never_hides_a_row_that_varies(name):
    found, true = found_and_true(COARSE[name])
    assert true.any() and found[true].all()


def test_a_row_that_is_switched_off_is_infeasible_and_one_on_a_plateau_is_not():
    def rows(x, on, width):
        return on * jnp.exp(-(((x[0] - 37.3) / width) ** 2)) - 0.5

    problem = Problem(lambda x, *_: x @ x, rows)
    solutions = jaxipm.solve_batch(problem, np.zeros((2, 1)), np.array([0.0, 1.0]), np.array([1.0, 1e-6]))
    assert solutions.status.tolist() == [Status.INFEASIBLE, Status.STALLED]
