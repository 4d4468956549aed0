"""What version 0.1.0 published. Lists may grow at their ends, and nothing in them may change."""

import dataclasses
import importlib
import inspect
import pathlib
import pickle

import pytest

import jaxipm
from jaxipm.options import Options
from tests.support import HS71, HS71_ARGS, HS71_OBJECTIVE, HS71_START, HS71_X, near

SIGNATURES = {
    "jaxipm:Problem": "objective, eq=None, ineq=None, bounds=None, ineq_bounds=None",
    "jaxipm:solve": "problem, x0, *args, warm_start=None, **options",
    "jaxipm:solve_batch": "problem, x0, *args, in_axes=0, devices=None, progress=False, warm_start=None, **options",
    "jaxipm:minimize": "fun, x0, args=(), bounds=None, constraints=(), tol=None, options=None, "
    "*, method=None, jac=None, hess=None, hessp=None, callback=None, **more_options",
    "jaxipm:Solution": "x, objective, eq, ineq, multipliers, success, status, iterations, residuals, "
    "history, _diagnosis",
    "jaxipm.plot:convergence": "solution",
    "jaxipm.plot:iterates": "problem, solution, *args, window=None, ax=None",
    "jaxipm.plot:iteration_counts": "solutions, ax=None",
    "jaxipm.solution:Multipliers": "eq, ineq, lower, upper",
    "jaxipm.solution:Residuals": "stationarity, feasibility, complementarity",
    "jaxipm.solution:History": "x, objective, stationarity, feasibility, complementarity, mu, shift, primal_step, "
    "dual_step, kind",
}
CHOICES = dict(
    method="filter hybrid trust-region",
    barrier="quality monotone loqo probing mpc conditional-mpc",
    hessian="exact bfgs sr1 lbfgs hvp finite-difference",
    start="auto plain affine-1 affine-2",
)
DEFAULTS = dict(
    tol=None,
    max_iter=3000,
    lbfgs_memory=6,
    feasible=False,
    smoothing=0,
    verbose=False,
    history=0,
    memory_limit=8 * 2**30,
)


def find(path):
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


@pytest.mark.parametrize("path", SIGNATURES)
def test_signatures(path):
    released = inspect.signature(eval(f"lambda {SIGNATURES[path]}: None")).parameters
    today = inspect.signature(find(path)).parameters
    assert [name for name in today if name in released] == list(released)
    for name, parameter in today.items():
        if name in released:
            assert (parameter.kind, parameter.default) == (released[name].kind, released[name].default), name
        else:
            assert parameter.default is not parameter.empty, name
    positional = [name for name, p in released.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert list(today)[: len(positional)] == positional


def test_names_and_where_they_are_imported_from():
    assert {"Problem", "Solution", "Status", "minimize", "plot", "solve", "solve_batch"} <= set(jaxipm.__all__)
    homes = "api:solve api:solve_batch problem:Problem solution:Solution status:Status compat.scipy_minimize:minimize"
    assert all(find(f"jaxipm.{path}") is getattr(jaxipm, path.split(":")[1]) for path in homes.split())
    assert all(hasattr(HS71, name) for name in ("objective", "eq", "ineq", "bounds", "ineq_bounds"))


def test_codes():
    statuses = "SOLVED ACCEPTABLE MAX_ITERATIONS INFEASIBLE UNBOUNDED STALLED NON_FINITE INVALID_BOUNDS"
    kinds = "START DIRECT CORRECTED RESTORATION TRUST_REGION CURVATURE REJECTED"
    for codes, names in ((jaxipm.Status, statuses.split()), (jaxipm.status.StepKind, kinds.split())):
        assert [codes[name] for name in names] == list(range(len(names)))


def test_options():
    fields = {field.name: field for field in dataclasses.fields(Options)}
    assert {name: fields[name].default for name in DEFAULTS} == DEFAULTS
    assert all(set(values.split()) <= set(fields[name].metadata["choices"]) for name, values in CHOICES.items())


@pytest.mark.parametrize("kind", ["on device", "on host"])
def test_a_solution_pickled_by_it_opens_and_serves_as_a_warm_start(kind):
    solution = pickle.loads((pathlib.Path(__file__).parent / "released" / "hs71-0.1.0.pickle").read_bytes())[kind]
    near([*solution.x, solution.objective], [*HS71_X, HS71_OBJECTIVE])
    assert solution.message.startswith("Solved") and "SOLVED" in repr(solution) and solution.history.x.shape == (3, 4)
    again = jaxipm.solve(HS71, HS71_START, HS71_ARGS, warm_start=solution)
    assert again.success and again.iterations <= 1
