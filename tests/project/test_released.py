"""What 91b3c45 (0.1.0) and 2293c2c published. Lists may grow at their ends, and nothing in them may change."""

import dataclasses
import importlib
import inspect
import pathlib
import pickle

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm.options import Options
from tests.support import HS71, HS71_ARGS, HS71_OBJECTIVE, HS71_START, HS71_X, near

FIRST_SIGNATURES = {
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
SIGNATURES = {
    "91b3c45": FIRST_SIGNATURES,
    "2293c2c": FIRST_SIGNATURES
    | {
        "jaxipm:solve": "problem, x0, *args, warm_start=None, callback=None, max_time=None, **options",
        "jaxipm:solve_batch": "problem, x0, *args, in_axes=0, devices=None, progress=False, warm_start=None, "
        "callback=None, max_time=None, **options",
        "jaxipm:Solution": FIRST_SIGNATURES["jaxipm:Solution"] + ", evaluations=None",
        "jaxipm.plot:sparsity": "problem, x0, *args",
        "jaxipm.solution:Evaluations": "functions, gradients, hessians",
        "jaxipm.solution:Iteration": "number, x, objective, residuals, mu, member",
    },
}
RESULT_FIELDS = (
    "constr constr_violation derivatives execution_time fun grad jac maxcv message multipliers nfev nhev nit niter "
    "njev optimality solution status success v x"
)
CHOICES = dict(
    method="filter hybrid trust-region short-step",
    linear_solver="auto dense sparse",
    globalisation="kkt-error filter",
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
    method="filter",
    barrier="conditional-mpc",
    start="auto",
    linear_solver="auto",
    lanes=None,
    globalisation="kkt-error",
)


def find(path):
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


@pytest.mark.parametrize("release, path", [(release, path) for release, paths in SIGNATURES.items() for path in paths])
def test_signatures(release, path):
    released = inspect.signature(eval(f"lambda {SIGNATURES[release][path]}: None")).parameters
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
    statuses = (
        "SOLVED ACCEPTABLE MAX_ITERATIONS INFEASIBLE UNBOUNDED STALLED NON_FINITE INVALID_BOUNDS MAX_TIME STOPPED"
    )
    kinds = "START DIRECT CORRECTED RESTORATION TRUST_REGION CURVATURE REJECTED"
    # A stored solution holds its fault as a number.
    faults = "NONE START ROW OBJECTIVE JACOBIAN GRADIENT HESSIAN FLAT_ROW"
    for codes, names in ((jaxipm.Status, statuses), (jaxipm.status.StepKind, kinds), (jaxipm.status.Fault, faults)):
        assert [codes[name] for name in names.split()] == list(range(len(names.split())))


def test_options():
    fields = {field.name: field for field in dataclasses.fields(Options)}
    assert {name: fields[name].default for name in DEFAULTS} == DEFAULTS
    assert all(set(values.split()) <= set(fields[name].metadata["choices"]) for name, values in CHOICES.items())


def test_the_fields_of_minimizes_result():
    result = jaxipm.minimize(lambda x: (x[0] - 1) ** 2, [0.0])
    assert set(RESULT_FIELDS.split()) <= set(result) and {"jac", "hess", "constraints"} <= set(result.derivatives)


def stored(release, kind):
    return pickle.loads((pathlib.Path(__file__).parent / "released" / f"hs71-{release}.pickle").read_bytes())[kind]


@pytest.mark.parametrize("kind", ["on device", "on host"])
@pytest.mark.parametrize("release", ["0.1.0", "2293c2c"])
def test_a_solution_pickled_by_it_opens_and_serves_as_a_warm_start(release, kind):
    solution = stored(release, kind) if release == "0.1.0" else stored(release, kind)["single"]
    assert isinstance(solution.x, jax.Array if kind == "on device" else np.ndarray)
    assert (solution.evaluations is None) == (release == "0.1.0") and "SOLVED" in solution._repr_html_()
    near([*solution.x, solution.objective], [*HS71_X, HS71_OBJECTIVE])
    assert solution.message.startswith("Solved") and "SOLVED" in repr(solution) and solution.history.x.shape == (3, 4)
    again = jaxipm.solve(HS71, HS71_START, HS71_ARGS, warm_start=solution)
    assert again.success and again.iterations <= 1


@pytest.mark.parametrize("kind", ["on device", "on host"])
def test_a_pickled_batch_and_pickled_failures_are_described_and_serve_as_warm_starts(kind):
    """HS71 with a NaN in its second member's inequality; log(x₁ − 5) from x₁ = 1; and HS71 stopped by a callback."""
    batch, failure, stopped = map(stored("2293c2c", kind).get, ("batch", "failure", "stopped"))
    near(batch.x[::2], [HS71_X] * 2)
    assert batch.history.x.shape == (3, 3, 4) and batch.evaluations.functions.shape == (3,)
    assert batch.message.startswith("2 of 3 succeeded.\n1 NON_FINITE, first member 1: ineq is not finite at the start")
    assert failure.message.startswith("The objective is not finite at the start")
    assert stopped.message.startswith("The callback stopped the run after 2 iterations")
    for solution, word in ((batch, "batch of 3"), (failure, "NON_FINITE"), (stopped, "STOPPED")):
        assert word in repr(solution) and word in solution._repr_html_()
    for start in (stopped, *(jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(2))):
        near(jaxipm.solve(HS71, HS71_START, HS71_ARGS, warm_start=start).x, HS71_X)


@pytest.mark.parametrize("code", jaxipm.Status, ids=lambda code: code.name)
def test_a_solution_with_no_evaluations_is_described_whatever_its_status(code):
    solution = dataclasses.replace(stored("0.1.0", "on host"), status=np.int32(code))
    assert code.name in repr(solution) and code.name in solution._repr_html_() and solution.message.endswith(".")
