"""hs71 from one problem to a million: batch size, memory and devices.

    python -m benchmarks.scaling [sizes] [devices]

Each part runs in a process of its own. `sizes` draws docs/images/throughput.png.
"""

import pathlib
import subprocess
import sys

import jax
import numpy as np

import jaxipm
from benchmarks import timing
from benchmarks.families import hs71

SIZES = (1, 10, 100, 1_000, 10_000, 100_000, 1_000_000)
PROBLEM = hs71.problem()


def _ipopt_seconds() -> float:
    from benchmarks import peers

    return timing.best_seconds(peers.on_family("ipopt", hs71, hs71.parameters(200), 200).call, 3) / 200


def _batch(p: jax.Array, devices: list | None = None) -> jaxipm.Solution:
    return jaxipm.solve_batch(PROBLEM, hs71.x0, p, in_axes=(None, 0), devices=devices, executor="xla")


def sizes() -> None:
    timing.use_cores(1)
    timing.print_header("members", "µs a member", "peak GiB")
    rates = []
    for size in SIZES:
        p = jax.device_put(hs71.parameters(size))
        rates.append(size / timing.best_seconds(lambda p=p: _batch(p), repeats=int(np.clip(200_000 // size, 1, 20))))
        timing.print_row(f"{size:,}", 1e6 / rates[-1], timing.peak_gib())

    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.loglog(SIZES, rates, "o-", label="jaxipm")
    ax.axhline(1 / _ipopt_seconds(), color="C1", label="Ipopt")
    ax.set(xlabel="members in the batch", ylabel="problems a second", title="hs71 on one CPU core")
    ax.legend()
    figure.savefig(pathlib.Path(__file__).parent.parent / "docs" / "images" / "throughput.png", dpi=100)


def _on_devices(count: int) -> None:
    timing.use_cores(count)
    jax.config.update("jax_num_cpu_devices", count)
    p = hs71.parameters(100_000)
    print(timing.best_seconds(lambda: _batch(p, jax.devices()), repeats=3))


def devices() -> None:
    one, two = (float(subprocess.check_output([sys.executable, "-m", __spec__.name, "--on", count])) for count in "12")
    print(f"100,000 members: one device and core {one:.2f} s, two {two:.2f} s, {one / two:.2f}x")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (sizes, devices)}
    match sys.argv[1:]:
        case ["--on", count]:
            _on_devices(int(count))
        case [name]:
            parts[name]()
        case names:
            for name in names or parts:
                subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
