"""Finite differences of second order that stay inside the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Differences(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    absolute_step: Any = None
    relative_step: Any = None
    allowed: Callable[[np.ndarray], bool] | None = None
    """Where else the function may be called. It binds only at a point that is allowed itself."""

    def jacobian(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        here: Callable[[], np.ndarray],
        eps: float = 2.0**-52,
    ) -> np.ndarray:
        """Central where there is room on both sides, and otherwise from `here()` and two points on the wider side."""
        # The cube root balances rounding against truncation, and leaves about ten digits in float64.
        steps = np.maximum(np.abs(x), 1) * (eps ** (1 / 3) if self.relative_step is None else self.relative_step)
        if self.absolute_step is not None:
            # A step that is given says how noisy the function is, and a smaller one would only lose digits.
            steps = np.maximum(steps, self.absolute_step)

        allowed = self.allowed if self.allowed and self.allowed(x) else None

        def shifted(i: int, step: float) -> np.ndarray:
            there = x.copy()
            there[i] = min(max(x[i] + step, self.lower[i]), self.upper[i])
            return there

        def moved(i: int, step: float) -> tuple[float, np.ndarray]:
            return (there := shifted(i, step))[i] - x[i], function(there)

        def column(i: int, step: float, below: float, above: float) -> np.ndarray:
            if allowed:
                for reach in 2 * step / 8.0 ** np.arange(10):
                    sides = [min(room, reach) * allowed(shifted(i, s * reach)) for s, room in ((-1, below), (1, above))]
                    if max(sides) >= min(reach, max(below, above)):
                        break
                below, above = sides
            if min(below, above) >= step:
                (a, ahead), (b, behind) = moved(i, step), moved(i, -step)
                return (ahead - behind) / (a - b)
            step = min(step, max(below, above) / 2) * (1 if above >= below else -1)
            if not abs(step) > 2 * np.spacing(abs(x[i])):
                return np.zeros_like(here())
            (a, near), (b, far) = moved(i, step), moved(i, 2 * step)
            return ((near - here()) * b / a - (far - here()) * a / b) / (b - a)

        rooms = zip(steps, x - self.lower, self.upper - x)
        return np.stack([column(i, *room) for i, room in enumerate(rooms)], 1)
