"""The back end for traces that NumPy will run. Each operation is a call from Python, so it wants few and wide ones."""

from collections.abc import Callable
from typing import Any

from jaxipm.backends.interface import LaneLimits, Tuning
from jaxipm.backends.numpy.superlu import SuperLuAnalysis
from jaxipm.backends.plain import Plain, lane_by_lane
from jaxipm.linalg.fronts import Costs
from jaxipm.model.flat import FlatProblem

LANES = LaneLimits(most=1024, budget=64 * 2**20)
"""Beyond about these limits a NumPy call's arithmetic outweighs its overhead, and its arrays leave the CPU's cache."""
FEWEST_SPARSE_ALONE = 100
"""With fewer variables, one dense solve takes less time than the analysis of its sparsity would."""


class NumPy(Plain):
    analysis = SuperLuAnalysis

    def as_plain(self) -> Plain:
        return self

    def _vectorised(self, function: Callable[..., Any], flat: FlatProblem, axes: Any, *arguments: Any) -> Any:
        if arguments[0].shape[-1] == 1:  # Without `vmap` it is quicker to trace.
            return lane_by_lane(function, axes, *arguments)
        return super()._vectorised(function, flat, axes, *arguments)


BACKEND = NumPy(
    Tuning(
        device="cpu",
        lane_limits=lambda is_sparse, size: LANES,
        front_costs=lambda lane_count: Costs(call=5000 / lane_count, entry=1.0, product=0.15, library=10_000),
        fewest_sparse_alone=FEWEST_SPARSE_ALONE,
    )
)
