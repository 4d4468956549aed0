"""Seconds to the first answer, on one core, each in a new process.

    python -m benchmarks.first_answer [--released FOLDER] [--batches hs71,arm]

With a checkout of version 0.1.0, times are also given as shares of its own.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks import timing

ROUNDS = 5

SESSION = """
import json, time
import jax, jax.numpy as jnp, numpy as np
import jaxipm
jax.config.update("jax_enable_x64", True)

def hs71(radius=40.0):
    objective = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    problem = jaxipm.Problem(objective, lambda x: x @ x - radius, lambda x: jnp.prod(x) - 25, (1, 5))
    return problem, np.array([1.0, 5, 5, 1])

def seconds(problem, x0):
    start = time.perf_counter()
    assert jaxipm.solve(problem, x0).success
    return time.perf_counter() - start

times = {"the first solve": seconds(*hs71())}
if LATER:
    times["the same functions, defined again"] = seconds(*hs71())
    times["a number changed"] = seconds(*hs71(41.0))
    other = jaxipm.Problem(lambda x: jnp.sum(jnp.cosh(x - 2)), lambda x: x @ x - 1, lambda x: x[:2] - 0.1, (0, 3))
    times["a new problem of other sizes"] = seconds(other, np.ones(5))
    kept = hs71()
    calls = [seconds(*kept) for _ in range(200)]
    times.update({"a second call": calls[1], "the call that compiles whole": max(calls)})
    times["later calls"] = np.median(calls[-50:])
print(json.dumps(times))
"""

BATCH = """
import json, time
import jax, jaxipm
from benchmarks.families import FAMILIES
jax.config.update("jax_enable_x64", True)
family = FAMILIES[NAME]
problem, parameters = family.problem(), family.parameters()
solve = lambda p: jaxipm.solve_batch(problem, family.x0, p, in_axes=(None, 0))
start = time.perf_counter()
jax.block_until_ready((jax.jit(solve) if JIT else solve)(parameters))
print(json.dumps(time.perf_counter() - start))
"""

INTERRUPTED = """
import json, os, signal, threading, time
import jax, jaxipm
from benchmarks.families import hs71
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, parameters, waits = hs71.problem(), hs71.parameters(10**6), []
jaxipm.solve_batch(problem, hs71.x0, parameters, in_axes=(None, 0), max_time=0)
for delay in (1.0, 1.3, 1.7, 2.1, 2.6):
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        jaxipm.solve_batch(problem, hs71.x0, parameters, in_axes=(None, 0))
    except KeyboardInterrupt:
        waits.append(time.perf_counter() - start - delay)
assert len(waits) == 5
print(json.dumps(max(waits)))
"""


def run(script: str, folder: str = ".", cache: str | None = None, **names: object) -> Any:
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment.update({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {})
    script = "".join(f"{name} = {value!r}\n" for name, value in names.items()) + script
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment))


def first_solves(released: str | None) -> None:
    def first(folder: str) -> float:
        return run(SESSION, folder, LATER=False)["the first solve"]

    # The two take turns, so that a slow spell of the machine hits them alike.
    rounds = [(first(released), first(".")) if released else (None, first(".")) for _ in range(ROUNDS)]
    times = run(SESSION, LATER=True) | {"the first solve": statistics.median(ours for _, ours in rounds)}
    with tempfile.TemporaryDirectory() as cache:
        run(SESSION, cache=cache, LATER=False)
        times["the first solve, with the persistent cache"] = run(SESSION, cache=cache, LATER=False)["the first solve"]
    if released:
        times = {"version 0.1.0's first solve": statistics.median(theirs for theirs, _ in rounds), **times}
    times["from Ctrl-C to the end of a long batch, at most"] = run(INTERRUPTED)
    timing.print_header("what", "seconds", "share of the first row")
    for name, seconds in times.items():
        timing.print_row(name, seconds, seconds / next(iter(times.values())))


def first_batches(names: list[str], released: str | None) -> None:
    timing.print_header("family", "called", "seconds", "share of version 0.1.0's")
    for name, jit in itertools.product(names, (False, True)):
        ours = run(BATCH, NAME=name, JIT=jit)
        share = ours / run(BATCH, released, NAME=name, JIT=jit) if released else "-"
        timing.print_row(name, "inside `jit`" if jit else "directly", ours, share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--released", help="a checkout of version 0.1.0")
    parser.add_argument("--batches", help="families whose first batch to time instead, separated by commas")
    given = parser.parse_args()
    timing.use_cores(1)
    if given.batches:
        first_batches(given.batches.split(","), given.released)
    else:
        first_solves(given.released)


if __name__ == "__main__":
    main()
