"""Gradient-based scaling. Every factor is a power of two, so scaling loses no digit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays.precision import Precision

LARGEST_GRADIENT = 100.0
"""Wächter and Biegler's g_max."""
SMALL_GRADIENT = 1 / LARGEST_GRADIENT
NARROW_WIDTH = 1e-3
"""Narrower than this, the barrier's curvature 1/width² would dwarf any other."""


class Scales(NamedTuple):
    """The scaled problem has variables x / x_unit, objective `objective`·f and rows `rows`·c."""

    x_unit: Array
    objective: Array
    rows: Array


def power_of_two(values: Array) -> Array:
    """Round positive values down to a power of two."""
    mantissa_bits = np.finfo(values.dtype).nmant
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits >> mantissa_bits << mantissa_bits, values.dtype)


def variable_units(lower: Array, upper: Array, free: Array) -> Array:
    """Measure a variable in a narrow box by the box's width."""
    width = upper - lower
    narrow = free & (width < NARROW_WIDTH) & (width > 0)
    return jnp.where(narrow, power_of_two(jnp.maximum(width, Precision.of(width.dtype).tiny)), 1)


def says_little(gradient_size: Array) -> Array:
    """Whether a gradient is too small, or not finite, so that a second point should be looked at."""
    return ~((gradient_size >= SMALL_GRADIENT) & (gradient_size < jnp.inf))


def function_scales(here: Array, there: Array, violation: Array) -> Array:
    """Bring a huge gradient down to `LARGEST_GRADIENT`, and a tiny one up to about 1.

    `here` and `there` are the gradients' sizes at the start and at a second point. A violated row whose tiny
    gradient differs between them is on a plateau rather than in small units, so only its violation goes up to 1.
    """
    size = jnp.where(says_little(here) & ~(here >= there) | jnp.isinf(here), there, here)
    limit = Precision.of(size.dtype).huge
    steady = (here < 2 * there) & (there < 2 * here)
    raised = jnp.maximum(1 / jnp.where(steady, size, jnp.maximum(size, violation)), 1)
    factor = jnp.where(size < SMALL_GRADIENT, raised, jnp.minimum(LARGEST_GRADIENT / size, 1))
    usable = (size > 0) & jnp.isfinite(size + factor)
    return jnp.where(usable, power_of_two(jnp.clip(factor, 1 / limit, limit)), 1)
