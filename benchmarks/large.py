"""The Hessian modes at 10,000 and 100,000 variables, beside Ipopt's exact sparse Hessian and its L-BFGS. One core.

    python -m benchmarks.large

The problem is a chain of coupled quartic springs in a box, with five equalities and five inequalities that
each involve every variable.
"""

import json
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import timing

SIZES = (10_000, 100_000)
ROWS = 5
MODES = ("exact", "lbfgs", "hvp", "Ipopt, exact", "Ipopt, limited-memory")


def _data(n: int) -> tuple[np.ndarray, np.ndarray]:
    position = np.linspace(0, 1, n)
    target = 1.5 * np.sin(40 * position) + 0.3 * np.random.default_rng(0).standard_normal(n)
    return target, np.cos(np.pi * np.arange(ROWS)[:, None] * position)


def _objective(total: Any, x: Any, target: Any) -> Any:
    stretch = x[1:] - x[:-1]
    return total((x - target) ** 2) + total(stretch**2 + stretch**4)


def _rows(x: Any, modes: Any) -> tuple[Any, Any]:
    root = np.sqrt(x.shape[0])
    return modes @ x / root - 0.02 * root, 0.1 * root - (modes + 1) @ x**2 / (4 * root)


def ours(n: int, hessian: str) -> dict[str, float]:
    problem = jaxipm.Problem(
        lambda x, target, modes: _objective(jnp.sum, x, target),
        lambda x, target, modes: _rows(x, modes)[0],
        lambda x, target, modes: _rows(x, modes)[1],
        bounds=(-0.8, 0.8),
    )
    inputs = jax.device_put((np.zeros(n), *_data(n)))
    jax.block_until_ready(jaxipm.solve(problem, *inputs, hessian=hessian, executor="xla", max_iter=0))
    start = time.perf_counter()
    solution = jax.block_until_ready(jaxipm.solve(problem, *inputs, hessian=hessian, executor="xla"))
    seconds = time.perf_counter() - start
    status = jaxipm.Status(int(solution.status)).name
    return dict(
        status=status, iterations=int(solution.iterations), seconds=seconds, objective=float(solution.objective)
    )


def ipopt(n: int, hessian: str) -> dict[str, float]:
    import casadi

    x, (target, modes) = casadi.MX.sym("x", n), map(casadi.DM, _data(n))
    statement = dict(x=x, f=_objective(casadi.sum1, x, target), g=casadi.vertcat(*_rows(x, modes)))
    settings = dict(print_level=0, sb="yes", hessian_approximation=hessian, max_wall_time=120.0)
    solver = casadi.nlpsol("solver", "ipopt", statement, dict(ipopt=settings, print_time=False))
    start = time.perf_counter()
    result = solver(x0=0, lbx=-0.8, ubx=0.8, lbg=0, ubg=[0] * ROWS + [np.inf] * ROWS)
    seconds, stats = time.perf_counter() - start, solver.stats()
    return dict(
        status=stats["return_status"], iterations=stats["iter_count"], seconds=seconds, objective=float(result["f"])
    )


def main() -> None:
    timing.print_header("mode", "n", "status", "objective", "iterations", "seconds", "ms an iteration", "peak GiB")
    for mode in MODES:
        for n in SIZES:
            run = json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.large", mode, str(n)]))
            cells = run["status"], f"{run['objective']:.4f}", run["iterations"], run["seconds"]
            timing.print_row(mode, f"{n:,}", *cells, 1e3 * run["seconds"] / run["iterations"], run["peak"])


if __name__ == "__main__":
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 1:
        main()
    else:
        mode, n = sys.argv[1], int(sys.argv[2])
        peer, _, hessian = mode.rpartition(", ")
        print(json.dumps({**(ipopt if peer else ours)(n, hessian), "peak": timing.peak_gib()}))
