"""Feasible sets with no interior, rows that touch a bound, and minima without multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Status
from tests import planted
from tests.ipm.degenerate import CAR, IRREGULAR, NO_INTERIOR, SHELF, TOUCHING, car_rows
from tests.support import near, status

METHODS = ["filter", "hybrid", "trust-region"]
CAR_PROBLEM = jaxipm.Problem(CAR["objective"], CAR["eq"], bounds=CAR["bounds"])


def largest_multiplier(solution):
    return max(np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(solution.multipliers))


def check_promptly_solved(solution, case):
    assert status(solution) == Status.SOLVED, solution
    near(solution.objective, case["f"])
    assert solution.iterations <= 1.5 * case.get("ipopt", 20)
    assert largest_multiplier(solution) < 1e6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NO_INTERIOR)
def test_no_interior(name, method):
    case, (solution, x) = NO_INTERIOR[name], SHELF.solve(name, method=method)
    # Trust-region steps are slow to follow a logarithm down.
    check_promptly_solved(solution, dict(case, ipopt=40) if (name, method) == ("absent", "trust-region") else case)
    lower, upper = case.get("bounds", (-np.inf, np.inf))
    assert np.all((x >= lower) & (x <= upper))


@pytest.mark.parametrize("method", ["filter", "trust-region"])
def test_a_car_that_starts_at_rest(method):
    check_promptly_solved(jaxipm.solve(CAR_PROBLEM, CAR["x0"], method=method), CAR)


def test_no_interior_in_a_batch():
    for name, solution in SHELF.solve_all().items():
        if name in NO_INTERIOR:
            check_promptly_solved(solution, NO_INTERIOR[name])


@pytest.mark.parametrize("max_iter", [2, 4, 3000])
@pytest.mark.parametrize("name", NO_INTERIOR)
def test_no_interior_from_a_warm_start(name, max_iter):
    earlier, _ = SHELF.solve(name, max_iter=max_iter)
    check_promptly_solved(SHELF.solve(name, warm_start=earlier)[0], NO_INTERIOR[name])


def test_float32():
    with jax.enable_x64(False):
        solutions = {name: SHELF.solve(name)[0] for name in NO_INTERIOR | TOUCHING}
        solutions["car"] = jaxipm.solve(CAR_PROBLEM, CAR["x0"])
    for name, solution in jax.device_get(solutions).items():
        assert solution.success, name
        optima = np.array({**SHELF.cases, "car": CAR}[name]["f"])
        assert np.min(np.abs(solution.objective - optima) / (1 + np.abs(optima))) < 1e-3, name


def test_derivatives_with_no_interior():
    problem = jaxipm.Problem(
        lambda x, p: jnp.sum((1 + p[0] * jnp.arange(10)) * x[22:] ** 2) / 10,
        lambda x, p: car_rows(x, p[1]),
        bounds=lambda p: (CAR["bounds"][0], jnp.where(np.arange(32) < 11, p[1], CAR["bounds"][1])),
    )

    def outputs(p):
        solution = jaxipm.solve(problem, CAR["x0"], p, tol=1e-11)
        return (jnp.append(solution.x, solution.objective),) * 2

    linearised, p, step = jax.jit(jax.jacrev(outputs, has_aux=True)), np.array([0.1, 1.0]), 1e-5
    differences = [(linearised(p + step * e)[1] - linearised(p - step * e)[1]) / (2 * step) for e in np.eye(2)]
    near(linearised(p)[0].T, differences, 1e-5)


@pytest.mark.parametrize("duplicate", [False, True])
@pytest.mark.parametrize("pinch", ["equality", "equalities", "inequalities", "slack"])
@pytest.mark.parametrize("seed", range(3))
def test_planted_degeneracy(seed, pinch, duplicate):
    problems = planted.plant(seed=seed, pinch=pinch, duplicate=duplicate)
    solutions = problems.solve()
    assert (solutions.status == Status.SOLVED).all(), solutions
    assert problems.error(solutions).max() < 1e-5
    assert solutions.iterations.max() <= 30 and largest_multiplier(solutions) < 1e6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TOUCHING)
def test_gets_past_a_point_that_only_diverging_multipliers_make_stationary(name, method):
    solution, _ = SHELF.solve(name, method=method)
    assert status(solution) == Status.SOLVED, solution
    assert np.abs(solution.objective - np.array(TOUCHING[name]["f"])).min() < 1e-6
    assert largest_multiplier(solution) < 1e6 or method != "filter"


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-8, 1e-11])
def test_such_a_point_is_no_success_however_the_run_ends(tol):
    for max_iter in [*range(0, 45, 2), 3000]:
        solutions = SHELF.solve_all(tol=tol, max_iter=max_iter)
        for name, case in TOUCHING.items():
            success, error = solutions[name].success, np.abs(solutions[name].objective - np.array(case["f"])).min()
            assert error < 0.05 if success else max_iter < 3000, (name, max_iter)


def test_nor_is_it_from_a_warm_start_that_brings_the_multipliers():
    solution, _ = SHELF.solve("parabola")
    x, on_row, on_bound = np.zeros((3, SHELF.n))
    x[:2], on_row[0], on_bound[1] = [2e-9, 4e-18], 0.1 - 2.5e8, 2.5e8
    multipliers = solution.multipliers._replace(eq=on_row[:5], lower=on_bound, upper=np.zeros(SHELF.n))
    trapped = jaxipm.Solution(**{**vars(solution), "x": x, "multipliers": multipliers})
    near(SHELF.solve("parabola", warm_start=trapped)[0].objective, -0.9)


@pytest.mark.parametrize("name", IRREGULAR)
def test_a_minimum_without_multipliers_is_a_success(name):
    solution, _ = SHELF.solve(name)
    assert solution.success and solution.iterations < 150
    near(solution.objective, IRREGULAR[name]["f"], 1e-4)
