"""Gradient-based scaling. Every factor is a power of two, so scaling loses no digit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.precision import Precision

LARGEST_GRADIENT = 100.0
SMALL_GRADIENT = 1e-2
NARROW_WIDTH = 1e-3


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


def is_small(gradient_size: Array) -> Array:
    return gradient_size < SMALL_GRADIENT


def function_scale(gradient_size: Array) -> Array:
    """Bring a huge gradient down to `LARGEST_GRADIENT`, and a tiny one up to about 1."""
    limit = Precision.of(gradient_size.dtype).huge
    factor = jnp.where(is_small(gradient_size), 1, jnp.minimum(LARGEST_GRADIENT, gradient_size)) / gradient_size
    usable = (gradient_size > 0) & jnp.isfinite(gradient_size)
    return jnp.where(usable, power_of_two(jnp.clip(factor, 1 / limit, limit)), 1)
