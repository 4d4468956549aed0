"""A concrete solve is driven from Python: on a shared program at first, and open to callbacks, clocks and Ctrl-C."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import structured
from jaxipm import Status
from jaxipm.api import concrete, resumable
from jaxipm.stepping import shared
from tests.support import HS71, HS71_ARGS, HS71_START, HS71_X, close, compilations, near, status, ticking_clock


def hs71(**options):
    return jaxipm.solve(HS71, HS71_START, HS71_ARGS, history=12, **options)


CHAIN = structured.chain(40)
CHAIN_PROBLEM = CHAIN.problem()


def chain(**options):
    """Too large for the shared program."""
    return jaxipm.solve(CHAIN_PROBLEM, CHAIN.x0, [4.0], history=12, **options)


IN_ONE_PROGRAM = {hs71: jax.jit(lambda: hs71(verbose=True)), chain: jax.jit(chain)}


def test_log_and_history_under_jit(capsys):
    solution = jax.block_until_ready(IN_ONE_PROGRAM[hs71]())
    jax.effects_barrier()
    header, *lines = capsys.readouterr().out.splitlines()
    count, history = int(solution.iterations), solution.history
    assert [int(line.split()[0]) for line in lines] == list(range(count + 1))
    assert {line.rindex("  ") for line in lines} == {header.rindex("  ")}
    near([float(line.split()[1]) for line in lines], history.objective[: count + 1], 1e-8)
    near(history.objective[: count + 1], [HS71.objective(x, None) for x in history.x[: count + 1]], 1e-12)
    near(history.x[count], solution.x, 0)
    assert history.x.shape == (12, 4) and np.isnan(history.mu[count + 1 :]).all()
    assert history.kind[0] == 0 and (history.kind[count + 1 :] == -1).all()


@pytest.mark.parametrize("solve", [hs71, chain])
def test_the_drivers_agree(solve):
    stepped, whole = solve(), IN_ONE_PROGRAM[solve]()
    assert jax.tree.map(jax.typeof, stepped).__dict__ == jax.tree.map(jax.typeof, whole).__dict__
    for name in "x objective eq ineq multipliers residuals status".split():
        close(getattr(stepped, name), getattr(whole, name), 1e-8)
    # On the way the two round differently, and an early step magnifies that by 1/δ: within one driver, a change in
    # the last digit of the data moves the fifth iterate by 2e-5.
    close(stepped.history, whole.history, 1e-3)
    assert stepped.evaluations == whole.evaluations and stepped.iterations == whole.iterations


def test_a_new_problem_of_another_size_compiles_only_its_own_functions():
    hs71()
    with compilations() as compiled:
        solution = jaxipm.solve(jaxipm.Problem(lambda x: jnp.sum(jnp.cosh(x - 2)), lambda x: x @ x - 7), np.ones(7))
    near(solution.x, 1)
    assert compiled and not any(
        "step" in details["fun_name"] or "advance" in details["fun_name"] for details in compiled
    )


def test_a_problem_that_is_solved_again_and_again_gets_a_program_of_its_own(monkeypatch):
    problem, calls = jaxipm.Problem(lambda x, a: jnp.sum((x - a) ** 4 + x**2)), []
    monkeypatch.setattr(concrete, "PATIENCE", 1e-6)
    monkeypatch.setattr(resumable, "_advance", lambda *call, run=resumable._advance: calls.append(1) or run(*call))
    for _ in range(2):
        near(jaxipm.solve(problem, np.zeros(2), 3.0).x, 2)
    assert not calls
    # Once its pace is known a solve is one call, and it can still be cut short.
    monkeypatch.setattr("jaxipm.stepping.driver.LONGEST_WAIT", 1e3)
    for _ in range(3):
        calls.clear()
        near(jaxipm.solve(problem, np.zeros(2), 3.0).x, 2)
    assert len(calls) == 1
    assert status(jaxipm.solve(problem, np.zeros(2), 3.0, max_time=0)) == Status.MAX_TIME


def test_a_step_with_many_evaluations_gets_a_longer_tape(monkeypatch):
    monkeypatch.setattr(shared, "SPARE_ANSWERS", -50)
    near(hs71().x, HS71_X)


def test_evaluations_are_those_that_the_functions_see(monkeypatch):
    asked, evaluate = [], shared.SharedStepper._evaluate
    monkeypatch.setattr(shared.SharedStepper, "_evaluate", lambda *q: asked.append(q[1].name) or evaluate(*q))
    solution = jaxipm.solve(jaxipm.Problem(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2), [-1.2, 1])
    assert solution.evaluations.functions == asked.count("OBJECTIVE") + asked.count("VALUES")
    assert solution.evaluations.functions > solution.iterations + 1
    assert solution.evaluations.hessians == asked.count("SECOND_ORDER") == solution.evaluations.gradients - 1


@pytest.mark.parametrize("solve", [hs71, chain])
def test_a_callback_sees_each_iterate(solve):
    seen = []
    solution = solve(callback=seen.append)
    count = int(solution.iterations) + 1
    assert solution.success and [iteration.number for iteration in seen] == list(range(count))
    near([iteration.x for iteration in seen], solution.history.x[:count], 0)
    near([seen[-1].objective, *seen[-1].residuals], [solution.objective, *solution.residuals])


def stop_iteration(iteration):
    if iteration.number == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [stop_iteration, lambda it: it.number == 3, lambda it: jnp.array(it.number) == 3])
@pytest.mark.parametrize("solve", [hs71, chain])
def test_a_callback_stops_the_run_at_the_best_point_so_far(solve, callback):
    stopped = solve(callback=callback)
    assert (status(stopped), stopped.iterations, stopped.success) == (Status.STOPPED, 3, False)
    assert "callback" in stopped.message
    near(stopped.x, solve(max_iter=3).x, 0)


def test_max_time(monkeypatch):
    ticking_clock(monkeypatch)
    # The first step is not counted, and each of the others reads the clock twice.
    solution = hs71(max_time=5)
    assert status(solution) == Status.MAX_TIME and solution.iterations == 3 and "max_time" in solution.message
    assert status(chain(max_time=0)) == Status.MAX_TIME and status(hs71(max_time=600)) == Status.SOLVED
    resumed = hs71(warm_start=hs71(callback=lambda iteration: iteration.number == 6))
    assert resumed.success and resumed.iterations <= 3


def test_ctrl_c_leaves_the_process_usable():
    def interrupt(iteration):
        if iteration.number == 1:
            thread = threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT))
            thread.start()
            thread.join()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            hs71(callback=interrupt)
    finally:
        signal.signal(signal.SIGINT, previous)
    near(hs71().x, HS71_X)


@pytest.mark.parametrize(
    "message, call",
    {
        "need Python between iterations": lambda: jax.jit(lambda: hs71(max_time=1))(),
        "jit, vmap and grad": lambda: jax.grad(lambda p: jaxipm.solve(HS71, HS71_START, p, callback=print).objective)(
            HS71_ARGS
        ),
        "callback must be a function": lambda: hs71(callback=1),
        "max_time must be a number of seconds": lambda: hs71(max_time=-1),
        "Call outside them": lambda: jax.jit(lambda p: jaxipm.solve_batch(HS71, HS71_START[None], p, max_time=1))(
            HS71_ARGS[None]
        ),
    }.items(),
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
