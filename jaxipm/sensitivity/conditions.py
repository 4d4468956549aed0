"""The KKT conditions of one problem, linearised about a solution, in the user's units.

Every variable and every row is an *entry*, with a value v, a net multiplier λ and a nearest limit b. Along with
stationarity, each entry obeys dλ = −Σ·(dv − db), where Σ is infinite if it is active and zero if it is not.
In equilibrated unknowns that is the symmetric system

    [ Ŵ   −Êᵀ       ] [dx̂]
    [ −Ê  −(1 − a)  ] [dλ̂],      a = Σ̂ / (1 + Σ̂),  rows of Ê of length √a,

which stays finite at both ends.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.box import is_fixed
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Answer

DECISIVE = 1e3
"""Beyond this factor either side of the local curvature, Σ counts as infinite or zero."""


class Data(NamedTuple):
    """What a solution is differentiable in."""

    parameters: Parameters
    lower: Array
    upper: Array


class Values(NamedTuple):
    stationarity: Array
    offset: Array
    """v − b for each entry; on the central path, a function with the same first derivative."""
    objective: Array
    rows: Array
    lower_multiplier: Array
    upper_multiplier: Array


class Weights(NamedTuple):
    x_unit: Array
    """dx = x_unit·dx̂."""
    multiplier_unit: Array
    """dλ = multiplier_unit·dλ̂, and Ê = multiplier_unit·[I; J]·x_unit."""
    active: Array
    """a."""
    inactive: Array
    """1 − a, without the cancellation."""


def net_multipliers(answer: Answer) -> Array:
    return jnp.concatenate([answer.duals.lower - answer.duals.upper, answer.duals.rows])


def _over_entries(flat: FlatProblem, values: Array, on_equalities: float) -> Array:
    """From values on (x, ineq) to values on (x, eq, ineq)."""
    n = flat.x.size
    return jnp.concatenate([values[:n], jnp.full(flat.eq.size, on_equalities, values.dtype), values[n:]])


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The conditions with the choice of limits frozen, so that they are smooth in every input."""

    flat: FlatProblem
    smoothing: Array | None
    fixed: Array
    at_lower: Array
    paired: Array
    stiffness: Array
    """Σ."""

    @classmethod
    def at(
        cls, flat: FlatProblem, data: Data, answer: Answer, stiffness: Array, smoothing: Array | None
    ) -> "Conditions":
        lower, upper = _over_entries(flat, data.lower, 0), _over_entries(flat, data.upper, 0)
        v, fixed = jnp.concatenate([answer.x, answer.rows]), is_fixed(lower, upper)
        at_lower = jnp.where(fixed, net_multipliers(answer) >= 0, v - lower <= upper - v)
        paired = jnp.isfinite(jnp.stack([lower, upper])) & ~fixed
        stiffness = _over_entries(flat, stiffness, 0)
        if smoothing is not None:
            central = jnp.sum(jnp.where(paired, smoothing / jnp.stack([v - lower, upper - v]) ** 2, 0), 0)
            stiffness = jnp.where(smoothing > 0, central, stiffness)
        return cls(flat, smoothing, fixed, at_lower, paired, stiffness)

    def evaluate(self, x: Array, multipliers: Array, data: Data) -> Values:
        flat, n = self.flat, self.flat.x.size

        first = jax.grad(flat.lagrangian, has_aux=True)
        gradient, (objective, rows) = first(x, data.parameters, 1.0, multipliers[n:])
        v, bound = jnp.concatenate([x, rows]), multipliers[:n]
        lower, upper = (jnp.where(jnp.isfinite(side), side, 0) for side in (data.lower, data.upper))
        lower, upper = _over_entries(flat, lower, 0), _over_entries(flat, upper, 0)
        offset = v - jnp.where(self.at_lower, lower, upper)
        z = jnp.stack([jnp.where(self.at_lower[:n], bound, 0), jnp.where(self.at_lower[:n], 0, -bound)])
        if self.smoothing is not None:
            paired = self.paired & (self.smoothing > 0)
            central = jnp.where(paired, self.smoothing / jnp.where(paired, jnp.stack([v - lower, upper - v]), 1), 0)
            soft = jnp.any(paired, 0)
            offset = jnp.where(soft, (central[1] - central[0]) / jnp.where(soft, self.stiffness, 1), offset)
            z = jnp.where(soft[:n], central[:, :n], z)
        return Values(gradient - bound, offset, objective, rows, z[0], z[1])

    def weights(self, curvature: Array, jacobian: Array) -> Weights:
        """`curvature` is the size of each variable's terms in the Lagrangian."""
        largest = jnp.max(curvature)
        curvature = jnp.where(largest > 0, jnp.maximum(curvature, self.flat.precision.eps**0.4 * largest), 1)
        row_size = jnp.sum(jacobian**2 / curvature, 1)
        unit = jnp.concatenate([curvature, 1 / jnp.where(row_size > self.flat.precision.tiny, row_size, 1)])
        ratio = self.stiffness / unit
        sharp = True if self.smoothing is None else self.smoothing == 0
        held, loose = self.fixed | (sharp & (ratio > DECISIVE)), sharp & (ratio < 1 / DECISIVE)
        inactive = jnp.where(held, 0, jnp.where(loose, 1, 1 / (1 + ratio)))
        active = jnp.where(held, 1, jnp.where(loose, 0, ratio / (1 + ratio)))
        return Weights(jax.lax.rsqrt(curvature), jnp.sqrt(active * unit), active, inactive)
