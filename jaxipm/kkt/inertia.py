"""Inertia correction (Wächter and Biegler, algorithm IC)."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision
from jaxipm.backends.selection import backend
from jaxipm.kkt.interface import InertiaCorrection

T = TypeVar("T")

# The paper's δ_w⁰, κ_w⁻, κ_w⁺ and κ̄_w⁺.
FIRST_SHIFT = 1e-4
DECAY = 1 / 3
GROWTH = 8.0
FAST_GROWTH = 100.0
STALE_RATIO = 1e5
"""As in Ipopt, the last δ_w is no guide once a trial is this many times as large, and the fast growth then applies."""
AFTER_FAILURE, LEAST_AFTER_FAILURE = 1e3, 1e-2
"""After a failed line search, δ_w is at least 1e3 times the one that was used, and 1e-2 times the typical curvature.
Less would leave the direction as it was."""


def first_correction(like: Array) -> InertiaCorrection:
    zero = jnp.zeros_like(like)
    return InertiaCorrection(last=zero, floor=zero, repeat=None if backend().tuning.quorum_share is None else zero)


def next_shift(failed: Array, memory: InertiaCorrection, typical: Array) -> Array:
    """What to try after δ_w = `failed` gave the wrong inertia."""
    no_history = memory.last == 0
    opening = jnp.where(no_history, FIRST_SHIFT * typical, DECAY * memory.last)
    growth = jnp.where(no_history | (failed > STALE_RATIO * memory.last), FAST_GROWTH, GROWTH)
    smallest = Precision.of(failed.dtype).tiny ** 0.5
    return jnp.where(failed < 0.5 * opening, jnp.maximum(opening, smallest), jnp.maximum(growth * failed, smallest))


def larger_shift(failed: Array, wrong: Array, memory: InertiaCorrection, typical: Array) -> Array:
    """The next δ_w in the lanes whose inertia is `wrong`. It is zero in the others, and where δ_w is already huge."""
    return jnp.where(wrong & (failed < Precision.of(typical.dtype).huge ** 2), next_shift(failed, memory, typical), 0)


def until_right(
    attempt: Callable[[T, Array], tuple[T, Array]],
    workspace: T,
    memory: InertiaCorrection,
    typical: Array,
    wanted: Array,
) -> tuple[T, Array, Array]:
    """Raise δ_w in the `wanted` lanes until the inertia is right. Returns the factor, a mask of success, and δ_w.

    `attempt(workspace, δ_w)` gives the first two, and may reuse the workspace of the last factor.
    """
    if memory.repeat is not None:
        shift = jnp.maximum(memory.floor, memory.repeat)
        return *attempt(workspace, shift), shift

    def again(last: tuple[T, Array, Array, Array]) -> tuple[T, Array, Array, Array]:
        previous, _, shift, _ = last
        factor, ok = attempt(previous, shift)
        larger = larger_shift(shift, wanted & ~ok, memory, typical)
        return factor, ok, jnp.where(larger > 0, larger, shift), larger > 0

    everywhere = jnp.ones_like(wanted)
    first = workspace, everywhere, memory.floor, everywhere
    return lax.while_loop(lambda last: lanes.any_lane(last[3]), again, first)[:3]


def remember(memory: InertiaCorrection, used: Array, taken: Array, failed: Array, typical: Array) -> InertiaCorrection:
    """After a failed search, a larger δ_w turns the next direction towards steepest descent."""
    floor = jnp.where(failed, jnp.maximum(AFTER_FAILURE * used, LEAST_AFTER_FAILURE * typical), 0)
    return memory._replace(last=jnp.where(taken & (used > 0), used, memory.last), floor=floor)
