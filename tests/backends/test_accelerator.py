"""Every branch that only an accelerator takes, forced on the CPU by `target="gpu"`."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxipm
from benchmarks import structured
from benchmarks.families import arm
from jaxipm import Status
from jaxipm.api.tracing import flatten_problem
from jaxipm.backends import accelerator, selection
from jaxipm.backends.cpu import each_lane
from jaxipm.backends.numpy.interpreter import translation
from jaxipm.linalg import levels
from jaxipm.options import Options
from jaxipm.runtime import capacity
from tests.executors import jit
from tests.support import close, near, on_numpy


def count_calls(patch, module, name):
    calls, run = [], getattr(module, name)
    patch.setattr(module, name, lambda *given: calls.append(1) or run(*given))
    return calls


def as_accelerator(solve, *arguments):
    """The very equations that an accelerator is given. NumPy runs them, which spares half a minute of compiling."""
    jaxpr, shapes = jax.make_jaxpr(functools.partial(solve, target="gpu"), return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), on_numpy(jaxpr_as_fun(jaxpr))(*arguments))


@pytest.mark.slow
def test_refill_inertia_retries_and_rare_work_give_the_same_answers(monkeypatch):
    """Starts at a maximum need an eigendecomposition, and rows that conflict need the sturdier solve."""
    rng, kind = np.random.default_rng(0), np.arange(40) % 4
    x0, args = rng.normal(size=(40, 10)) * (kind != 0)[:, None], np.column_stack([kind == 1, np.ones(40)])
    args[kind == 2, 1] = np.nan
    problem = jaxipm.Problem(
        lambda x, p: jnp.sum((x[2:] ** 2 - p[1]) ** 2) + x[0] ** 2,
        lambda x, p: [x[0] + x[1] - 1, x[0] + x[1] - 1 - p[0]],
        bounds=(-3, 3),
    )
    usual = jax.device_get(jaxipm.solve_batch(problem, x0, args))
    scatters, loops = (
        count_calls(monkeypatch, accelerator.Accelerator, "fill_lanes"),
        count_calls(monkeypatch, each_lane, "for_each"),
    )
    other = jax.device_get(jaxipm.solve_batch(problem, x0, args, target="gpu", lanes=16))
    assert scatters and not loops
    expected = np.array([Status.SOLVED, Status.INFEASIBLE, Status.NON_FINITE, Status.SOLVED])[kind]
    np.testing.assert_array_equal([usual.status, other.status], [expected] * 2)
    near(np.abs(other.x[usual.success]), np.broadcast_to([0] + [1] * 9, (20, 10)))
    np.testing.assert_array_equal(other.iterations[usual.success], usual.iterations[usual.success])


WELLS = jaxipm.Problem(lambda x: jnp.sum((x**2 - 1) ** 2) + x[0] * x[1], ineq=lambda x: 9 - x @ x)
NEAR_THE_TOP = np.array([0.1, -0.2, 0.3])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(barrier="monotone"), dict(hessian="sr1"), dict(linear_solver="sparse")])
def test_a_pass_that_is_taken_again_for_its_inertia_leaves_no_mark(options):
    solve = functools.partial(jaxipm.solve, WELLS, history=40, **options)
    usual, other = solve(NEAR_THE_TOP), as_accelerator(solve, NEAR_THE_TOP)
    assert usual.success and np.nanmax(usual.history.shift) > 0
    close((other.history, other.iterations, other.evaluations), (usual.history, usual.iterations, usual.evaluations))


@pytest.mark.slow
@pytest.mark.parametrize("options", [dict(lanes=24, history=12), dict(method="hybrid"), dict(feasible=True)])
def test_members_that_are_put_off_or_try_several_lengths_take_the_same_steps(options, monkeypatch):
    """Targets near the obstacle backtrack, correct, restore and retry. A large quorum puts most of that off."""
    targets = np.column_stack([np.linspace(0.6, 0.9, 48), np.linspace(0.3, 1.5, 48)[np.arange(48) * 11 % 48]])

    def solve(targets, target):
        found = jaxipm.solve_batch(
            arm.problem(), arm.x0, targets, in_axes=(None, 0), max_iter=50, target=target, **options
        )
        return found.iterations, found.status, found.x, found.evaluations, found.history

    def tuned(**settings):
        trips, tuning = [], accelerator.BACKEND.tuning._replace(**settings)
        with monkeypatch.context() as patch:
            patch.setattr(selection, "load", functools.partial(_load, selection.load, accelerator.Accelerator(tuning)))
            patch.setattr(translation, "_while", functools.partial(_counting_loop, translation._while, trips))
            jax.clear_caches()
            return as_accelerator(solve, targets), sorted(map(trips.count, set(trips)))

    prompt, prompt_trips = tuned(quorum_share=0.0, lengths_ahead=0)
    assert Status.SOLVED in prompt[1] and prompt[0].max() > 30
    for settings in dict(quorum_share=0.3, lengths_ahead=0), dict(quorum_share=0.0), dict(quorum_share=0.3):
        outcome, trips = tuned(**settings)
        close(outcome, prompt, 1e-12)
        assert trips != prompt_trips
    jax.clear_caches()


def _load(load, instead, name, plain):
    return instead if (name, plain) == ("gpu", False) else load(name, plain)


def _counting_loop(loop, trips, test, body, *operands):
    counted = SimpleNamespace(run=lambda *given: trips.append(test) or test.run(*given))
    return loop(counted, body, *operands)


@pytest.mark.slow
def test_the_hybrid_method_takes_the_same_steps():
    solve = functools.partial(jaxipm.solve, WELLS, method="hybrid", history=40)
    usual, other = solve(NEAR_THE_TOP), as_accelerator(solve, NEAR_THE_TOP)
    close((other.history, other.evaluations), (usual.history, usual.evaluations))


@pytest.mark.slow
def test_the_callback_and_the_printed_table_show_each_iteration_once(capsys):
    seen = []
    solution = jaxipm.solve(WELLS, NEAR_THE_TOP, target="gpu", verbose=True, callback=seen.append)
    jax.effects_barrier()
    printed = [
        int(word) for line in capsys.readouterr().out.splitlines() for word in line.split()[:1] if word.isdigit()
    ]
    assert solution.success and printed == [one.number for one in seen] == [*range(solution.iterations + 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, size",
    [("unicycle", 20), ("quadrotor", 10), ("rocket", 30), ("chain", 20), ("heat", 8), ("power_flow", 30)],
)
def test_each_structured_family_gets_the_answers_of_a_cpu_in_both_precisions(name, size):
    family = getattr(structured, name)(size)
    solve = functools.partial(jaxipm.solve_batch, family.problem(), in_axes=(None, 0), linear_solver="sparse")
    given = family.x0, family.parameters(20)
    usual, other = solve(*given, executor="numpy"), as_accelerator(solve, *given)
    assert usual.success.all() and other.success.all()
    np.testing.assert_allclose(other.objective, usual.objective, rtol=1e-7)
    assert other.iterations.sum() <= 1.05 * usual.iterations.sum()
    with jax.enable_x64(False):
        narrow = as_accelerator(solve, *(array.astype(np.float32) for array in given))
    assert narrow.x.dtype == np.float32
    assert np.isclose(narrow.objective, usual.objective, rtol=1e-3, atol=0).mean() >= 0.95


@pytest.mark.slow
def test_levels_of_fronts_with_their_derivative(monkeypatch):
    side, rng = 8, np.random.default_rng(0)
    path = 2.1 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    hessian, targets = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path), rng.normal(size=(6, side**2))
    problem = jaxipm.Problem(lambda x, t: x @ (hessian @ x) / 2 - t @ x, lambda x, t: x[0] - 1)

    def solve(targets):
        options = dict(in_axes=(None, 0), linear_solver="sparse", target="gpu", lanes=4)
        return jaxipm.solve_batch(problem, np.zeros(side**2), targets, **options).x

    fronts = count_calls(monkeypatch, levels, "_pivoted")
    x, tangent = jit(lambda t: jax.jvp(solve, (t,), (t,)))(targets)
    assert fronts
    near(x[:, 1:], np.linalg.solve(hessian[1:, 1:], (targets[:, 1:] - hessian[0, 1:]).T).T, 1e-8)
    near(tangent[:, 1:], np.linalg.solve(hessian[1:, 1:], targets[:, 1:].T).T, 1e-8)


@pytest.mark.parametrize("gib, expected", [(1, 4096), (16, 65536), (80, 65536)])
def test_the_lanes_follow_the_memory_of_the_device(gib, expected, monkeypatch):
    monkeypatch.setattr(accelerator, "device_bytes", lambda: gib * 2**30)
    flat = flatten_problem(arm.problem(), arm.x0, (np.zeros(2),))[0]
    with selection.for_target("gpu"):
        assert capacity.lane_count(flat, Options(), 10**7) == expected
        assert capacity.lane_count(flat, Options(lanes=48), 10**6) == 48 == capacity.lane_count(flat, Options(), 48)


def test_a_middling_batch_gets_fewer_lanes_than_members_so_that_its_tail_is_narrow(monkeypatch):
    monkeypatch.setattr(accelerator, "device_bytes", lambda: 80 * 2**30)
    flat = flatten_problem(arm.problem(), arm.x0, (np.zeros(2),))[0]
    with selection.for_target("gpu"):
        lanes = [capacity.lane_count(flat, Options(), size) for size in (4096, 65536, 2**18)]
    assert lanes == [4096, 8192, 16384]
