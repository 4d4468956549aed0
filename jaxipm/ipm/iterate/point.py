"""A primal-dual point. Every array has the lane axis last, and is in scaled units."""

from typing import NamedTuple

from jax import Array


class Point(NamedTuple):
    v: Array
    """The variables x followed by the slacks."""
    gap: Array
    """Distances to the lower and upper limits."""
    z: Array
    """Multipliers of the limits."""
    y: Array
    """Multipliers of the rows."""
    objective: Array
    rows: Array
