"""The sparse families beside Ipopt and Fatrop, on one core, in interleaved rounds.

    python -m benchmarks.sparse [family:size:members ...] [--gradient] [--alone]

`--alone` leaves the peers out, for sizes at which building their expressions takes too long, and shows the factor's
work. Peak memory is that of the whole process so far, so give one family a run to read it.
"""

import argparse
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks import peers, structured, timing
from jaxipm.api.tracing import flatten_problem
from jaxipm.kkt.elimination import elimination_for
from jaxipm.options import Options
from jaxipm.runtime.storage import with_storage

CASES = "unicycle:50:256 quadrotor:25:128 power_flow:118:128 rocket:400:1 chain:1000:1 heat:50:1"
PEER_MEMBERS, JUDGED_MEMBERS = 32, 128
"""Peers are timed on the first. Answers are compared with Ipopt's on the second."""


def _entries(symbols: Any) -> np.ndarray:
    return np.fromiter((symbols[i] for i in range(symbols.numel())), object)


def _as_stated(family: structured.Structured) -> tuple[dict[str, Any], dict[str, Any], list[bool]]:
    import casadi

    x, p = casadi.SX.sym("x", len(family.x0)), casadi.SX.sym("p", len(family.centre))
    objective, eq, ineq = (f(np, _entries(x), _entries(p)) if f else [] for f in family[:3])
    problem = dict(x=x, p=p, f=objective, g=casadi.vertcat(*eq, *ineq))
    return problem, dict(x0=family.x0, lbx=family.lower, ubx=family.upper), [True] * len(eq) + [False] * len(ineq)


def _peer(name: str, family: structured.Structured, parameters: np.ndarray) -> peers.Peer:
    statement = peers.by_stages(family) if name == "fatrop" else _as_stated(family)
    judged = parameters[: JUDGED_MEMBERS if name == "ipopt" else PEER_MEMBERS]
    return peers.Peer.of(name, statement, name == "fatrop", judged, PEER_MEMBERS)


def work(problem: jaxipm.Problem, x0: np.ndarray, parameters: np.ndarray) -> str:
    """The multiply-adds of one factorisation."""
    flat = with_storage(flatten_problem(problem, x0, (parameters[0],))[0], Options(hessian="exact"), len(parameters))
    jacobian, hessian, _ = flat.sparsity
    return f"{elimination_for(jacobian.pattern, hessian.pattern, lanes=1).analysis.symbolic.products.sum():,.0f}"


def measure(case: str, given: argparse.Namespace) -> None:
    name, size, members = case.split(":")
    family = getattr(structured, name)(int(size))
    problem, parameters = family.problem(), family.parameters(int(members))

    def ours(p: np.ndarray = parameters) -> jaxipm.Solution:
        if len(p) == 1:
            return jaxipm.solve(problem, family.x0, p[0], executor="xla")
        return jaxipm.solve_batch(problem, family.x0, p, in_axes=(None, 0), executor="xla")

    first_call, solutions = timing.seconds(ours), jax.device_get(ours())
    solved, objective = np.atleast_1d(solutions.success), np.atleast_1d(solutions.objective)
    names = [] if given.alone else ["ipopt"] + ["fatrop"] * bool(family.stages)
    others = {peer: _peer(peer, family, parameters) for peer in names}
    calls = [ours, *(other.call for other in others.values())]
    counts = [solved.sum(), *(other.solved_in_a_call for other in others.values())]
    if given.gradient:
        both = jax.jit(jax.value_and_grad(lambda p: (ours(p).x ** 2).sum()))
        calls, counts = [*calls, lambda: both(parameters)], [*counts, solved.sum()]
    seconds, ratios = timing.in_rounds(calls, counts)
    ms = 1e3 * seconds
    cells = {peer: f"{ms[i]:,.1f} ({ratios[i]:.2f}x)" for i, peer in enumerate(names, 1)}
    as_good = f"{others['ipopt'].as_good(solved, objective):.0%}" if names else "-"
    row = [
        f"{name}({size})",
        f"{solved.sum():,} of {len(solved):,}",
        ms[0],
        cells.get("ipopt", "-"),
        cells.get("fatrop", "-"),
    ]
    row += [as_good, float(np.mean(solutions.iterations)), first_call, timing.peak_gib()]
    row += [work(problem, family.x0, parameters)] if given.alone else []
    if given.gradient:
        row.append(f"{ratios[-1]:.2f}x" if np.isfinite(both(parameters)[1]).all() else "NaN")
    timing.print_row(*row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES.split())
    parser.add_argument("--gradient", action="store_true", help="time the value and gradient too")
    parser.add_argument("--alone", action="store_true")
    given = parser.parse_args()
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    print(timing.describe_setup() + "; times are ms a solved problem, with their ratio to ours\n")
    names = "family", "solved", "jaxipm", "Ipopt", "Fatrop", "as good", "mean iterations", "first call, s", "peak GiB"
    timing.print_header(*names, *["multiply-adds"] * given.alone, *["with gradient"] * given.gradient)
    for case in given.cases:
        measure(case, given)


if __name__ == "__main__":
    main()
