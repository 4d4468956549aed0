"""A failure's message names its cause, in the user's own names."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import Problem, Status
from tests.support import status

MATERIALS = Problem(
    lambda x: x["steel"] + x["wood"].sum(),
    eq=lambda x: {"demand": x["steel"] + x["wood"].sum() - 10},
    ineq=lambda x: {"budget": 4 - x["steel"], "carbon": 3 - np.array([2, 3]) * x["wood"], "spare": 50 - x["steel"]},
    bounds=(0, None),
)


def conflict(solution):
    assert status(solution) == Status.INFEASIBLE
    return solution.message.partition("In conflict are ")[2].partition(". Relax")[0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_rows_that_conflict_and_no_others(dtype):
    solution = jaxipm.solve(MATERIALS, {"steel": dtype(1), "wood": np.ones(2, dtype)})
    assert conflict(solution) == "eq['demand'], ineq['budget'], ineq['carbon'][0] and ineq['carbon'][1]"
    # The residuals are in the ratios 1 : 1 : 1/2 : 1/3, at which the rows' gradients cancel.
    squares = np.array([1, 1, 1 / 4, 1 / 9])
    np.testing.assert_allclose([weight for _, weight in solution.conflict()], squares / squares.sum(), rtol=1e-2)
    assert "spare" not in solution.message


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_conflict_among_rows_in_any_units(seed):
    """Three rows add up to 0 ≥ 1 once x₀ ≤ 1 is added; the other rows are on other variables."""
    rng = np.random.default_rng(seed)
    rows, sides = np.zeros((8, 7)), np.append([1.0, 1, 1], -rng.uniform(0.5, 1, 5))
    rows[:2, 1:3], rows[3:, 3:] = np.eye(2) + rng.uniform(0, 0.5, (2, 2)), rng.normal(size=(5, 4))
    rows[2] = np.eye(7)[0] - rows[0] - rows[1]
    order, units = rng.permutation(8), 10.0 ** rng.uniform(-1, 3, 8)
    problem = Problem(
        lambda x, a, b: x @ x, ineq=lambda x, a, b: a @ x - b, bounds=(None, np.append(1, np.full(6, 99)))
    )
    solution = jaxipm.solve(problem, np.zeros(7), rows[order] * units[:, None], sides[order] * units)
    names = [name for name, _ in solution.conflict()]
    assert sorted(names[:3]) == [f"ineq[{i}]" for i in np.flatnonzero(order < 3)]
    assert conflict(solution) == f"{', '.join(names[:3])} and the bound x[0] <= 1"


@pytest.mark.slow
def test_a_long_conflict_lists_its_ten_heaviest_and_a_lone_row_has_none():
    """The links cannot lead from 0 to 1. Each takes a residual in inverse proportion to its stiffness."""
    stiffness = np.random.default_rng(0).permutation(1.1 ** np.arange(19))
    bounds = np.append(np.full(19, -9), 1), np.append(0, np.full(19, 9))
    solution = jaxipm.solve(Problem(jnp.sum, eq=lambda x: stiffness * jnp.diff(x), bounds=bounds), np.zeros(20))
    links = [f"eq[{i}]" for i in np.argsort(stiffness)]
    expected = f"{', '.join(links[:8])}, the bound x[0] <= 0, the bound x[19] >= 1 and 11 lighter ones, which"
    assert conflict(solution).startswith(expected)
    assert [name for name, _ in solution.conflict(None)[:19]] == links and len(solution.conflict(2)) == 2
    assert jaxipm.solve(Problem(jnp.square), 1.0).conflict() == []
    assert "Nothing else conflicts with eq:" in jaxipm.solve(Problem(jnp.sin, eq=lambda x: x * x + 1), 1.0).message


@pytest.mark.parametrize(
    "objective, named",
    [
        (lambda x: (x["a"] - 100) ** 2 - x["b"][0] + x["b"][1], ["x['b'][0] (at ", "x['b'][1] (at -"]),
        (lambda x: (x["a"] - 100) ** 2 + x["b"][0] ** 2 - jnp.exp(x["b"][1]), ["x['b'][1] (at "]),
    ],
)
def test_the_variables_that_run_away(objective, named):
    solution = jaxipm.solve(Problem(objective), {"a": 100.0, "b": np.zeros(2)})
    assert status(solution) == Status.UNBOUNDED and all(name in solution.message for name in named)
    assert solution.message.count("(at ") == len(named)


def hidden_root(v):
    """Its value is finite everywhere, and its derivative nowhere."""
    return jnp.sqrt(0 * v)


@pytest.mark.parametrize(
    "functions, words",
    [
        (dict(objective=lambda x: x["a"] ** 2 + hidden_root(x["b"][1])), "gradient of the objective is"),
        (dict(eq=lambda x: x["a"], ineq=lambda x: {"p": x["b"], "q": hidden_root(x["b"][1])}), "of ineq['q'] is"),
        (dict(objective=lambda x: x["a"] ** 2 + (0 * x["b"][1]) ** 1.5), "Hessian of the objective is"),
        (dict(ineq=lambda x: 1 + x["a"] + (0 * x["b"][1]) ** 1.5), "Hessian of ineq is"),
    ],
)
def test_the_function_and_the_variable_whose_derivative_failed(functions, words):
    solution = jaxipm.solve(Problem(**{"objective": lambda x: x["a"] ** 2} | functions), {"a": 1.0, "b": np.ones(2)})
    assert status(solution) == Status.NON_FINITE and words in solution.message and "in x['b'][1]." in solution.message


@jax.custom_jvp
def wrong_forward(x):
    return (x - 1) ** 2


wrong_forward.defjvps(lambda t, _, x: -2 * (x - 2) * t)


@jax.custom_vjp
def wrong_reverse(x):
    return (x - 1) ** 2


wrong_reverse.defvjp(lambda x: ((x - 1) ** 2, x), lambda x, t: (-2 * (x - 2) * t,))
STALLS = {
    "abs": (Problem(lambda x: jnp.abs(x[0] - 0.3) + 0.5 * x[0] + x[1] ** 2), "kink or a jump in the objective"),
    "right rule": (Problem(lambda x: 3 * jax.nn.relu(x[0] - 0.3) - x[0] + x[1] ** 2), "kink or a jump in the obj"),
    "row": (
        Problem(lambda x: x[1] + x @ x, ineq=lambda x: {"far": 9 - x, "vee": x[1] - jnp.abs(x[0] - 0.3)}),
        "kink or a jump in ineq['vee']",
    ),
    "jvp": (Problem(lambda x: wrong_forward(x).sum()), "derivative of the objective is wrong"),
    "vjp": (Problem(lambda x: wrong_reverse(x).sum()), "derivative of the objective is wrong"),
    "scaling": (Problem(lambda x: 1e22 * (x[0] - x[1] / 3) ** 2 + jnp.sum((x - 0.7) ** 2)), "scaling is bad"),
}


@pytest.mark.parametrize("name", STALLS)
def test_a_stall_is_blamed_on_its_cause(name):
    problem, words = STALLS[name]
    solution = jaxipm.solve(problem, [3.0, 4.0], lift=False)
    assert status(solution) == Status.STALLED and words in solution.message, solution.message


@pytest.mark.slow
def test_the_functions_are_examined_only_within_the_bounds():
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return jnp.abs(x[0] - 0.3) + x.sum() / 2

    solution = jaxipm.solve(Problem(objective, bounds=([0.299, 0, 1], [5, 5, 1])), [3.0, 4.0, 1.0])
    assert "kink" in solution.message and (np.array(seen) >= [0.299, 0, 1]).all() and np.max(seen, 0)[2] == 1


@pytest.mark.slow
@pytest.mark.parametrize("way", ["batch", "jit"])
def test_each_member_of_a_batch_has_its_own_cause(way):
    problem = Problem(lambda x, p: jnp.sqrt(p[:2] * (1 + x * x)).sum() + p[2] * jnp.abs(x[0] - 0.3))
    args = np.array([[1, 1, 0], [1, 0, 0], [1, 1, 2], [0, 1, 0.0]])
    solve = functools.partial(jaxipm.solve, problem, np.ones(2), lift=False)
    solutions = (
        jax.jit(jax.vmap(solve))(args)
        if way == "jit"
        else jaxipm.solve_batch(problem, np.ones(2), args, in_axes=(None, 0), lift=False)
    )
    for solution, words in zip(solutions, ["Solved", "in x[1].", "kink", "in x[0]."], strict=True):
        assert words in solution.message
