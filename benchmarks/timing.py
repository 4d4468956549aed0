"""What the timed benchmarks share."""

import os
import platform
import resource
import time
from collections.abc import Callable
from typing import Any

import jax


def use_cores(count: int = 1, first: int = 0) -> None:
    """Pin the process. Call this before JAX or a BLAS starts its threads."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        cores = [allowed[(first + i) % len(allowed)] for i in range(count)]
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The best of several calls, after one that compiles."""
    seconds(call)
    return min(seconds(call) for _ in range(repeats))


def alternately(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best time of each call. They take turns, so that a slow spell of the machine hits them alike."""
    rounds = [[seconds(call) for call in calls] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:])]


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if platform.system() == "Darwin" else 20)


def describe_setup() -> str:
    device = jax.devices()[0]
    return f"Python {platform.python_version()}, JAX {jax.__version__}, {device.platform} ({device.device_kind})"


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---|" * len(names))
