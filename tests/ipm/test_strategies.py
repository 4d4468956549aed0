"""Every method, barrier rule, start and Hessian mode, in a batch with refill and under differentiation."""

import jax
import numpy as np
import pytest

from tests import planted
from tests.support import near

# Each line is a compilation, so choices that do not depend on each other share one.
OPTIONS = [
    dict(method="short-step", hessian="bfgs"),
    dict(barrier="monotone", hessian="sr1"),
    dict(barrier="quality", start="affine-2", feasible=[False, False, True, True]),
    dict(barrier="loqo", start="affine-1", globalisation="filter", hessian="finite-difference"),
    dict(barrier="probing", hessian="hvp"),
    dict(method="hybrid", barrier="mpc", hessian="lbfgs"),
    dict(method="trust-region", barrier="monotone", start="affine-2", hessian="bfgs"),
    dict(method="trust-region", start="plain", feasible=True),
    dict(linear_solver="sparse", method="hybrid", barrier="quality", start="affine-1"),
    dict(linear_solver="sparse", barrier="mpc", hessian="lbfgs", lbfgs_memory=3),
]


def solve_with_tangent(**options):
    problems = planted.plant(count=70)
    direction = np.random.default_rng(0).normal(size=problems.x0.shape)

    def solve(slope):
        solutions = problems._replace(data={**problems.data, "slope": slope}).solve(**options)
        return solutions.x, solutions

    _, tangent, solutions = jax.jit(lambda at: jax.jvp(solve, (at,), (direction,), has_aux=True))(
        problems.data["slope"]
    )
    return problems, direction, tangent, solutions


def expected_tangent(problems, direction, member):
    """From the equality-constrained quadratic program on the planted active set."""
    d = {name: value[member] for name, value in problems.data.items()}
    active = np.vstack([d["ineq"][:1], d["eq"], np.eye(planted.N)[:2]])
    multiplier = np.linalg.lstsq(active.T, d["slope"])[0][0]
    hessian = d["hessian"] + 2 * multiplier * d["bend"][0] * np.eye(planted.N)
    matrix = np.block([[hessian, active.T], [active, np.zeros((5, 5))]])
    return np.linalg.solve(matrix, np.r_[-direction[member], np.zeros(5)])[: planted.N]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_solution_and_exact_derivative(options):
    problems, direction, tangent, solutions = solve_with_tangent(**options)
    assert solutions.success.all(), solutions
    assert problems.error(solutions).max() < 1e-5
    near(tangent, [expected_tangent(problems, direction, member) for member in range(len(tangent))], 1e-5)
