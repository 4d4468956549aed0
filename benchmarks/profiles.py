"""The HS problems under each method, barrier rule, start and Hessian mode, with Dolan-Moré profiles.

    python -m benchmarks.profiles [--fresh] [--groups methods,starts]

Prints a table and draws docs/images/profiles.png. It uses padded.py, so that each setting compiles once.
"""

import argparse
import concurrent.futures
import os
from typing import Any

import numpy as np

from benchmarks import cutest, timing
from benchmarks.cutest_set import HERE, HS

STARTS = {start: dict(start=start) for start in ("plain", "affine-1", "affine-2")}
GROUPS: dict[str, dict[str, dict[str, Any]]] = {
    "methods": {"filter": {}, "hybrid": dict(method="hybrid"), "trust-region": dict(method="trust-region")},
    "barrier rules": {
        "quality": {},
        **{rule: dict(barrier=rule) for rule in ("monotone", "loqo", "probing", "mpc", "conditional-mpc")},
    },
    "starts": {**STARTS, "plain": {}},
    "far starts": {name: dict(options, far=True) for name, options in STARTS.items()},
    "feasible mode": {"off": {}, "on": dict(feasible=True)},
    "Hessians at tol 1e-6": {
        mode: dict(hessian=mode, tol=1e-6) for mode in ("exact", "bfgs", "sr1", "lbfgs", "hvp", "finite-difference")
    },
}


def _sweep(setting: tuple[tuple[str, Any], ...], fresh: bool) -> np.ndarray:
    """Iterations on each problem, or infinity where it is not verified; and the false successes."""
    options = dict(setting)
    far = options.pop("far", False)
    outcomes = cutest.run(HS, options, pad=True, far=far, fresh=fresh, workers=1).values()
    return np.array([(o["iterations"] if o["verified"] else np.inf, o["success"] > o["verified"]) for o in outcomes]).T


def draw(results: dict[str, dict[str, np.ndarray]]) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 3, figsize=(12, 6.5), sharey=True, layout="constrained")
    ratios = np.geomspace(1, 16, 300)
    for panel, (group, runs) in zip(panels.flat, results.items()):
        counts = np.maximum([run[0] for run in runs.values()], 1)
        best = counts.min(0)
        for label, count in zip(runs, counts):
            within = np.isfinite(count) & (count <= ratios[:, None] * best)
            panel.step(ratios, within.mean(1), where="post", label=label)
        panel.set(title=group, xscale="log", xlim=(1, 16), ylim=(0, 1))
        panel.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
        panel.minorticks_off()
        panel.legend(loc="lower right")
    figure.supxlabel("iterations, as a multiple of the best setting's on the same problem")
    figure.supylabel("share of the 114 HS problems")
    figure.savefig(HERE.parent / "docs" / "images" / "profiles.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--groups", default=",".join(GROUPS))
    parser.add_argument("--fresh", action="store_true")
    given = parser.parse_args()
    groups = {name: GROUPS[name] for name in given.groups.split(",")}
    settings = dict.fromkeys(tuple(options.items()) for group in groups.values() for options in group.values())
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        swept = dict(zip(settings, pool.map(lambda setting: _sweep(setting, given.fresh), settings)))
    results = {name: {k: swept[tuple(v.items())] for k, v in group.items()} for name, group in groups.items()}
    timing.print_header("group", "setting", "verified", "false successes", "median iterations", "geometric mean")
    for name, runs in results.items():
        shared = np.isfinite([run[0] for run in runs.values()]).all(0)
        for label, (counts, false) in runs.items():
            typical = (float(np.median(counts[shared])), float(np.exp(np.log(np.maximum(counts[shared], 1)).mean())))
            timing.print_row(name, label, np.isfinite(counts).sum(), int(false.sum()), *typical)
    if groups == GROUPS:
        draw(results)


if __name__ == "__main__":
    main()
