"""Whether long work suffers from starting on NumPy: its whole time by default, over that of the better executor.

    python -m benchmarks.takeover [--families hs71,unicycle] [--most-solves 100000] [--most-members 1000000]

Each run is in a new process, on one core, and includes tracing and compiling. A forced executor is left out from the
point where it has taken four times as long as the other.
"""

import argparse
import functools
import itertools
import json
import math
import subprocess
import sys
import time

import jax

import jaxipm
from benchmarks import structured, timing
from benchmarks.families import FAMILIES

HOPELESS = 4


def here(name: str, executor: str, solves: int, members: int, patience: float) -> list[float]:
    """The seconds after each solve, or after the one batch."""
    jax.config.update("jax_enable_x64", True)
    family = FAMILIES[name] if name in FAMILIES else getattr(structured, name.removesuffix("()"))()
    problem, parameters, began, times = family.problem(), family.parameters(members or 100), time.perf_counter(), []
    options = {} if executor == "auto" else dict(executor=executor)
    if members:
        jax.block_until_ready(jaxipm.solve_batch(problem, family.x0, parameters, in_axes=(None, 0), **options))
        return [time.perf_counter() - began]
    for p in itertools.islice(itertools.cycle(parameters), solves):
        jaxipm.solve(problem, family.x0, p, **options).x.block_until_ready()
        times.append(time.perf_counter() - began)
        if times[-1] > patience:
            break
    return times


def in_a_new_process(*settings: object) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.takeover", "--here", json.dumps(settings)]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def repeated(name: str, most: int) -> None:
    """Every count of solves up to `most` is compared, and the worst is shown with the powers of ten."""
    auto, xla = (in_a_new_process(name, executor, most, 0, math.inf) for executor in ("auto", "xla"))
    numpy = in_a_new_process(name, "numpy", most, 0, HOPELESS * xla[0])
    rows = list(itertools.zip_longest(auto, numpy, xla, fillvalue=math.inf))
    worst = max(range(most), key=lambda i: rows[i][0] / min(rows[i][1:]))
    for i in sorted({worst, *(10**k - 1 for k in range(len(str(most))))}):
        _show(name, f"{i + 1:,} solves" + " (the worst)" * (i == worst), *rows[i])


def batches(name: str, most: int) -> None:
    numpy = 0.0
    for size in (10**k for k in range(len(str(most)))):
        run = functools.partial(in_a_new_process, name)
        (auto,), (xla,) = (run(executor, 1, size, 0) for executor in ("auto", "xla"))
        numpy = run("numpy", 1, size, 0)[0] if 10 * numpy < 2 * HOPELESS * xla else math.inf
        _show(name, f"a batch of {size:,}", auto, numpy, xla)


def _show(name: str, work: str, auto: float, numpy: float, xla: float) -> None:
    timing.print_row(name, work, auto, numpy if numpy < math.inf else "-", xla, auto / min(numpy, xla))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--families", default="hs71", help="small ones, or structured ones such as quadrotor()")
    parser.add_argument("--most-solves", type=int, default=100_000)
    parser.add_argument("--most-members", type=int, default=1_000_000)
    parser.add_argument("--here", help=argparse.SUPPRESS)
    given = parser.parse_args()
    timing.use_cores(1)
    if given.here:
        return print(json.dumps(here(*json.loads(given.here))))
    timing.print_header("family", "work", "default, s", "NumPy", "XLA", "default over the better")
    for name in given.families.split(","):
        if given.most_solves:
            repeated(name, given.most_solves)
        if given.most_members:
            batches(name, given.most_members)


if __name__ == "__main__":
    main()
