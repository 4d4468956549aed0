"""Microseconds for one solve of hs71 once it is compiled, on one core.

python -m benchmarks.single
"""

import jax
import numpy as np

import jaxipm
from benchmarks import timing
from benchmarks.families import hs71

CALLS = 200
"""In a round."""

if __name__ == "__main__":
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    problem, parameters = hs71.problem(), hs71.parameters(CALLS)

    def solve(p: np.ndarray) -> jaxipm.Solution:
        return jaxipm.solve(problem, hs71.x0, p, executor="xla")

    whole, mapped = jax.jit(lambda p: solve(p).x), jax.jit(lambda every: jax.lax.map(lambda p: solve(p).x, every))
    ways = {
        "`solve`": lambda: [solve(p).x.block_until_ready() for p in parameters],
        "inside `jit`": lambda: [whole(p).block_until_ready() for p in parameters],
        "inside a compiled loop": lambda: mapped(parameters),
    }
    rounds = [[timing.seconds(call) for call in ways.values()] for _ in range(16)]
    timing.print_header("called as", "µs")
    for name, seconds in zip(ways, np.median(rounds[1:], 0)):
        timing.print_row(name, 1e6 * seconds / CALLS)
