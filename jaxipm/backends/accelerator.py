"""The back end for a GPU or a TPU. None of it has been timed on one.

Each kernel is a launch. At each branch and each trip of a loop, the device also waits while the host reads the
predicate. So the usual pass has as few branches as it can.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.bundle import Bundle
from jaxipm.backends.interface import LaneLimits, Tuning
from jaxipm.backends.plain import Plain
from jaxipm.backends.rewriters.rewriting import Rewriting
from jaxipm.linalg import ldl
from jaxipm.linalg.dense import DenseMatrix
from jaxipm.linalg.fronts import Costs
from jaxipm.linalg.levels import LevelAnalysis, Storing

T = TypeVar("T")

MOST_LANES, MEMORY_SHARE = 2**16, 1 / 8
"""Enough lanes to fill the largest devices, in a share of the memory that leaves room for the user's model."""
SMALL_DEVICE_BYTES = 8 * 2**30
"""For a device that does not tell its memory."""
BALANCE_BYTES = 350e6
"""A pass's launches take about 0.6 ms, in which an A100 moves 1.2 GB. A pass moves about 3.5 times its lanes' bytes."""
QUORUM_SHARE = 1 / 32
"""Among thousands of lanes, some lane always wants another trial or a retry. Shares from 1/128 to 1/16 count
within a few percent of each other."""
FRONT_COSTS = Costs(call=5000 / 256, entry=0.01, product=0.0005, library=5, compile_weight=3)
"""From an A100's data sheet and 5 µs a launch, for 256 lanes. More lanes are bound by memory whatever is chosen."""
STORING = Storing(
    # With the lane axis first, every vector would be transposed on its way in and out.
    matrix=lambda lanes_last: DenseMatrix(lanes_last, small=True),
    # The compiler would otherwise copy all earlier updates into each gather, as a chain of branches.
    updated=lax.optimization_barrier,
)


def device_bytes() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", SMALL_DEVICE_BYTES)


def _lane_limits(is_sparse: bool, size: int) -> LaneLimits:
    return LaneLimits(MOST_LANES, int(MEMORY_SHARE * device_bytes()), counts_vectors=True, balance=BALANCE_BYTES)


class Accelerator(Rewriting):
    def as_plain(self) -> Plain:
        return Plain(self.tuning._replace(lengths_ahead=0, quorum_share=None))

    def joined(self, first: Array, second: Array) -> Array:
        """A concatenation ends a kernel, where a choice between two padded arrays is fused into its readers."""
        counts = first.shape[-2], second.shape[-2]
        if 0 in counts:
            return super().joined(first, second)
        others = [(0, 0)] * (first.ndim - 2)
        padded = jnp.pad(first, [*others, (0, counts[1]), (0, 0)]), jnp.pad(second, [*others, (counts[0], 0), (0, 0)])
        return jnp.where(lax.broadcasted_iota(jnp.int32, padded[0].shape, first.ndim - 2) < counts[0], *padded)

    def branch(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        return lanes.select(mask, compute(), otherwise)

    def either(self, mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
        return general()

    def with_fast_path(self, full: Callable[[], T], fast: Callable[[], tuple[T, Array]]) -> T:
        """The host reads one predicate in place of all those in `full`."""
        usual, wrong = fast()
        return self.rarely(wrong, full, usual)

    def until_done(
        self,
        attempt: Callable[[T], tuple[T, Any]],
        prepare: Callable[[T, Any], T],
        pending: Callable[[T], Array],
        first: T,
    ) -> T:
        """The first attempt is made without asking, and the next state is prepared only if a second follows."""
        return lax.while_loop(
            lambda last: lanes.any_lane(pending(last[0])), lambda last: attempt(prepare(*last)), attempt(first)
        )[0]

    def rarely(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        """The results leave the branch as one array, since each would cost a kernel.

        It is flat, or it would cost two more kernels where a library inside has transposed it.
        """
        dtype = jnp.result_type(jnp.float32, *(a for a in jax.tree.leaves(otherwise) if a.dtype.kind == "f"))
        usual = Bundle.of(otherwise, dtype)
        rows = super().rarely(mask, lambda: Bundle.of(compute(), dtype).rows.ravel(), usual.rows.ravel())
        return replace(usual, rows=rows.reshape(usual.rows.shape)).open()

    def sparse_analyses(self, orders: ldl.Orders, lane_count: int) -> list[ldl.Analysis]:
        return [LevelAnalysis.of(one, orders.leaves, orders.definite, FRONT_COSTS, STORING) for one in orders.short]


BACKEND = Accelerator(
    Tuning(
        device="gpu",
        lane_limits=_lane_limits,
        front_costs=lambda lane_count: FRONT_COSTS,
        unconditional_refinements=1,
        lengths_ahead=4,
        quorum_share=QUORUM_SHARE,
    )
)
