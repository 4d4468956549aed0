"""PGLib-OPF's grids from a flat start, beside Ipopt under CasADi. Each solver gets a new process on one core.

    python -m benchmarks.grids [name ...] [--flow-variables]     the first answer, with its model, and a second one
    python -m benchmarks.grids --outages 118_ieee [--every 3] [--first 0]     a batch in which each lacks one branch

Imports and reading the data are left out of the times.
"""

import argparse
import multiprocessing
import time
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks import timing
from benchmarks.grid_models import PUBLISHED, Grid

Outcome = tuple[str, float, int]
"""A status, a cost and a count of iterations."""


def _run(solver: str, grid: Grid, switches: np.ndarray, calls: int) -> tuple[list[Outcome], list[float]]:
    import casadi  # noqa: F401

    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    times = [time.perf_counter()]
    model = grid.ipopt() if solver == "Ipopt" else grid.problem()
    for _ in range(calls):
        if solver == "Ipopt":
            outcomes = list(map(model, switches))
        else:
            if len(switches) == 1:
                found = jaxipm.solve(model, grid.start, switches[0])
            else:
                found = jaxipm.solve_batch(model, grid.start, switches, in_axes=(None, 0))
            fields = (np.atleast_1d(field).tolist() for field in (found.status, found.objective, found.iterations))
            outcomes = [(jaxipm.Status(status).name, *rest) for status, *rest in zip(*fields)]
        times.append(time.perf_counter())
    return outcomes, np.diff(times).tolist()


def both(*arguments: Any) -> list[tuple[list[Outcome], list[float]]]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(_run, (solver, *arguments)) for solver in ("jaxipm", "Ipopt")]


def single(names: list[str], flow_variables: bool) -> None:
    timing.print_header("grid", "status", "cost over the published", "iterations", "first answer, s", "second, s")
    for name in names:
        grid = Grid(name, flow_variables)
        cells = [
            (status, f"{cost / PUBLISHED[name]:.4f}", iterations, *(f"{one:.2f}" for one in times))
            for [(status, cost, iterations)], times in both(grid, grid.all_on[None], 2)
        ]
        timing.print_row(name, *(f"{ours} ({theirs})" for ours, theirs in zip(*cells)))


def outages(name: str, every: int, first: int) -> None:
    grid = Grid(name)
    branches = np.arange(first, len(grid.all_on), every)
    (ours, [our_time]), (theirs, [their_time]) = both(grid, 1 - np.eye(len(grid.all_on))[branches], 1)
    print(f"{len(branches)} outages: {our_time:.1f} s, Ipopt {their_time:.1f} s, ratio {our_time / their_time:.2f}")
    for branch, (status, _, iterations), (their_status, _, their_iterations) in zip(branches, ours, theirs):
        if (status, their_status) != ("SOLVED", "Solve_Succeeded"):
            print(f"branch {branch}: {status} in {iterations}; Ipopt {their_status} in {their_iterations}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(PUBLISHED))
    parser.add_argument("--flow-variables", action="store_true")
    parser.add_argument("--outages", metavar="NAME")
    parser.add_argument("--every", type=int, default=3)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    if given.outages:
        outages(given.outages, given.every, given.first)
    else:
        single(given.names, given.flow_variables)


if __name__ == "__main__":
    main()
