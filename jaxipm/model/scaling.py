"""Gradient-based scaling. Every factor is a power of two, so scaling loses no digit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision

LARGEST_GRADIENT = 100.0
"""A function is scaled down until its gradient is at most this. It is Wächter and Biegler's g_max."""
SMALL_GRADIENT = 1 / LARGEST_GRADIENT


class Scales(NamedTuple):
    """The scaled problem has variables x / x_unit, objective `objective`·f and rows `rows`·c."""

    x_unit: Array
    objective: Array
    rows: Array

    @property
    def per_x_unit(self) -> Array:
        """1 / x_unit. Multiplying by it is exact, and a pass then needs only one slow division for each variable."""
        return 1 / self.x_unit


def power_of_two(values: Array) -> Array:
    """Round positive values down to a power of two."""
    mantissa_bits = np.finfo(values.dtype).nmant
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lanes.keep(lax.bitcast_convert_type(bits >> mantissa_bits << mantissa_bits, values.dtype))


def needs_second_point(gradient_size: Array) -> Array:
    """Whether a gradient is too small or not finite, so that it should be evaluated at a second point too."""
    return ~((gradient_size >= SMALL_GRADIENT) & (gradient_size < jnp.inf))


def function_scales(here: Array, there: Array, violation: Array, margin: Array) -> Array:
    """Bring a huge gradient down to `LARGEST_GRADIENT`, and a tiny one up to about 1.

    `here` and `there` are the gradients' sizes at the start and at a second point. A violated row whose tiny
    gradient differs between them is on a plateau rather than in small units, so it is scaled up only until its
    violation is 1.

    An inequality that holds has a `margin` to its nearest limit, which is zero for other functions. That is a surer
    sign of its units than a gradient that is tiny at the start, like that of a squared flow where nothing flows yet.
    """
    size = jnp.where(needs_second_point(here) & ~(here >= there) | jnp.isinf(here), there, here)
    limit = Precision.of(size.dtype).huge
    steady = (here < 2 * there) & (there < 2 * here)
    raised = jnp.maximum(1 / jnp.where(steady, size, jnp.maximum(size, violation)), 1)
    factor = jnp.where(size < SMALL_GRADIENT, raised, jnp.minimum(LARGEST_GRADIENT / size, 1))
    by_margin = jnp.clip(factor, jnp.minimum(1 / margin, 1), jnp.maximum(LARGEST_GRADIENT / margin, 1))
    factor = jnp.where((here < SMALL_GRADIENT) & (margin > 0), by_margin, factor)
    usable = (size > 0) & jnp.isfinite(size + factor)
    return jnp.where(usable, power_of_two(jnp.clip(factor, 1 / limit, limit)), 1)
