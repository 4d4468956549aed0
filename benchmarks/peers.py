"""Ipopt, Fatrop and CasADi's SQP on a family, through CasADi so that Python is out of their loops."""

from typing import Any, NamedTuple

import casadi
import numpy as np

from benchmarks import families, timing
from benchmarks.families import Algebra, Family

SYMBOLIC = Algebra(casadi.sin, casadi.cos, casadi.sum1, casadi.cumsum, casadi.vertcat)
TOL = 1e-8
QUIET_QP = dict(print_iter=False, print_header=False, print_info=False, error_on_fail=False)
SETTINGS = {
    "ipopt": {"ipopt": dict(print_level=0, sb="yes", tol=TOL)},
    "fatrop": {"fatrop": dict(print_level=0, tol=TOL)},
    "sqpmethod": dict(
        qpsol="qrqp", qpsol_options=QUIET_QP, tol_pr=TOL, tol_du=TOL,
        print_header=False, print_iteration=False, print_status=False,
    ),
}  # fmt: skip


class Outcome(NamedTuple):
    seconds_each: float
    solved: np.ndarray
    objective: np.ndarray


def _statement(family: Family, parameter_count: int) -> tuple[dict[str, Any], dict[str, Any], list[bool]]:
    x, p = casadi.SX.sym("x", len(family.x0)), casadi.SX.sym("p", parameter_count)
    eq, ineq = family.eq(SYMBOLIC, x, p), family.ineq(SYMBOLIC, x, p)
    problem = dict(x=x, p=p, f=family.objective(SYMBOLIC, x, p), g=casadi.vertcat(eq, ineq))
    equality = [True] * eq.numel() + [False] * ineq.numel()
    return problem, dict(x0=family.x0, lbx=family.lower, ubx=family.upper), equality


def _unicycle_by_stages() -> tuple[dict[str, Any], dict[str, Any], list[bool]]:
    """The same problem as states and controls in time order, which is the structure that Fatrop exploits."""
    p = casadi.SX.sym("p", 3)
    states = [casadi.SX.sym(f"s{k}", 3) for k in range(families.STEPS + 1)]
    variables, limits, rows, equality, cost = [], [], [], [], 0
    for k, state in enumerate(states):
        variables.append(state)
        limits += [np.inf] * 3
        if k < families.STEPS:
            u = casadi.SX.sym(f"u{k}", 2)
            variables.append(u)
            limits += [1.5, 2]
            rate = casadi.vertcat(u[0] * casadi.cos(state[2]), u[0] * casadi.sin(state[2]), u[1])
            rows.append(states[k + 1] - state - families.DT * rate)
            equality += [True] * 3
            cost += 0.1 * casadi.sumsqr(u)
        rows.append((state[0] - 1) ** 2 + state[1] ** 2 - 0.09 if k else state - p)
        equality += [False] if k else [True] * 3
        cost += (state[0] - 2) ** 2 + state[1] ** 2 if k else 0
    problem = dict(x=casadi.vertcat(*variables), p=p, f=families.DT * cost, g=casadi.vertcat(*rows))
    return problem, dict(x0=0, lbx=-np.array(limits), ubx=np.array(limits)), equality


def run(peer: str, family: Family, parameters: np.ndarray, timed: int | None = None) -> Outcome:
    """Solve every member, and time the first `timed`."""
    staged = peer == "fatrop" and family is families.unicycle
    problem, inputs, equality = _unicycle_by_stages() if staged else _statement(family, parameters.shape[1])
    settings = dict(SETTINGS[peer], print_time=False, show_eval_warnings=False, calc_lam_p=False)
    if peer == "fatrop":
        settings.update(equality=equality, structure_detection="auto" if staged else "none")
    solver = casadi.nlpsol("solver", peer, problem, settings)
    inputs.update(lbg=0, ubg=np.where(equality, 0, np.inf))
    # A mapped solver reports no status for each member, so an untimed round collects them.
    answers = [(float(solver(p=p, **inputs)["f"]), solver.stats()["success"]) for p in parameters]
    objective, solved = map(np.array, zip(*answers))
    sample = parameters[:timed]
    mapped = solver.map(len(sample))
    seconds = min(
        timing.seconds(lambda: mapped(p=sample.T, **inputs) and None) for _ in range(1 + 2 * (peer == "ipopt"))
    )
    return Outcome(seconds / len(sample), solved, objective)
