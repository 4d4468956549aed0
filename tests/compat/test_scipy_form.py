"""`jaxipm.minimize` against SciPy's own answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxipm
from tests.support import near


def distance(x, a=1.0, b=2.5):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2


def above(x, slope, offset):
    return x[0] * slope - 2 * x[1] + offset


CASES = {
    "dicts": dict(
        args=(1.0, 2.5),
        bounds=[(0, None), (None, 9)],
        constraints=[
            {"type": "ineq", "fun": above, "args": (1.0, 2.0)},
            {"type": "ineq", "fun": lambda x: [above(x, -1, 6), 9 - x[0]], "jac": None},
        ],
    ),
    "one dict": dict(args=3.0, constraints={"type": "eq", "fun": lambda x: x[0] ** 2 + x[1] - 1}),
    "one sparse linear": dict(constraints=LinearConstraint(sparse.csr_array([[1, 2], [1, -1]]), [-np.inf, 1], 1)),
    "mixed": dict(
        bounds=Bounds(0, [1, 2]),
        constraints=(NonlinearConstraint(lambda x: x @ x, 0.5, 2), LinearConstraint([2, -1], lb=0)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_scipy(name):
    theirs = optimize.minimize(distance, [2, 0], method="SLSQP", tol=1e-12, **CASES[name])
    with jax.enable_x64(False):
        ours = jaxipm.minimize(distance, [2, 0], **CASES[name])
    assert isinstance(ours, optimize.OptimizeResult) and ours.success is True and ours.status == 0
    assert ours.x.dtype == np.float64 and ours.maxcv < 1e-8 and ours.nit > 0 and "Solved" in repr(ours)
    near(ours.x, theirs.x, 1e-5)
    near(ours.fun, theirs.fun)
    near(ours.jac, theirs.jac, 1e-4)


def test_multipliers_come_in_the_order_of_the_constraints():
    constraints = [LinearConstraint([0, 1], ub=1), {"type": "eq", "fun": lambda x: x[0] - 3}]
    near(np.concatenate(jaxipm.minimize(distance, [0, 0], constraints=constraints).multipliers), [-3, 4])


def test_the_fields_of_trust_constr():
    given = dict(
        method="trust-constr",
        bounds=Bounds([-9, -9, 0.5, -9], 9),
        constraints=[
            LinearConstraint([0, 1, 0, 0], ub=1),
            NonlinearConstraint(lambda x: x[0] ** 2, 0.25, 0.25),
            {"type": "eq", "fun": lambda x: x[3] - 2},
        ],
    )
    ours, theirs = (
        minimize(lambda x: distance(x) + x[2] ** 2 + x[3] ** 2, np.ones(4), tol=1e-10, **given)
        for minimize in (jaxipm.minimize, optimize.minimize)
    )
    for field in ("v", "constr"):
        near(np.concatenate(ours[field]), np.concatenate(theirs[field]), 1e-3)
    assert ours.niter == ours.nit and ours.execution_time > 0


def test_as_scipys_method_with_new_numbers_and_jac_true():
    traces = []

    def with_gradient(x, a, label):
        traces.append(isinstance(x, jax.core.Tracer) and label == "any object")
        return jnp.array([distance(x, a)]), None

    for a in (0.5, 4.0):
        result = optimize.minimize(
            with_gradient,
            [0, 0],
            (a, "any object"),
            jaxipm.minimize,
            True,
            bounds=[(0, 1), (0, 1)],
            tol=1e-10,
        )
        near(result.x, [min(a, 1), 1])
    # One trace for each call, which is how it sees the values of the moment.
    assert traces.count(True) == 2


@pytest.mark.parametrize(
    "settings",
    [dict(method="hybrid"), dict(hess=optimize.BFGS()), dict(method="hybrid", hess=optimize.BFGS())],
    ids=" and ".join,
)
def test_options_method_and_hess(settings, capsys):
    settings = dict(settings, jac=lambda x: 1 / 0)
    with pytest.warns(optimize.OptimizeWarning, match="maxcor"):
        result = jaxipm.minimize(lambda x: jnp.cosh(x[0]), 4, options=dict(maxiter=2, disp=True, maxcor=1), **settings)
    jax.effects_barrier()
    assert (result.success, result.status, result.nit) == (False, jaxipm.Status.MAX_ITERATIONS, 2)
    assert len(capsys.readouterr().out.splitlines()) == 4
    assert result.derivatives["hess"] == ("bfgs" if "hess" in settings else "exact")


def test_keep_feasible():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    result = jaxipm.minimize(distance, [0.1, -0.9], constraints=disc, method="trust-constr", options=dict(history=50))
    near(result.x, np.array([1, 2.5]) / np.hypot(1, 2.5))
    assert np.nanmax(np.sum(result.solution.history.x**2, 1)) < 1


@pytest.mark.parametrize(
    "message, arguments",
    {
        "pair for each of the 2": dict(bounds=(0, 1)),
        r"one \(min, max\) pair": dict(bounds=[([0, 0], [1, 1])]),
        r"constraints\[0\] needs 'type'": dict(constraints={"fun": distance}),
        r"constraints\[0\] is a function": dict(constraints=distance),
        "3 columns": dict(constraints=LinearConstraint(np.eye(3))),
        "method='simplex' is not known": dict(method="simplex"),
        "callback must be a function": dict(callback=1),
    }.items(),
)
def test_bad_input(message, arguments):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxipm.minimize(distance, [0, 0], **arguments)
