"""The evidence by which a variable gets its unit. The first iterate shows it: a start on a bound is pushed by 1%."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Problem
from tests.support import near

UNITS = np.array([1e-9, 1.0, 1e9])


def solve(objective, start, bounds=(0, None), **options):
    problem = Problem(objective, bounds=bounds)
    return jax.device_get(jaxipm.solve(problem, np.array(start), executor="numpy", history=1, **options))


def steep(x):
    """A push of 0.01 in the smallest unit would overflow."""
    return jnp.sum(jnp.exp(x / UNITS) - 3 * x / UNITS)


@pytest.mark.parametrize("start", [0.5, 0.0])
def test_a_start_of_the_right_size_or_its_slopes_give_the_units(start):
    solution = solve(steep, start * UNITS)
    assert solution.success and solution.iterations < 15
    near(solution.x / UNITS, np.full(3, np.log(3)))
    assert np.all(np.abs(np.log10(solution.history.x[0] / UNITS / max(start, 0.01))) < 1)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.sum((x - 1) ** 2),
        lambda x: 1e8 + jnp.sum((x - 1) ** 2),
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
    ],
    ids=["plain", "a large constant", "no slope"],
)
@pytest.mark.parametrize("start", [0.0, 1e-8])
def test_neither_an_accident_nor_a_misleading_slope_is_a_unit(objective, start):
    near(solve(objective, [start, 0.5]).history.x[0], [0.01, 0.5], 1e-12)


def test_the_infinite_slope_of_a_root_at_zero_is_no_unit():
    near(solve(lambda x: jnp.sum(x - 2 * jnp.sqrt(x)) + 5, [0, 0.5]).history.x[0], [0.01, 0.5], 1e-12)


@pytest.mark.parametrize("term", [lambda x: -2 * jnp.sqrt(x), lambda x: -jnp.log(x), lambda x: 1 / x])
def test_a_start_that_only_dodges_a_singularity_is_left_behind(term):
    solution = solve(lambda x: jnp.sum(x + term(x)), [1e-8, 0.5])
    assert solution.success
    near(solution.x, [1, 1])


def test_a_limit_that_is_there_just_in_case_does_not_set_mu():
    def objective(x):
        return jnp.sum((x - 1) ** 4 + x**2)

    free, boxed = solve(objective, [3.0, -2.0], None), solve(objective, [3.0, -2.0], (-1e12, 1e12))
    assert boxed.success and boxed.iterations <= free.iterations + 2


def test_a_members_units_do_not_depend_on_its_neighbours():
    problem = Problem(lambda x, unit: jnp.sum(jnp.exp(x / unit) - 3 * x / unit), bounds=(0, None))
    units = np.array([[0.05, 20], [1e-9, 1e9]])
    together, alone = (
        jaxipm.solve_batch(problem, np.zeros(2), units[order], in_axes=(None, 0), executor="numpy", history=1)
        for order in ([0, 1], [0, 0])
    )
    near(together.history.x[0], alone.history.x[0], 0)


def test_the_pushes_of_many_variables_off_a_bound_do_not_pass_for_a_small_unit():
    """Every cost falls faster than the products can rise, so all end at the upper bound."""
    n = 2000
    costs = 25.0 * np.arange(1, n + 1)
    solution = jaxipm.solve(Problem(lambda x: x[1:] @ x[:-1] - costs @ x, bounds=(0, 10)), np.zeros(n), max_iter=40)
    assert solution.success
    near(solution.x, np.full(n, 10))


@pytest.mark.parametrize("dtype, unit", [(np.float32, 1e-9), (np.float64, 1e-12)])
@pytest.mark.parametrize("curvature", [0.0, 1e-3])
def test_a_minimum_at_the_origin_is_reached_though_nothing_shows_a_tiny_unit(dtype, unit, curvature):
    solution = solve(lambda x: jnp.sum(x / unit + curvature * (x / unit) ** 2), np.zeros(2, dtype))
    assert solution.success and solution.x.max() < 1e-3 * unit
