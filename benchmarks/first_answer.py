"""Seconds to the first answer on hs71, on one core, each in a new process.

    python -m benchmarks.first_answer [--released FOLDER]

With a checkout of version 0.1.0, the times are also given as shares of its first solve.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

from benchmarks import timing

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


def session(folder: str, later: bool = False, cache: str | None = None) -> dict[str, float]:
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment.update({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {})
    return json.loads(
        subprocess.check_output([sys.executable, "-c", f"LATER = {later}{SESSION}"], cwd=folder, env=environment)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--released", help="a checkout of version 0.1.0")
    given = parser.parse_args()
    timing.use_cores(1)
    times = {"version 0.1.0's first solve": session(given.released)["the first solve"]} if given.released else {}
    times.update(session(".", later=True))
    with tempfile.TemporaryDirectory() as cache:
        session(".", cache=cache)
        times["the first solve, with the persistent cache"] = session(".", cache=cache)["the first solve"]
    timing.print_header("what", "seconds", "share of the first row")
    for name, seconds in times.items():
        timing.print_row(name, seconds, seconds / next(iter(times.values())))


if __name__ == "__main__":
    main()
