"""`violation_tol` and `first_mu`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Problem, Status
from tests.support import HS71, HS71_ARGS, HS71_START, HS71_X, hs71_args, near, status


def test_a_loose_tol_with_a_tight_bound_on_the_violation():
    loose, tight = (jaxipm.solve(HS71, HS71_START, HS71_ARGS, tol=0.1, violation_tol=bound) for bound in (None, 1e-12))
    assert loose.success and abs(loose.eq) > 1e-9
    assert tight.success and abs(tight.eq) <= 1e-12 and tight.ineq >= -1e-12


def test_a_bound_that_rounding_cannot_meet_is_no_success():
    """No float64 has a square within 1e-20 of 2."""
    root = Problem(lambda x: x, eq=lambda x: x * x - 2)
    assert status(jaxipm.solve(root, 1.0, violation_tol=1e-20)) == Status.STALLED
    assert jaxipm.solve(root, 1.0, violation_tol=1e-15).success


@pytest.mark.parametrize("barrier", ["conditional-mpc", "monotone"])
@pytest.mark.parametrize("mu", [1e-4, 10.0])
def test_the_first_mu_is_in_the_units_of_the_objective(mu, barrier):
    """The start is far from its bounds, where each pair's product is μ."""
    problem = Problem(lambda x: 1e4 * jnp.sum((x - 3) ** 2), bounds=(0, 2))
    solution = jaxipm.solve(problem, np.ones(2), first_mu=mu, barrier=barrier, history=1)
    np.testing.assert_allclose([solution.history.mu[0], solution.history.complementarity[0]], mu)
    near(solution.x, 2)


def test_the_first_mu_overrules_a_warm_start_and_both_may_differ_by_member():
    earlier = jaxipm.solve(HS71, HS71_START, HS71_ARGS)
    solution = jaxipm.solve(HS71, HS71_START, HS71_ARGS, warm_start=earlier, first_mu=1e-3, history=1)
    near(solution.history.mu[0] * 1e3, 1)
    near(solution.x, HS71_X, 1e-5)

    def solve(args, number):
        return jaxipm.solve(HS71, HS71_START, args, tol=0.1, violation_tol=number**4, first_mu=number, history=1)

    numbers = np.array([1e-1, 1e-3])
    solutions = jax.vmap(solve)(hs71_args(2), numbers)
    assert (np.abs(solutions.eq) <= numbers**4).all()
    np.testing.assert_allclose(solutions.history.mu[:, 0], numbers)


@pytest.mark.parametrize("theirs, ours", [("constr_viol_tol", "violation_tol"), ("mu_init", "first_mu")])
def test_the_names_of_ipopt_lead_to_ours(theirs, ours):
    with pytest.raises(TypeError, match=f"Did you mean '{ours}'"):
        jaxipm.solve(HS71, HS71_START, HS71_ARGS, **{theirs: 1e-3})
    with pytest.raises(ValueError, match=f"{ours} must be a positive number"):
        jaxipm.solve(HS71, HS71_START, HS71_ARGS, **{ours: 0})
