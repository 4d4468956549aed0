"""The sequence of δ_w that inertia correction tries (Wächter and Biegler, algorithm IC)."""

import jax.numpy as jnp
from jax import Array

from jaxipm.precision import Precision
from jaxipm.state import Shift

FIRST_SHIFT = 1e-4
DECAY = 1 / 3
GROWTH = 8.0
BLIND_GROWTH = 100.0


def next_shift(failed: Array, memory: Shift, typical: Array) -> Array:
    """What to try after δ_w = `failed` gave the wrong inertia."""
    no_history = memory.last == 0
    opening = jnp.where(no_history, FIRST_SHIFT * typical, DECAY * memory.last)
    growth = jnp.where(no_history | (failed > 1e5 * memory.last), BLIND_GROWTH, GROWTH)
    smallest = Precision.of(failed.dtype).tiny ** 0.5
    return jnp.where(
        failed < 0.5 * opening, jnp.maximum(opening, smallest), jnp.maximum(growth * failed, smallest)
    )


def can_grow(shift: Array) -> Array:
    return shift < Precision.of(shift.dtype).huge ** 2
