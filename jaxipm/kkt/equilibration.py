"""The units in which a condensed factorisation floors the dual diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays.precision import Precision
from jaxipm.kkt.interface import Reduced


class Equilibration(NamedTuple):
    variables: Array
    """The size of each variable's curvature."""
    rows: Array
    """Each row's squared length in those units."""

    @classmethod
    def of(cls, system: Reduced) -> "Equilibration":
        variables = jnp.maximum(jnp.abs(system.curvature.diagonal()) + system.diagonal, system.typical)
        rows = system.jacobian.map(jnp.square).times(1 / variables)
        return cls(variables, jnp.where(rows > Precision.of(rows.dtype).tiny, rows, 1))

    def floored(self, dual_diagonal: Array) -> Array:
        return jnp.maximum(dual_diagonal, Precision.of(self.rows.dtype).least_dual_diagonal * self.rows)
