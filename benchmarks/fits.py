"""Least squares: NIST's reference fits, and a compiled batch beside SciPy and optimistix. One core.

python -m benchmarks.fits [nist] [batch] [--list]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxipm
from benchmarks import timing
from benchmarks.nist_models import MODELS, Regression

RIGHT_DIGITS, RIGHT_ERRORS = 4, 0.01
TIMES, MEMBERS, SCIPY_MEMBERS = np.linspace(0, 4, 32), 10_000, 200
START, BOUNDS = np.array([1.0, 1.0, 0.5]), (0.0, 10.0)


def nist(listed: bool) -> None:
    """SciPy's tolerances are at their tightest, and its iterations are its Jacobians."""
    rows: dict[str, list[tuple[bool, float, int]]] = {"from_residuals": [], "as a plain objective": [], "SciPy": []}
    errors_right = 0
    for given in map(Regression.read, MODELS):
        fit = jaxipm.Problem.from_residuals(functools.partial(given.residuals, jnp))
        for start in given.starts:
            found, plain = (jaxipm.solve(one, start) for one in (fit, jaxipm.Problem(lambda b, f=fit: f.objective(b))))
            with np.errstate(all="ignore"):
                tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=3000, jac="cs")
                theirs = optimize.least_squares(functools.partial(given.residuals, np), start, **tight)
            counts = found.iterations, plain.iterations, theirs.njev
            for row, one, count in zip(rows.values(), (found, plain, theirs), counts):
                row.append((bool(one.success), given.digits(one.x), int(count)))
            if listed:
                print(given.name, *(row[-1] for row in rows.values()))
        errors = np.sqrt(np.diag(jaxipm.covariance(fit, found)))
        errors_right += bool(np.abs(errors / given.errors - 1).max() <= RIGHT_ERRORS)
    timing.print_header("solver", f"successes with {RIGHT_DIGITS} digits", "other successes", "median iterations")
    for name, row in rows.items():
        success, digits, iterations = map(np.array, zip(*row))
        right = digits >= RIGHT_DIGITS
        timing.print_row(name, (success & right).sum(), (success & ~right).sum(), np.median(iterations))
    print(f"standard errors within {RIGHT_ERRORS:.0%}: {errors_right} of {len(MODELS)}")


def decay(b: np.ndarray, data: np.ndarray, xp=jnp) -> np.ndarray:
    return b[0] * xp.exp(-b[1] * TIMES) + b[2] - data


def decay_jacobian(b: np.ndarray, data: np.ndarray, xp=np) -> np.ndarray:
    fall = np.exp(-b[1] * TIMES)
    return np.column_stack([fall, -b[0] * TIMES * fall, np.ones_like(fall)])


def batch() -> None:
    """Noisy decays with an offset. SciPy is given the Jacobian. optimistix has no bounds, and none is active."""
    import lineax
    import optimistix

    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.5, 0.2], [3, 2.5, 1], (MEMBERS, 3))
    data = np.array([decay(b, 0, np) for b in truths]) + 0.02 * rng.normal(size=(MEMBERS, len(TIMES)))
    problem = jaxipm.Problem.from_residuals(decay, bounds=BOUNDS)

    def by_optimistix(linear_solver: object) -> object:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8, linear_solver=linear_solver)
        one = functools.partial(optimistix.least_squares, decay, solver, jnp.asarray(START), throw=False)
        return functools.partial(jax.jit(jax.vmap(lambda data: one(args=data).value)), data)

    def by_scipy() -> np.ndarray:
        fit = functools.partial(optimize.least_squares, decay, START, decay_jacobian, BOUNDS)
        return np.array([fit(args=(one, np)).x for one in data[:SCIPY_MEMBERS]])

    calls = {
        "jaxipm": lambda: jaxipm.solve_batch(problem, START, data, in_axes=(None, 0), executor="xla").x,
        "SciPy": by_scipy,
        "optimistix, QR": by_optimistix(lineax.QR()),
        "optimistix, normal equations": by_optimistix(lineax.Normal(lineax.Cholesky())),
    }
    answers = [np.asarray(call()) for call in calls.values()]
    seconds, ratios = timing.in_rounds(list(calls.values()), list(map(len, answers)), rounds=3)
    timing.print_header("solver", "µs a fit", "over ours", "within 1e-4 of ours")
    for name, x, time, ratio in zip(calls, answers, seconds, ratios):
        timing.print_row(name, 1e6 * time, ratio, f"{(np.abs(x - answers[0][: len(x)]).max(1) <= 1e-4).mean():.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["nist", "batch"])
    parser.add_argument("--list", action="store_true", help="show each fit's success, digits and iterations")
    given = parser.parse_args()
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    if "nist" in given.parts:
        nist(given.list)
    if "batch" in given.parts:
        batch()


if __name__ == "__main__":
    main()
