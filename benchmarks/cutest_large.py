"""CUTEst problems with 1,000 to 20,000 variables, beside Ipopt with its exact sparse Hessian.

    python -m benchmarks.cutest_large [names ...] [--fresh] [--workers N]

cutest_large.csv has every second family of that size in sif2jax, in alphabetical order, with one problem of each.
Each solve has a process of its own, capped in time and memory. Ipopt calls JAX for its derivatives, so its times would
mean nothing. A run is kept under benchmarks/runs/ and resumes where it stopped.
"""

import argparse
import csv
import functools
import json
import os
import resource
import subprocess
import sys
import types
from multiprocessing.pool import ThreadPool
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxipm
from benchmarks import cutest_set, timing
from benchmarks.cutest_set import HERE, RUNS, VERIFY_TOL
from jaxipm.api.tracing import flatten_problem
from jaxipm.model.sparsity import colouring, compressed, patterns

with open(HERE / "cutest_large.csv") as table:
    ROWS = {row["name"]: row for row in csv.DictReader(table)}
SECONDS, BYTES, MOST_NONZEROS = 150, 11 * 2**30, 2e7


class Statement:
    """The problem in flat form. Its Jacobian and Hessian come from jaxipm's colouring, but for `verify`'s verdict."""

    def __init__(self, name: str) -> None:
        self.problem, self.x0 = cutest_set.load(name, ROWS[name]["module"])
        self.flat, parameters = flatten_problem(self.problem, self.x0, ())
        self.parameters, self.eq_count = {**parameters, "args": []}, self.flat.eq.size
        self.lower, self.upper = (np.asarray(side)[: len(self.x0)] for side in self.flat.limits(self.parameters))

    def rows(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([self.problem.eq(x), self.problem.ineq(x)])

    @functools.cached_property
    def jacobian(self) -> tuple[Any, Any]:
        found = colouring.colour_jacobian(patterns.jacobian_pattern(self.flat, MOST_NONZEROS), forward_mode=True)
        products = jax.jit(lambda x: compressed.jacobian_products(self.flat, found, x, self.parameters))
        return found.pattern, lambda x: np.asarray(products(x))[found.places]

    def hessian(self) -> tuple[Any, Any]:
        found = colouring.colour_hessian(patterns.hessian_pattern(self.flat, MOST_NONZEROS))
        products = jax.jit(lambda x, y, w: compressed.hessian_products(self.flat, found, x, self.parameters, w, -y)[1])
        kept = (found.pattern.rows >= found.pattern.columns) & (found.places >= 0)
        places = found.pattern.rows[kept], found.pattern.columns[kept]
        return places, lambda *point: np.asarray(products(*point))[found.places[kept]]

    def verify(self, x: np.ndarray, y: np.ndarray) -> bool:
        """As `cutest_set.verify`. Any multipliers that pass prove that the best would, so the solver's are tried before
        those of bounded least squares. Plain JAX judges both.
        """
        (rows, pull_back), gradient = (
            jax.jit(lambda x: jax.vjp(self.rows, x))(x),
            jax.jit(jax.grad(self.problem.objective))(x),
        )
        rows, gradient, first = np.asarray(rows), np.asarray(gradient), self.eq_count
        gaps = np.stack([x - self.lower, self.upper - x])
        if not max(np.abs(rows[:first]).max(initial=0), -rows[first:].min(initial=0), -gaps.min()) <= VERIFY_TOL:
            return False

        def passes(y: np.ndarray) -> bool:
            y = np.append(y[:first], np.maximum(y[first:], 0))
            left = gradient - np.asarray(pull_back(y)[0])
            # A bound's multiplier takes what is left, at the price of that times its gap.
            error = np.abs(left) * np.minimum(np.abs(np.where(left > 0, *gaps)), 1)
            return np.abs(np.append(error, (y * rows)[first:])).max() <= VERIFY_TOL * max(1, np.abs(gradient).max())

        if passes(y) or len(y) == 0:
            return bool(passes(y))
        pattern, entries = self.jacobian
        weights = np.minimum(np.abs(gaps).min(0), 1)
        normals = sparse.diags_array(weights) @ sparse.csr_array(
            (entries(x), (pattern.columns, pattern.rows)), pattern.shape[::-1]
        )
        matrix = sparse.vstack([normals, sparse.diags_array(np.abs(rows) * (np.arange(len(y)) >= first))])
        floor = np.where(np.arange(len(y)) < first, -np.inf, 0)
        target = np.append(weights * gradient, np.zeros(len(y)))
        return bool(passes(optimize.lsq_linear(matrix, target, (floor, np.inf), max_iter=30).x))


def by_jaxipm(statement: Statement, **options: Any) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    solution = jax.device_get(jaxipm.solve(statement.problem, statement.x0, **options))
    return cutest_set.outcome(solution), solution.x, np.append(solution.multipliers.eq, solution.multipliers.ineq)


def by_ipopt(statement: Statement) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    import cyipopt

    (pattern, jacobian), (places, hessian), counts = statement.jacobian, statement.hessian(), [0]
    functions = types.SimpleNamespace(
        objective=jax.jit(statement.problem.objective),
        gradient=jax.jit(jax.grad(statement.problem.objective)),
        constraints=jax.jit(statement.rows),
        jacobian=jacobian,
        jacobianstructure=lambda: (pattern.rows, pattern.columns),
        hessian=hessian,
        hessianstructure=lambda: places,
        intermediate=lambda _, count, *rest: counts.append(count),
    )
    m, n = pattern.shape
    highest = np.where(np.arange(m) < statement.eq_count, 0, np.inf)
    solver = cyipopt.Problem(n, m, functions, statement.lower, statement.upper, np.zeros(m), highest)
    solver.add_option("print_level", 0)
    solver.add_option("sb", "yes")
    x, info = solver.solve(np.array(statement.x0))
    status = {0: "SOLVED", 1: "ACCEPTABLE"}.get(info["status"], f"code {info['status']}")
    outcome = dict(status=status, success=info["status"] in (0, 1), iterations=counts[-1], objective=info["obj_val"])
    return outcome, x, -info["mult_g"]


SOLVERS = {"jaxipm": by_jaxipm, "Ipopt": by_ipopt}


def in_this_process(name: str, solver: str, **options: Any) -> dict[str, Any]:
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    jax.config.update("jax_enable_x64", True)
    statement = Statement(name)
    outcome, x, y = SOLVERS[solver](statement, **options)
    return dict(outcome, verified=outcome["success"] and statement.verify(x, y))


def in_a_new_process(name: str, solver: str) -> dict[str, Any]:
    return outcome_of([sys.executable, "-m", "benchmarks.cutest_large", name, "--solver", solver], name, solver)


def outcome_of(command: list[str], name: str, solver: str) -> dict[str, Any]:
    """`command` prints the outcome as its last line, unless it fails or runs out of time."""
    outcome = dict(name=name, solver=solver, success=False, verified=False)
    try:
        run = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS)
    except subprocess.TimeoutExpired:
        return dict(outcome, status="out of time")
    if run.returncode:
        too_dense = "memory_limit" in run.stderr or "TooDense" in run.stderr
        return dict(outcome, status="too dense" if too_dense else "error", error=run.stderr[-600:])
    return dict(outcome, **json.loads(run.stdout.splitlines()[-1]))


def report(names: list[str], outcomes: dict[tuple[str, str], dict[str, Any]]) -> None:
    def cell(outcome: dict[str, Any]) -> str:
        if outcome["verified"]:
            return f"{outcome['objective']:.6g} in {outcome['iterations']}"
        return "false success" if outcome["success"] else outcome["status"]

    timing.print_header("problem", "variables", "rows", *SOLVERS)
    for name in names:
        sizes = ROWS[name]["n"], int(ROWS[name]["eq"]) + int(ROWS[name]["ineq"])
        timing.print_row(name, *sizes, *(cell(outcomes[name, solver]) for solver in SOLVERS))
    timing.print_row("verified", "", "", *(sum(outcomes[name, s]["verified"] for name in names) for s in SOLVERS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--fresh", action="store_true", help="forget jaxipm's results, but not Ipopt's")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--solver", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.solver:
        print(json.dumps(in_this_process(given.names[0], given.solver)))
        return
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    RUNS.mkdir(exist_ok=True)
    with open(RUNS / "cutest-large.jsonl", "a+") as log, ThreadPool(given.workers) as pool:
        log.seek(0)
        outcomes = {(outcome["name"], outcome["solver"]): outcome for outcome in map(json.loads, log)}
        tasks = [(name, solver) for solver in SOLVERS for name in given.names]
        waiting = [task for task in tasks if task not in outcomes or (given.fresh and task[1] == "jaxipm")]
        for outcome in pool.imap_unordered(lambda task: in_a_new_process(*task), waiting):
            outcomes[outcome["name"], outcome["solver"]] = outcome
            print(json.dumps(outcome), file=log, flush=True)
    report(given.names, outcomes)


if __name__ == "__main__":
    main()
