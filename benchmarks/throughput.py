"""Solved problems a second on the four families, beside Ipopt, with both sides on the same single core.

    python -m benchmarks.throughput [--families hs71,arm] [--float32] [--all-peers] [--vmap]

On a machine with a GPU, JAX runs on it and the peers stay on one core.
"""

import argparse

import jax
import numpy as np

import jaxipm
from benchmarks import peers, timing
from benchmarks.families import FAMILIES

PEER_MEMBERS = 200
SLOW_PEER_MEMBERS = 40


def measure(name: str, given: argparse.Namespace) -> None:
    family, dtype = FAMILIES[name], np.float32 if given.float32 else np.float64
    parameters = family.parameters(given.size)
    problem, x0, p = family.problem(), family.x0.astype(dtype), jax.device_put(parameters.astype(dtype))

    def batch() -> jaxipm.Solution:
        return jaxipm.solve_batch(problem, x0, p, in_axes=(None, 0))

    first_call = timing.seconds(batch)
    elapsed, solutions = timing.best_seconds(batch), jax.device_get(batch())
    ours = 1e6 * elapsed / solutions.success.sum()
    ipopt = peers.run("ipopt", family, parameters[: given.judged], timed=PEER_MEMBERS)
    theirs = 1e6 * ipopt.seconds_each / ipopt.solved.mean()
    solved, objective = solutions.success[: given.judged], solutions.objective[: given.judged]
    slack = (1e-3 if given.float32 else 1e-5) * np.abs(ipopt.objective)
    as_good = (solved & (objective <= ipopt.objective + slack))[ipopt.solved].mean()
    counts = solved.sum() >= ipopt.solved.sum() and as_good >= 0.95
    cells = [name, ours, theirs, f"{theirs / ours:.1f}x" + " (does not count)" * (not counts)]
    cells += [f"{solved.sum():,} / {ipopt.solved.sum():,}", f"{as_good:.1%}"]
    cells += [float(solutions.iterations.mean()), first_call]
    if given.vmap:
        mapped = jax.jit(jax.vmap(lambda p: jaxipm.solve(problem, x0, p)))
        cells.append(f"{timing.best_seconds(lambda: mapped(p)) / elapsed:.2f}x")
    if given.all_peers:
        cells += [_other_peer(peer, name, parameters) for peer in ("fatrop", "sqpmethod")]
    timing.print_row(*cells)


def _other_peer(peer: str, name: str, parameters: np.ndarray) -> str:
    try:
        outcome = peers.run(peer, FAMILIES[name], parameters[:SLOW_PEER_MEMBERS])
    except RuntimeError:
        return "error"
    solved = outcome.solved.sum()
    return (
        f"{1e6 * outcome.seconds_each / outcome.solved.mean():,.0f} ({solved} of {SLOW_PEER_MEMBERS})"
        if solved
        else "none solved"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--families", default=",".join(FAMILIES))
    parser.add_argument("--size", type=int, help="members in a batch; a GPU wants 100,000 or more")
    parser.add_argument("--judged", type=int, default=4096, help="members on which answers are compared")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--all-peers", action="store_true", help="time Fatrop and CasADi's SQP too")
    parser.add_argument("--vmap", action="store_true", help="time jax.vmap(solve) too")
    given = parser.parse_args()
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", not given.float32)
    print(timing.describe_setup() + "; times are µs a solved problem\n")
    names = ["family", "jaxipm", "Ipopt", "ratio", "solved, ours / Ipopt", "as good"]
    names += ["mean iterations", "first call, s"] + ["vmap"] * given.vmap + ["Fatrop", "SQP"] * given.all_peers
    timing.print_header(*names)
    for name in given.families.split(","):
        measure(name, given)


if __name__ == "__main__":
    main()
