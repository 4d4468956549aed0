"""Hybrid steps beside direct and trust-region ones, and how often and why the hybrid falls back.

Waltz, Morales, Nocedal and Orban, "KNITRO-Direct: A Hybrid Interior Algorithm for Nonlinear Optimization", figure 1 and
table 1.
"""

import numpy as np

from benchmarks import timing
from benchmarks.papers import fallbacks, report, sweep

SETTINGS = {"filter": {}, "hybrid": dict(method="hybrid", telling=True), "trust-region": dict(method="trust-region")}

if __name__ == "__main__":
    results = sweep.sweep(dict.fromkeys(["small", "large"], SETTINGS), __doc__)
    report.print_table(results)
    print()
    timing.print_header("share of the iterations of verified runs", "trust region", *fallbacks.REASONS.values())
    for name, runs in results.items():
        solved = [one for one in runs["hybrid"].values() if one["verified"]]
        steps = np.array([[max(one["iterations"], 1)] for one in solved])
        counts = np.array([[one["kinds"].get(str(code), 0) for code in fallbacks.REASONS] for one in solved])
        for label, shares in ("all iterations", counts.sum(0) / steps.sum()), ("each alike", (counts / steps).mean(0)):
            timing.print_row(f"{name}, {label}", *(f"{share:.1%}" for share in (sum(shares), *shares)))
