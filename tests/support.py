"""Problems and checks that several test files use."""

import contextlib
import itertools
import os
import pathlib
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm

ROOT = pathlib.Path(__file__).parent.parent

HS71 = jaxipm.Problem(
    lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda x, p: jnp.sum(x**2) - p[0],
    ineq=lambda x, p: jnp.prod(x) - p[1],
    bounds=(1, 5),
)
HS71_START = np.array([1.0, 5.0, 5.0, 1.0])
HS71_ARGS = np.array([40.0, 25.0])
# Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes", problem 71.
HS71_X = np.array([1.0, 4.7429994, 3.8211503, 1.3794082])
HS71_OBJECTIVE = 17.0140173


def hs71_args(count, seed=0):
    return np.random.default_rng(seed).uniform([35, 20], [45, 30], (count, 2))


SKIPPED_PASSES = (
    "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking,while-loop-trip-count-annotator,"
    "cpu-parallel-task-assigner,cpu-all-reduce-combiner,dynamic-dimension-simplifier,reshape-mover,gemv-rewriter,"
    "batch-dot-simplification,simplify-sorts,post_scatter_expansion_simplification"
)
"""They only make a program faster. `.ci/installs` runs the README's example with all of XLA's passes."""


def quick_compile_flags():
    """Skip LLVM's optimisations and some of XLA's, and use the older code generator while XLA still has it."""
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    whole = "--xla_cpu_parallel_codegen_split_count=1"
    return f"--xla_backend_optimization_level=0 {whole} --xla_disable_hlo_passes={SKIPPED_PASSES}{older}"


def status(solution):
    return jaxipm.Status(int(solution.status))


def close(actual, expected, tol=1e-6):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=tol, atol=tol), actual, expected)


def near(actual, expected, tol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def ticking_clock(monkeypatch):
    """The driver's clock gains a second whenever it is read, and it looks at it after every pass."""
    monkeypatch.setattr("jaxipm.stepping.driver.LONGEST_WAIT", 0)
    monkeypatch.setattr("jaxipm.stepping.driver.time", types.SimpleNamespace(perf_counter=itertools.count().__next__))


def run_python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=600,
        cwd=ROOT,
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _selected(functions):
    branches = [lambda x, *args, f=f: jnp.asarray(f(x, *args), x.dtype) for f in functions]
    return lambda x, k, *args: jax.lax.switch(k, branches, x, *args)


def _no_rows(x, *args):
    return []


class Shelf:
    """Small problems behind one `Problem`, so that a single compilation serves them all.

    Each is padded with fixed variables, zero equalities and unlimited inequalities. The problem's arguments are a
    case's number, and then any that the cases take, of which `examples` gives the shapes.
    """

    def __init__(self, n, eq_count, ineq_count, *examples, **cases):
        self.n, self.cases = n, cases

        def padded(case, key, count):
            def function(x, *args):
                values = jnp.atleast_1d(jnp.asarray(case.get(key, _no_rows)(x[: len(case["x0"])], *args), x.dtype))
                return jnp.pad(values, (0, count - len(values)))

            return function

        def limits(case, key, count, used, default, fill):
            sides = case.get(key, default)
            return [
                np.pad(np.broadcast_to(np.asarray(s, float), used), (0, count - used), constant_values=f)
                for s, f in zip(sides, fill)
            ]

        wide = (-np.inf, np.inf)
        used_rows = [np.size(c.get("ineq", _no_rows)(np.ones(len(c["x0"])), *examples)) for c in cases.values()]
        x_limits = np.array([limits(c, "bounds", n, len(c["x0"]), wide, (0, 0)) for c in cases.values()])
        row_limits = np.array(
            [
                limits(c, "ineq_bounds", ineq_count, used, (0, np.inf), wide)
                for c, used in zip(cases.values(), used_rows)
            ]
        )
        self.problem = jaxipm.Problem(
            _selected([lambda x, *args, c=c: c["objective"](x[: len(c["x0"])], *args) for c in cases.values()]),
            _selected([padded(c, "eq", eq_count) for c in cases.values()]),
            _selected([padded(c, "ineq", ineq_count) for c in cases.values()]),
            bounds=lambda k, *args: jnp.asarray(x_limits)[k],
            ineq_bounds=lambda k, *args: jnp.asarray(row_limits)[k],
        )

    def start(self, name):
        x0 = np.asarray(self.cases[name]["x0"], float)
        return np.pad(x0, (0, self.n - len(x0)))

    def solve(self, name, **options):
        solution = jaxipm.solve(self.problem, self.start(name), list(self.cases).index(name), **options)
        return solution, np.asarray(solution.x)[: len(self.cases[name]["x0"])]

    def solve_all(self, **options):
        """By name, from one batch."""
        starts = np.stack([self.start(name) for name in self.cases])
        batch = jax.device_get(jaxipm.solve_batch(self.problem, starts, np.arange(len(starts)), **options))
        return {name: jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i, name in enumerate(self.cases)}
