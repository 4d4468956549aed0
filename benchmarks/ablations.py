"""What each rewriter, factorisation and special path of the CPU's back end is worth, on one core.

    python -m benchmarks.ablations [NAME[:FAMILY,...] ...]

Each is switched off in turn. Without a family it is timed on the one where it gains most. benchmarks/README.md has the
results.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxipm
from benchmarks import structured, timing
from benchmarks.families import FAMILIES
from jaxipm.backends.accelerator import Accelerator
from jaxipm.backends.cpu.backend import Cpu
from jaxipm.backends.plain import Plain
from jaxipm.backends.rewriters import shortcuts
from jaxipm.linalg.levels import LevelAnalysis
from jaxipm.runtime.compiling import compiler_options

SPARSE = dict(
    trajectory=(structured.unicycle, 256),
    power_flow=(structured.power_flow, 128),
    quadrotor=(structured.quadrotor, 1),
    quadrotor_batch=(structured.quadrotor, 128),
    heat=(structured.heat, 1),
)
"""Each with its number of members."""
QP_SIZES, QP_MEMBERS = dict(qp=50, small_qp=20), 512
OTHERS = "qp", "small_qp", "regression", "dense_unicycle"


def _replaced(name: str, value: Any) -> Callable[[], Any]:
    return lambda: mock.patch(f"jaxipm.{name}", value)


def _plain(*methods: str) -> Callable[[], Any]:
    return lambda: mock.patch.multiple(Cpu, **{name: getattr(Plain, name) for name in methods})


def _without_shortcut(primitive: str) -> Callable[[], Any]:
    return lambda: mock.patch.dict(shortcuts.FINDERS, {primitive: lambda *_: None})


def _by_vmap(function: Callable, axes: Any, *arguments: Any, **_: Any) -> Any:
    return jax.vmap(function, axes, -1)(*arguments)


ABLATIONS: dict[str, tuple[Callable[[], Any], str]] = {
    "kernels": (_plain("optimised"), "hs71"),
    "merging": (_replaced("backends.cpu.kernels.merged", lambda program: program), "portfolio"),
    "constant_matrices": (_replaced("model.scaled.Model.can_keep_matrices", False), "regression"),
    "reductions": (_plain("reduce", "sum_along", "sum_of_products"), "portfolio"),
    "keep": (_plain("keep"), "arm"),
    "unit_branch": (lambda: mock.patch.object(Cpu, "either", Accelerator.either), "quadrotor_batch"),
    "refill": (_plain("fill_lanes", "store_rows"), "hs71"),
    "lanewise": (_replaced("backends.rewriters.rewriting.lanewise", _by_vmap), "hs71"),
    "scatters": (_without_shortcut("scatter-add"), "power_flow"),
    "powers": (_without_shortcut("pow"), "portfolio"),
    "diagonal_products": (_without_shortcut("dot_general"), "portfolio"),
    "dense_tape": (_plain("dense_workspace"), "portfolio"),
    "lane_by_lane": (_plain("dense_workspace"), "dense_unicycle"),
    "sparse_tape": (_replaced("backends.cpu.backend.LARGEST_TAPE_BYTES", -1), "trajectory"),
    "band": (_replaced("backends.cpu.band.WIDEST", -1), "quadrotor"),
    "taped_levels": (_replaced("backends.cpu.backend.TapedLevelAnalysis", LevelAnalysis), "heat"),
    "shared_matrices": (_plain("shares_matrices"), "qp"),
    "dense_colouring": (_replaced("runtime.storage._few_products", lambda *_: False), "dense_unicycle"),
}
"""How to switch each off, and the family where it gains most."""


def _case(name: str) -> tuple[jaxipm.Problem, np.ndarray, np.ndarray]:
    """A problem, its start, and its members' parameters."""
    if name in QP_SIZES:
        rng, n = np.random.default_rng(0), QP_SIZES[name]
        root, rows = rng.normal(size=(2, n, n))
        hessian, limits = root @ root.T / n + np.eye(n) / 10, rng.uniform(0.1, 1, n)
        problem = jaxipm.Problem(lambda x, q: x @ hessian @ x / 2 + q @ x, ineq=lambda x, q: limits - rows @ x)
        return problem, np.zeros(n), rng.normal(size=(QP_MEMBERS, n))
    if name == "regression":
        features, data = (np.random.default_rng(0).normal(size=shape) for shape in ((100, 12), (QP_MEMBERS, 100)))
        return jaxipm.Problem(lambda x, y: ((features @ x - y) ** 2).sum(), bounds=(0, None)), np.ones(12), data
    if name in SPARSE:
        family, members = SPARSE[name][0](), SPARSE[name][1]
    else:
        family = FAMILIES[name.removeprefix("dense_")]
        members = family.size
    return family.problem(), family.x0, family.parameters(members)


def compiled(name: str, switch: Callable[[], Any]) -> tuple[Callable[[], jaxipm.Solution], float]:
    """A call that solves the family, and the seconds that it took to trace and compile."""
    # Or else this trace would take over the storage, and parts of the trace, of an earlier one.
    jax.clear_caches()
    with mock.patch("jaxipm.api.tracing._fingerprints", {}), switch():
        (problem, x0, parameters), start = _case(name), time.perf_counter()
        options = dict(in_axes=(None, 0), linear_solver="dense" if name.startswith("dense_") else "auto")
        lowered = jax.jit(lambda p: jaxipm.solve_batch(problem, x0, p, **options)).lower(parameters)
    program = lowered.compile(compiler_options())
    return functools.partial(program, jax.device_put(parameters)), time.perf_counter() - start


@functools.cache
def _as_it_is(name: str) -> tuple[Callable[[], jaxipm.Solution], float]:
    return compiled(name, contextlib.nullcontext)


def measure(ablation: str, name: str, rounds: int) -> None:
    calls, waits = zip(_as_it_is(name), compiled(name, ABLATIONS[ablation][0]))
    solved = [int(call().success.sum()) for call in calls]
    ratios = timing.in_rounds(list(calls), solved, rounds)[1]
    cells = f"{ratios[1]:.2f}x", f"{waits[1] / waits[0]:.2f}x", f"{solved[0]:,} / {solved[1]:,}"
    timing.print_row(ablation, name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(ABLATIONS), help=f"the names are {', '.join(ABLATIONS)}")
    parser.add_argument("--rounds", type=int, default=9)
    given, every, cases = parser.parse_args(), [*FAMILIES, *SPARSE, *OTHERS], []
    for ablation, _, names in (case.partition(":") for case in given.cases):
        if ablation not in ABLATIONS:
            parser.error(f"{ablation} is no ablation. Choose from {', '.join(ABLATIONS)}.")
        for name in (names or ABLATIONS[ablation][1]).split(","):
            if name not in every:
                parser.error(f"{name} is no family. Choose from {', '.join(every)}.")
            cases.append((ablation, name))
    timing.use_cores(1)
    jax.config.update("jax_enable_x64", True)
    print(timing.describe_setup(), end="\n\n")
    timing.print_header("switched off", "family", "time without it", "compiling without it", "solved, with / without")
    for case in cases:
        measure(*case, given.rounds)


if __name__ == "__main__":
    main()
