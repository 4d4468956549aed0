"""The sentences of a message that say, in the user's own names, why a run failed. Each begins with a space."""

from typing import Any, NamedTuple

import numpy as np

from jaxipm.lifting.reasons import decode
from jaxipm.report.advice import Advice, finding_of, one_of
from jaxipm.report.listing import ACTIVE_RATIO, Entries
from jaxipm.status import Cause

FOR_A_KINK = "Smooth it, or restate it; see 'Kinks' in docs/modelling.md."
MOST_NAMES, MOST_IN_CONFLICT = 8, 10
LEAST_SHARE = 1e-3
"""A row has no part in a conflict if its residual, in the solver's scaling, is below this share of the largest."""
LEAST_PULL = 1e-4
"""A bound is part of a conflict only if moving it by its own size would remove this share of the violation."""
FAR_OUT = 1e6
"""A variable is named as running away if it passes this, and also a tenth of the square root of the largest variable.
The root lets in those that follow more slowly."""


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _listed(entries: Entries, chosen: np.ndarray, label: Any) -> list[str]:
    """Return a name for each chosen entry, or for each array if the entries are many."""
    if len(chosen) <= MOST_NAMES:
        return [label(i) for i in chosen]
    arrays, first, counts = np.unique(entries.array_of(chosen), return_index=True, return_counts=True)
    names = [
        label(chosen[i]) + f" with {count - 1:,} more of {entries.arrays[array][0]}" * int(count > 1)
        for array, i, count in list(zip(arrays, first, counts))[:MOST_NAMES]
    ]
    return names + [f"{counts[MOST_NAMES:].sum():,} more"] * (len(arrays) > MOST_NAMES)


class Conflict(NamedTuple):
    """Names with their weights, the heaviest first."""

    rows: list[tuple[str, float]]
    bounds: list[tuple[str, float]]

    def heaviest(self, most: int | None) -> list[tuple[str, float]]:
        """The rows and then the bounds. Bounds keep a third of the places, since they are the easiest to relax."""
        most = len(self.rows) + len(self.bounds) if most is None else most
        rows = self.rows[: most - min(len(self.bounds), most // 3)]
        return rows + self.bounds[: most - len(rows)]


@np.errstate(all="ignore")
def find_conflict(solution: Any) -> Conflict:
    """At the least violation the multipliers weight the rows and bounds so that their gradients cancel.

    A row's multiplier times its violation is its squared residual, whatever its units.
    """
    entries = Entries.of(solution)
    n = entries.variables
    pulls = np.abs(entries.multipliers)
    if np.isnan(entries.limits).any() or not (shares := (pulls * entries.violations)[n:]).sum() > 0:
        return Conflict([], [])
    tol = entries.precision.acceptable_tol
    rows = np.flatnonzero(shares > max(LEAST_SHARE, tol) ** 2 * shares.max())
    pull = (pulls * entries.sizes / shares.sum())[:n]
    gap = (entries.gaps.min(0) / entries.sizes)[:n]
    bounds = np.flatnonzero((pull > LEAST_PULL) & (pull > ACTIVE_RATIO * gap))

    def bound(i: int) -> str:
        lower = entries.multipliers[i] > 0
        return f"the bound {entries.name(i)} {'>=' if lower else '<='} {entries.limits[int(not lower), i]:g}"

    def ranked(chosen: np.ndarray, weights: np.ndarray, label: Any) -> list[tuple[str, float]]:
        # Weights that agree to two digits keep the user's order, whatever their rounding.
        order = sorted(chosen, key=lambda i: -float(f"{weights[i]:.1e}"))
        return [(label(i), float(weights[i])) for i in order]

    return Conflict(ranked(rows, shares / shares.sum(), lambda i: entries.name(n + i)), ranked(bounds, pull, bound))


def conflict(solution: Any) -> str:
    found = find_conflict(solution)
    names = [name for name, _ in found.heaviest(MOST_IN_CONFLICT)]
    if len(names) <= 1:
        return f" Nothing else conflicts with {names[0]}: no small move brings it nearer." if names else ""
    if others := len(found.rows) + len(found.bounds) - len(names):
        names.append(f"{others:,} lighter ones, which solution.conflict(None) lists")
    return f" In conflict are {_joined(names)}."


def runaways(solution: Any) -> str:
    """Name the variables that diverge. If the objective falls while x stays small, name the one that drives it."""
    entries = Entries.of(solution)
    clues, _, driver = finding_of(solution)
    x = entries.values[: entries.variables]
    limit_ahead = np.where(x > 0, *entries.limits[::-1, : len(x)])
    sizes = np.where(np.isfinite(limit_ahead), 0, np.nan_to_num(np.abs(x)))
    chosen = sizes >= max(FAR_OUT, np.sqrt(sizes.max(initial=0)) / 10)
    if clues.cause == Cause.RUNAWAY and not chosen.any():
        chosen[driver] = True
    names = _listed(entries, np.flatnonzero(chosen), lambda i: f"{entries.name(i)} (at {x[i]:.3g})")
    return f" It runs away along {_joined(names)}." if names else ""


def culprits(solution: Any) -> tuple[Cause, str | None, str | None]:
    """What the examination found, with the names of the function and of the variable."""
    (cause, *_), function, variable = finding_of(solution)
    if cause in (Cause.NOT_EXAMINED, Cause.NOTHING):
        return cause, None, None
    entries = Entries.of(solution)
    row = entries.variables + function - 1
    name = "the objective" if function == 0 else entries.name(row) if 0 <= row < len(entries.values) else "a constraint"
    return (
        cause,
        name if function >= 0 else None,
        entries.name(variable) if variable >= 0 and cause != Cause.UNLIFTED else None,
    )


def stall(solution: Any) -> str:
    cause, function, variable = culprits(solution)
    advice = Advice.of(solution)
    match cause:
        case Cause.WRONG_DERIVATIVE:
            return (
                f" The derivative of {function} is wrong: it disagrees with finite differences near x. "
                "Check its custom_jvp or custom_vjp, and any stop_gradient."
            )
        case Cause.EDGE:
            return f" Just beyond x, {function} is not finite. {advice.for_edge(finding_of(solution)[1] == 0)}"
        case Cause.KINK:
            return f" There is a kink or a jump in {function} near x. {FOR_A_KINK}"
        case Cause.UNLIFTED:
            operation, line, reason = decode(advice.clues.kink, finding_of(solution)[2])
            return (
                f" There is a kink in {function} near x: the {operation} on {line}. "
                f"It was not lifted, because {reason}. {FOR_A_KINK}"
            )
        case Cause.BAD_SCALING:
            large = variable or f"the value or a derivative of {function}"
            remedies = one_of("choose units in which it is near 1", "drop large constants", advice.float64)
            return f" The scaling is bad: {large} is so large that rounding hides progress. {remedies}"
        case Cause.NOTHING:
            remedies = one_of("look for large terms that cancel", advice.float64, "try another start")
            return f" The functions look smooth and correctly differentiated there. {remedies}"
    return f" {advice.for_unexamined_stall()}"
