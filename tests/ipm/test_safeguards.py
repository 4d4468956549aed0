"""Each test here fails if the safeguard that it names is switched off."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm.arrays.precision import Precision
from jaxipm.ipm.iterate.filter import Filter
from jaxipm.ipm.steps import watchdog
from jaxipm.ipm.termination import progress
from jaxipm.status import StepKind
from tests.ipm.cases import Case
from tests.ipm.stepping import Stepper, start_and_step
from tests.support import near, on_numpy

ONE = np.ones(1, bool)


def test_the_filter_records_a_step_for_feasibility_and_refuses_what_it_dominates():
    # From (0, 0), where f = 0 and θ = 2, the full step leads to (1, 1), where f = 2 and θ = 0.
    state, step = start_and_step(jaxipm.Problem(lambda x: x @ x, lambda x: x.sum() - 2), [0, 0])
    after = step(state)
    near(after.point.v[:, 0], [1, 1])
    entries = after.method[0]
    near([entries.theta.min(), entries.phi.min()], [2, 0], 1e-4)

    blocked = state.method[0].extended(ONE, np.array([-1.0]), np.array([0.9]))
    near(step(state._replace(method=state.method._replace(entries=blocked))).point.v[:, 0], [0.5, 0.5])


@pytest.mark.parametrize("seed", range(5))
def test_a_full_filter_forgets_nothing(seed):
    rng = np.random.default_rng(seed)
    theta = rng.uniform(0, 1, 40)
    points = np.column_stack([theta, -theta + rng.uniform(0, 0.1, 40)])
    entries, extend, admits = Filter.empty(np.ones(1)), on_numpy(Filter.extended), on_numpy(Filter.admits)
    for count, point in enumerate(points, 1):
        entries = extend(entries, ONE, point[:1], point[1:])
        assert not admits(entries, *(np.resize(points[:count], points.shape).T + 1e-9)).any()
        assert admits(entries, points[:count, :1].min(0) - 1e-9, np.array([9.0]))
        assert admits(entries, np.array([9.0]), points[:count, 1:].min(0) - 1e-9)


def kinds(solution):
    return [StepKind(int(kind)) for kind in solution.history.kind[1:] if kind >= 0]


@pytest.mark.parametrize("method", ["filter", "hybrid"])
def test_second_order_correction_avoids_the_maratos_effect(method):
    # The full step raises θ, and f too unless the second argument makes the objective linear.
    problem = jaxipm.Problem(lambda x, bend: bend * (x @ x - 1) - x[0], eq=lambda x, bend: 30 * (x @ x - 1))
    bend = {"filter": 2.0, "hybrid": 0.0}[method]
    solution = jaxipm.solve(problem, [np.cos(0.1), np.sin(0.1)], bend, history=12, method=method)
    near(solution.x, [1, 0])
    assert kinds(solution)[0] == StepKind.CORRECTED and (solution.history.primal_step[1:3] == 1).all()


def test_the_watchdog_tries_full_steps_after_many_short_ones_and_goes_back_if_they_fail():
    # Far out, Newton's step overshoots wildly, and no line search would let the objective rise.
    problem = jaxipm.Problem(lambda x: jnp.sqrt(1 + x**2))
    solutions = jax.device_get(jaxipm.solve_batch(problem, np.geomspace(1e3, 1e5, 16), history=80, executor="numpy"))
    near(solutions.x, 0)
    history = solutions.history
    member, k = np.argwhere(np.diff(history.objective) > 1)[0]
    assert (history.primal_step[member, k - watchdog.TRIGGER + 1 : k + 1] < 1).all()
    assert history.x[member, k] in history.x[member, k + 2 : k + 1 + watchdog.TRIALS]


def test_the_watchdog_does_not_go_back_out_of_feasible_mode():
    """Newton's method on arctan diverges from 3, so a watch that begins there comes to nothing."""
    problem = jaxipm.Problem(lambda x: x[0] ** 2, lambda x: jnp.arctan(x[0]), lambda x: x[1], bounds=(-1e3, 1e3))
    state, step = start_and_step(problem, [3, -0.001], barrier="monotone", feasible=True)
    dog = state.method.watchdog
    woken = state.method._replace(watchdog=dog._replace(shortened=dog.shortened + watchdog.TRIGGER))
    states = [state._replace(method=woken)]
    for _ in range(watchdog.TRIALS + 2):
        states.append(step(states[-1]))
    assert [bool(state.feasible_mode[0]) for state in states[:2]] == [False, True]
    assert all(state.point.v[1, 0] > 0 for state in states[1:])


@pytest.mark.parametrize("method", ["filter", "hybrid", "trust-region"])
def test_a_slack_is_reset_to_a_row_that_has_more_room(method):
    # The row is convex, so it ends above its linearisation, which is where the step puts the slack.
    problem = jaxipm.Problem(lambda x: (x[0] - 5) ** 2, ineq=lambda x: x[0] ** 2 - 1)
    state, step = start_and_step(problem, [2], method=method)
    x, slack = step(state).point.v[:, 0]
    assert x > 2.1
    near(slack, x**2 - 1, 1e-12)


def test_free_mode_gives_way_to_monotone_mode_until_the_error_falls_again():
    state, step = start_and_step(jaxipm.Problem(lambda x: jnp.sum((x + 1) ** 4), bounds=(0, None)), [1, 2])
    state = step(state)
    assert state.barrier.free
    # As if earlier iterates had been far better.
    state = state._replace(barrier=state.barrier._replace(references=(np.full(1, 1e-6),) * 4))
    mean, modes, mus = np.mean(state.point.gap[0] * state.point.z[0]), [], []
    for _ in range(12):
        state = step(state)
        modes.append(bool(state.barrier.free[0]))
        mus.append(float(state.barrier.mu[0]))
    back = modes.index(True)
    near(mus[0], 0.8 * mean)
    assert back >= 2 and np.all(np.diff(mus[:back]) <= 0)


def test_the_filter_keeps_free_mode_only_while_the_objective_or_the_violation_falls():
    stepper, one = Stepper(jaxipm.Problem(lambda x: x @ x, bounds=(0, None)), [1.0], globalisation="filter"), np.ones(1)

    @on_numpy
    def modes():
        state, seen = stepper.init(), []
        iterate, references = stepper.iterate(state), state.barrier.references
        for theta, objective in (1, 5), (2, 4), (2, 6), (0.5, 9), (1, 5), (0.7, 8):
            point, local = iterate.point._replace(objective=objective * one), iterate.local._replace(theta=theta * one)
            free, references = stepper.plan.progress.judge(iterate._replace(point=point, local=local), references, ONE)
            seen.append(free[0])
        return jnp.stack(seen)

    assert modes().tolist() == [True, True, False, True, False, True]


def test_short_steps_have_one_length_and_mu_falls_to_an_eleventh_of_the_mean():
    problem = jaxipm.Problem(lambda x: jnp.sum((x - np.array([3, -40])) ** 4), bounds=(0, None))
    state, step = start_and_step(problem, [9, 1], method="short-step", start="plain", history=1)
    lengths, cuts = [], 0
    while state.result.status[0] < 0:
        before, state = state, step(state)
        near(state.shown.dual_length, state.shown.primal_length, 1e-12)
        lengths.append(float(state.shown.primal_length[0]))
        if 1e-8 < state.barrier.mu < before.barrier.mu:
            near(11 * state.barrier.mu / np.mean(before.point.gap[0] * before.point.z[0]), 1)
            cuts += 1
    assert state.result.status == jaxipm.Status.SOLVED and min(lengths[:-1]) < 0.9 and cuts >= 4
    near(state.point.v[:, 0], [3, 0], 2e-2)


@pytest.mark.parametrize(("curvature", "row_limit", "held"), [(-1, 0, True), (1, 0, False), (-1, -np.inf, False)])
def test_mu_is_held_up_where_the_problem_is_nonconvex_and_has_a_row(curvature, row_limit, held):
    # Each gap is 1, like its multiplier, so LOQO's rule gives μ = 0.1. The slope is 50.
    problem = jaxipm.Problem(
        lambda x, curvature, limit: 50 * x + 10 * curvature * x**2,
        ineq=lambda x, curvature, limit: 1 - x**2,
        bounds=(-1, 1),
        ineq_bounds=lambda curvature, limit: (limit, None),
    )
    history = jaxipm.solve(problem, 0.0, float(curvature), float(row_limit), barrier="loqo", history=2).history
    assert (history.shift[1] > 0) == (curvature < 0)
    near(history.mu[1], 5 if held else 0.1)


def test_that_floor_does_not_hide_an_unbounded_problem():
    # The level may fall for ever, and both rows are curved.
    def rows(x):
        return jnp.exp(0.001 * x[0] ** 2 + (x[1] - jnp.array([1, -1])) ** 2) - x[2]

    solution = jaxipm.solve(
        jaxipm.Problem(lambda x: x[2], ineq=rows), [50.0, 0.05, 0.0], max_iter=500, executor="numpy"
    )
    assert solution.status == jaxipm.Status.UNBOUNDED


FIRST_STEPS = dict(
    convex=Case(objective=lambda x: jnp.cosh(x[0]), x0=[0.5]),
    wrong_inertia=Case(objective=lambda x: jnp.cos(x[0]), x0=[1.0]),
    short_step=Case(objective=lambda x: 0.0, eq=lambda x: x[0] + 2e3, bounds=(0, np.inf), x0=[0.01]),
    failed_search=Case(objective=lambda x: jnp.sqrt(1 + x[0] ** 2), x0=[10.0]),
    inconsistent=Case(objective=lambda x: x @ x, eq=lambda x: [x[0] + x[1] - 10, x[0] + x[1] - 5], x0=[0, 0]),
)  # fmt: skip


@pytest.mark.parametrize("name", FIRST_STEPS)
def test_the_hybrid_falls_back_on_a_trust_region_step(name):
    solution = FIRST_STEPS[name].solve(method="hybrid", history=60, max_iter=2)
    assert kinds(solution)[0] == (StepKind.DIRECT if name == "convex" else StepKind.TRUST_REGION)


def test_after_a_trust_region_step_the_hybrid_backtracks_straight_to_the_radius():
    solution = FIRST_STEPS["failed_search"].solve(method="hybrid", history=60, max_iter=2)
    assert kinds(solution)[1] == StepKind.DIRECT and solution.history.primal_step[2] < 1 / 8


def test_the_review_gives_up_on_an_objective_that_only_creeps_towards_zero():
    """Both lanes are feasible, have halved their objective, and have not lowered their KKT error."""
    objective, zero = np.array([1e-3, 1e-30]), np.zeros(2)
    iterate = SimpleNamespace(
        needs=SimpleNamespace(restoration=True),
        restoring=zero > 0,
        unwanted_residual=zero[None],
        point=SimpleNamespace(objective=objective, gap=np.ones((1, 2)), z=np.zeros((1, 2))),
        local=SimpleNamespace(theta=zero, dual_residual=zero[None], cone_gaps=None),
        optimality=SimpleNamespace(violation=zero, kkt=np.ones(2)),
        model=SimpleNamespace(precision=Precision.of(float), job=SimpleNamespace(tol=1e-8)),
    )
    period = np.full(2, progress.REVIEW_PERIOD)
    monitor = progress.Monitor.start(zero, iterate.needs)._replace(
        record=(np.ones(2), np.ones(2)), quiet=period, checkpoint=(2 * objective, zero)
    )
    stuck = on_numpy(lambda: progress.review(iterate, monitor, period)[1].stuck)()
    assert stuck.tolist() == [False, True]
