"""`Problem.from_residuals` and `covariance`, against NIST's certificates, closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxipm
from benchmarks.nist_models import MODELS, Regression
from jaxipm import Problem, Status
from tests.support import near, status

TIMES = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=(6, 30))
DECAYS = 2 * np.exp(-0.7 * TIMES) + 0.3 + 0.05 * NOISE
START = np.array([1.0, 1.0, 0.0])


def decay(b, data, xp=jnp):
    return b[0] * xp.exp(-b[1] * TIMES.astype(data.dtype)) + b[2] - data


DECAY = Problem.from_residuals(decay)


def by_scipy(data):
    return optimize.curve_fit(lambda _, *b: decay(b, data, np), TIMES, 0 * data, START, xtol=1e-14, ftol=1e-14)


def fit_of(name, start, unit=1.0, scale=1.0):
    given = Regression.read(name)
    units = unit ** ((-1.0) ** np.arange(len(given.values)))
    problem = Problem.from_residuals(lambda b: scale * given.residuals(jnp, b * units))
    solution = jaxipm.solve(problem, given.starts[start] / units, executor="numpy", max_iter=1200)
    return given, problem, solution, units


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nist_from_both_starts_with_its_standard_errors(name):
    """MGH10's first start lies thousands of iterations along a valley, so it is enough to claim nothing."""
    for start in (0, 1):
        given, problem, solution, _ = fit_of(name, start)
        assert solution.success == (given.digits(solution.x) >= 5)
        assert solution.success or (name, start) == ("MGH10", 0)
    np.testing.assert_allclose(np.sqrt(np.diag(jaxipm.covariance(problem, solution))), given.errors, rtol=0.01)


@pytest.mark.parametrize("unit, scale", [(1, 1), (1e7, 1e-8), (1e-7, 1e8)])
def test_a_narrow_valley_is_followed_to_its_end_in_few_steps_and_any_units(unit, scale):
    """Newton's method takes hundreds of iterations on Bennett5."""
    given, _, solution, units = fit_of("Bennett5", 1, unit, scale)
    assert solution.success and given.digits(solution.x * units) >= 6 and solution.iterations <= 20


@pytest.mark.parametrize("lowest_rate", [-np.inf, 0.0])
def test_the_first_step_does_not_run_along_a_valley_that_the_data_hardly_see(lowest_rate):
    """A wide bell is nearly an even polynomial. Undamped, or with its rate held, the two grow large and cancel."""
    angles = np.linspace(0, 1.75, 12)

    def bell(b, xp=jnp):
        return xp.polyval(b[:6], angles**2) + b[6] * xp.exp(-b[7] * angles**2)

    truth = np.array([-0.1, 1, -4, 12, -15, 8, 12, 8])
    lower = np.append(np.full(7, -np.inf), lowest_rate)
    problem = Problem.from_residuals(lambda b: bell(b) - bell(truth, np), bounds=(lower, np.inf))
    solution = jaxipm.solve(problem, np.ones(8), executor="numpy", max_iter=40)
    assert solution.success
    np.testing.assert_allclose(solution.x, truth, rtol=1e-4)


def test_damping_keeps_a_far_start_from_running_off():
    given, _, solution, _ = fit_of("Rat43", 0)
    assert solution.success and given.digits(solution.x) >= 6


def test_large_residuals_get_the_exact_hessian():
    """Brown and Dennis's function, on which Gauss-Newton takes hundreds of steps. Its least sum is 85822.2."""
    t = np.arange(1, 21) / 5
    problem = Problem.from_residuals(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    solution = jaxipm.solve(problem, np.array([25.0, 5, -5, -1]))
    assert solution.success and solution.iterations <= 40
    near(2 * solution.objective, 85822.2)


def test_a_multiple_root_is_not_chased_for_ever():
    """Powell's singular function, whose Jacobian loses rank at the root."""

    def residuals(x):
        return x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2

    solution = jaxipm.solve(Problem.from_residuals(residuals), np.array([3.0, -1, 0, 1]))
    assert solution.success and solution.iterations <= 40
    near(solution.x, 0, 1e-4)


def test_a_saddle_that_gauss_newton_cannot_see_is_left():
    solution = jaxipm.solve(Problem.from_residuals(lambda x: [x[0] * x[1] - 1, 0.1 * (x[0] - x[1])]), np.zeros(2))
    assert solution.success
    near(np.abs(solution.x), 1)


def test_a_plateau_is_no_fit():
    """From the first start the model underflows after one step. From the second it is zero to begin with."""
    _, _, solution, _ = fit_of("MGH10", 0)
    assert not solution.success and solution.objective < 1e-2 * np.sum(Regression.read("MGH10").response ** 2)
    peak = Problem.from_residuals(lambda b: b[0] * jnp.exp(-((TIMES - b[1]) ** 2)) - np.exp(-((TIMES - 2) ** 2)))
    assert status(jaxipm.solve(peak, np.array([1.0, 90.0]))) == Status.STALLED


@pytest.mark.parametrize("options", [{}, dict(method="hybrid"), dict(hessian="bfgs"), dict(linear_solver="sparse")])
def test_a_batch_and_its_covariances_are_scipys(options):
    fits = jaxipm.solve_batch(DECAY, START, DECAYS, in_axes=(None, 0), **options)
    values, matrices = map(np.array, zip(*map(by_scipy, DECAYS)))
    assert fits.success.all()
    near(fits.x, values, 1e-6)
    np.testing.assert_allclose(jaxipm.covariance(DECAY, fits, DECAYS), matrices, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype, storage", [(np.float32, "dense"), (np.float64, "dense"), (np.float64, "sparse")])
def test_compiled_and_mapped(dtype, storage):
    def fit(data):
        solution = jaxipm.solve(DECAY, START.astype(dtype), data, linear_solver=storage)
        return solution.x, jaxipm.covariance(DECAY, solution, data), solution.iterations

    x, matrices, iterations = jax.jit(jax.vmap(fit))(DECAYS.astype(dtype))
    expected = list(map(np.array, zip(*map(by_scipy, DECAYS))))
    assert x.dtype == matrices.dtype == dtype
    on_numpy = jaxipm.solve_batch(DECAY, START, DECAYS, in_axes=(None, 0), executor="numpy")
    assert dtype == np.float32 or iterations.tolist() == on_numpy.iterations.tolist()
    near(x, expected[0], 1e-4)
    np.testing.assert_allclose(matrices, expected[1], rtol=2e-3)


def test_the_derivative_in_the_data_has_the_residuals_own_curvature():
    data, direction = DECAYS[0] + 0.15 * NOISE[1], NOISE[2]
    tangent = jax.jvp(lambda data: jaxipm.solve(DECAY, START, data).x, (data,), (direction,))[1]
    differences = (by_scipy(data + 1e-3 * direction)[0] - by_scipy(data - 1e-3 * direction)[0]) / 2e-3
    near(tangent, differences, 1e-4)


def test_pytrees_closures_pickles_and_multistart():
    problem = Problem.from_residuals(lambda x: {"a": x["u"] ** 2 - 4, "b": [x["u"] - x["v"], 0.1 * (x["u"] - 2)]})
    near(jax.tree.leaves(jaxipm.multistart(problem, dict(u=-1.0, v=0.0), starts=16).best.x), [2, 2])
    assert pickle.loads(pickle.dumps(DECAY.objective))(START, DECAYS[0]) == DECAY.objective(START, DECAYS[0])


DESIGN = np.column_stack([np.ones(30), TIMES, TIMES**2])


@pytest.mark.parametrize(
    "limits, basis",
    [
        (dict(eq=lambda b: b[0] + b[1] - 1), [[1, 0], [-1, 0], [0, 1]]),
        (dict(ineq=lambda b: [1e6 * (b[0] + b[1] - 9), 50 - b[2]]), [[1, 0], [-1, 0], [0, 1]]),
        (dict(bounds=([-9, 0, -9], 9)), [[1, 0], [0, 0], [0, 1]]),
        (dict(bounds=([-9, 1, -9], [9, 1, 9])), [[1, 0], [0, 0], [0, 1]]),
        (dict(bounds=(-9, 9)), np.eye(3)),
    ],
)
def test_covariance_lies_within_the_active_constraints(limits, basis):
    problem, basis = Problem.from_residuals(lambda b: DESIGN @ b - DECAYS[0], **limits), np.array(basis, float)
    solution = jaxipm.solve(problem, np.zeros(3))
    variance, reduced = 2 * solution.objective / (30 - basis.shape[1]), DESIGN @ basis
    expected = variance * basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T
    np.testing.assert_allclose(jaxipm.covariance(problem, solution), expected, rtol=1e-6, atol=1e-14)


def test_parameters_that_the_data_do_not_determine_are_named():
    problem = Problem.from_residuals(lambda x: decay([x["a"] * x["b"], x["rate"], x["level"]], DECAYS[0]))
    solution = jaxipm.solve(problem, dict(a=1.0, b=1.5, level=0.0, rate=1.0))
    with pytest.warns(UserWarning, match=r"do not determine x\['a'\], x\['b'\], so"):
        matrix = jaxipm.covariance(problem, solution)
    assert solution.success and np.isinf(np.diag(matrix)[:2]).all() and np.isnan(matrix[0, 1:]).all()
    np.testing.assert_allclose(np.diag(matrix)[2:], np.diag(by_scipy(DECAYS[0])[1])[[2, 1]], rtol=1e-4)


def test_an_exact_fit_tells_nothing_of_the_noise_and_a_failure_is_nan():
    problem = Problem.from_residuals(lambda x, y: x**3 - y)
    fits = jaxipm.solve_batch(problem, np.ones(2), np.array([8.0, np.nan]))
    with pytest.warns(UserWarning, match="in 1 of 2 fits"):
        np.testing.assert_array_equal(
            jaxipm.covariance(problem, fits, np.array([8.0, np.nan])).ravel(), [np.inf, np.nan]
        )


def test_bad_input():
    fits = jaxipm.solve_batch(DECAY, START, DECAYS, in_axes=(None, 0))
    with pytest.raises(TypeError, match="from_residuals"):
        jaxipm.covariance(Problem(lambda b, data: b @ b), fits, DECAYS)
    with pytest.raises(ValueError, match="in_axes"):
        jaxipm.covariance(DECAY, fits, DECAYS[0])
    with pytest.raises(TypeError, match="residuals must be one function"):
        Problem.from_residuals([decay])
    with pytest.raises(TypeError, match="residuals returned complex"):
        jaxipm.solve(Problem.from_residuals(lambda x: x * 1j), 1.0)
    with pytest.raises(ValueError, match="residuals returned no numbers"):
        jaxipm.solve(Problem.from_residuals(lambda x: ()), 1.0)
