"""What a solve asks of an NVIDIA A100, counted in the output of XLA's GPU compiler. It needs no GPU.

    pip install ".[gpu-compile,benchmarks]"
    python -m benchmarks.gpu_compile [family[:size]:members ...] [--gradient] [--float32] [--lanes N] [--kernels]
    python -m benchmarks.gpu_compile --sample [the same arguments]
    python -m benchmarks.gpu_compile --usual-pass [the same arguments]
    python -m benchmarks.gpu_compile --check [--float32]

The accelerator's program is run on the CPU to count the trips of its loops and branches, which then weigh the GPU's
code. `--sample` runs only eight members for each lane, and takes the rest of the batch to be like them.
`--usual-pass` runs nothing, and counts a pass in which no lane refines twice, backtracks or wants rare work.
`--kernels` lists the launches. `--check` compiles a dense and a sparse gradient, and fails if a usual pass exceeds
its ceilings.
"""

import argparse
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxipm
from benchmarks import structured, timing
from benchmarks.families import FAMILIES
from benchmarks.hlo import Cost, Module
from benchmarks.trips import Sites, Trips, prolonged
from jaxipm.api.tracing import flatten_problem
from jaxipm.backends import selection
from jaxipm.options import Options
from jaxipm.runtime.capacity import lane_count
from jaxipm.runtime.storage import with_storage

BATCHED = [*FAMILIES, "unicycle:50", "quadrotor:25", "power_flow:118"]
CASES = [f"{name}:{members}" for name in BATCHED for members in (4096, 65536)]
SAMPLE_BLOCKS = 8
MOST_LAUNCHES, MOST_READS = {"hs71:100000": 110, "unicycle:50:4096": 350}, 4
A100 = dict(
    threads_per_block_limit=1024,
    threads_per_warp=32,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=163 * 2**10,
    shared_memory_per_core=164 * 2**10,
    threads_per_core_limit=2048,
    core_count=108,
    fpus_per_core=64,
    block_dim_limit_x=2**31 - 1,
    block_dim_limit_y=2**16 - 1,
    block_dim_limit_z=2**16 - 1,
    memory_bandwidth=2039 * 10**9,
    l2_cache_size=40 * 2**20,
    clock_rate_ghz=1.41,
    device_memory_size=85_100_068_864,
    registers_per_core_limit=2**16,
    registers_per_block_limit=2**16,
    cuda_compute_capability="{ major: 8 }",
)
"""The fields of XLA's `GpuDeviceInfoProto`."""


def compile_for_a100(function: Any, shape: tuple[int, ...]) -> Any:
    info = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices
    given = jax.ShapeDtypeStruct(
        shape, jnp.result_type(float), sharding=jax.sharding.make_single_device_sharding(device)
    )
    return jax.jit(function).lower(given).compile()


class Case:
    """A family's batch, as the accelerator's program."""

    def __init__(self, words: str, gradient: bool, lanes: int | None) -> None:
        name, *size, members = words.split(":")
        family = getattr(structured, name)(int(*size)) if size else FAMILIES[name]
        problem, self.parameters = family.problem(), jnp.asarray(family.parameters(int(members)))
        flat = flatten_problem(problem, family.x0, (family.parameters(1)[0],))[0]
        options = Options(hessian="exact", lanes=lanes)
        with selection.for_target("gpu"):
            self.lanes = lanes = lane_count(with_storage(flat, options, int(members)), options, int(members))

        def solve(parameters: jax.Array) -> jaxipm.Solution:
            return jaxipm.solve_batch(problem, family.x0, parameters, in_axes=(None, 0), target="gpu", lanes=lanes)

        def loss(parameters: jax.Array) -> tuple[jax.Array, jaxipm.Solution]:
            solution = solve(parameters)
            return (solution.x**2).sum(), solution

        def run(parameters: jax.Array) -> tuple[Any, jaxipm.Solution]:
            return jax.grad(loss, has_aux=True)(parameters) if gradient else (None, solve(parameters))

        start = time.perf_counter()
        self.run, self.sites = run, Sites(run, self.parameters)
        compiled = compile_for_a100(self.sites.labelled, self.parameters.shape)
        self.compile_seconds = time.perf_counter() - start
        self.module, sizes = Module(compiled.as_text()), compiled.memory_analysis()
        kinds = "argument", "output", "generated_code", "temp"
        self.memory = sum(getattr(sizes, f"{kind}_size_in_bytes") for kind in kinds)

    def trips(self, sampled: bool) -> tuple[Trips, float]:
        """The trips of the whole batch, and the share of it that is solved."""
        sample = self.parameters[: SAMPLE_BLOCKS * self.lanes]
        if not sampled or len(sample) == len(self.parameters):
            (_, solution), trips = self.sites.counted(self.parameters)
        else:
            (_, solution), log = Sites(self.run, sample).logged(sample)
            trips = prolonged(log, self.module.main_loops()[0].site, -(-len(self.parameters) // self.lanes))
        return trips, float(solution.success.mean())


def whole_solve(case: Case, sampled: bool) -> tuple[Cost, dict[str, Any]]:
    trips, share = case.trips(sampled)
    cost, solved = case.module.whole(trips), share * len(case.parameters)
    return cost, {
        "solved": f"{share:.1%}",
        "passes": trips[case.module.main_loops()[-1].site, 0],
        "launches": f"{cost.launches:,}",
        "host reads": f"{cost.host_reads:,}",
        "launches a solved member": cost.launches / solved,
        "host reads a solved member": cost.host_reads / solved,
        "KB a solved member": cost.moved / solved / 1e3,
        "estimated µs a solved member": 1e6 * cost.seconds / solved,
    }


def usual_pass(case: Case) -> tuple[Cost, dict[str, Any]]:
    cost = case.module.trip(case.module.main_loops()[-1])
    return cost, {
        "launches": cost.launches,
        "library calls": sum(runs for one, runs in cost.runs.items() if one.kind == "custom-call"),
        "host reads": cost.host_reads,
        "KB a lane": cost.moved / case.lanes / 1e3,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--gradient", action="store_true", help="compile the value and its gradient")
    parser.add_argument("--lanes", type=int)
    for flag in ("--float32", "--sample", "--usual-pass", "--kernels", "--check"):
        parser.add_argument(flag, action="store_true")
    given = parser.parse_args()
    if given.sample and given.gradient:
        parser.error("--sample prolongs only the solve's loop, so it cannot count a gradient.")
    # Otherwise the plugin looks for CUDA's libraries, which compiling does not need.
    jax.config.update("jax_platforms", "cpu")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    jax.config.update("jax_enable_x64", not given.float32)
    for place, words in enumerate(MOST_LAUNCHES if given.check else given.cases):
        case = Case(words, given.gradient or given.check, given.lanes)
        cost, cells = usual_pass(case) if given.usual_pass or given.check else whole_solve(case, given.sample)
        if place == 0:
            timing.print_header("case", "lanes", *cells, "GiB of memory", "s to compile")
        timing.print_row(words, case.lanes, *cells.values(), case.memory / 2**30, case.compile_seconds)
        for one, runs in cost.runs.items() if given.kernels else ():
            print(f"{runs:6} × {one.moved / case.lanes:7.0f} bytes a lane  {one.name}  {one.shape}")
        if given.check and not (0 < cost.launches <= MOST_LAUNCHES[words] and cost.host_reads <= MOST_READS):
            raise SystemExit(f"A pass of {words} may have {MOST_LAUNCHES[words]} launches and {MOST_READS} host reads.")


if __name__ == "__main__":
    main()
