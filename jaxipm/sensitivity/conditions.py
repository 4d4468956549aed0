"""The KKT conditions of one problem, linearised about a solution, in the user's units.

Every variable and every row is an *entry*, with a value v, a net multiplier λ and a nearest limit b. Along with
stationarity, each entry obeys dλ = −Σ·(dv − db), where Σ is infinite if it is active and zero if it is not.
kkt/implicit.py solves them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.box import is_fixed
from jaxipm.model.flat import FUNCTIONS, FlatProblem, Parameters
from jaxipm.model.job import Answer
from jaxipm.model.reverse_only import with_forward_mode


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


def net_multipliers(answer: Answer) -> Array:
    return jnp.concatenate([answer.duals.lower - answer.duals.upper, answer.duals.rows])


def _over_entries(flat: FlatProblem, values: Array, on_equalities: float) -> Array:
    """From values on (x, ineq) to values on (x, eq, ineq)."""
    n = flat.x.size
    return jnp.concatenate([values[:n], jnp.full(flat.eq.size, on_equalities, values.dtype), values[n:]])


def _functions(flat: FlatProblem, x: Array, parameters: Parameters, y: Array) -> tuple[Array, Array, Array]:
    """∇L, f and c."""
    if all(flat.programs[name].is_ordinary for name in FUNCTIONS):
        gradient, values = jax.grad(flat.lagrangian, has_aux=True)(x, parameters, 1.0, y)
        return gradient, *values
    # The values that come with a gradient are those of a custom rule's own code, which has other derivatives.
    first = jax.grad(lambda x, parameters, y: flat.lagrangian(x, parameters, 1.0, y)[0])
    objective, rows = (with_forward_mode(function, x, parameters) for function in (flat.objective, flat.rows))
    return with_forward_mode(first, x, parameters, y), objective, rows


@dataclasses.dataclass(frozen=True)
class Conditions:
    """The conditions with the choice of limits frozen, so that they are smooth in every input."""

    flat: FlatProblem
    smoothing: Array | None
    fixed: Array
    at_lower: Array
    paired: Array
    barrier_curvature: Array
    """Σ."""

    @classmethod
    def at(
        cls, flat: FlatProblem, data: Data, answer: Answer, barrier_curvature: Array, smoothing: Array | None
    ) -> "Conditions":
        lower, upper = _over_entries(flat, data.lower, 0), _over_entries(flat, data.upper, 0)
        v, fixed = jnp.concatenate([answer.x, answer.rows]), is_fixed(lower, upper)
        at_lower = jnp.where(fixed, net_multipliers(answer) >= 0, v - lower <= upper - v)
        paired = jnp.isfinite(jnp.stack([lower, upper])) & ~fixed
        barrier_curvature = _over_entries(flat, barrier_curvature, 0)
        if smoothing is not None:
            central = jnp.sum(jnp.where(paired, smoothing / jnp.stack([v - lower, upper - v]) ** 2, 0), 0)
            barrier_curvature = jnp.where(smoothing > 0, central, barrier_curvature)
        return cls(flat, smoothing, fixed, at_lower, paired, barrier_curvature)

    def evaluate(self, x: Array, multipliers: Array, data: Data) -> Values:
        flat, n = self.flat, self.flat.x.size
        gradient, objective, rows = _functions(flat, x, data.parameters, multipliers[n:])
        v, bound = jnp.concatenate([x, rows]), multipliers[:n]
        lower, upper = (jnp.where(jnp.isfinite(side), side, 0) for side in (data.lower, data.upper))
        lower, upper = _over_entries(flat, lower, 0), _over_entries(flat, upper, 0)
        offset = v - jnp.where(self.at_lower, lower, upper)
        z = jnp.stack([jnp.where(self.at_lower[:n], bound, 0), jnp.where(self.at_lower[:n], 0, -bound)])
        if self.smoothing is not None:
            paired = self.paired & (self.smoothing > 0)
            central = jnp.where(paired, self.smoothing / jnp.where(paired, jnp.stack([v - lower, upper - v]), 1), 0)
            soft = jnp.any(paired, 0)
            offset = jnp.where(soft, (central[1] - central[0]) / jnp.where(soft, self.barrier_curvature, 1), offset)
            z = jnp.where(soft[:n], central[:, :n], z)
        return Values(gradient - bound, offset, objective, rows, z[0], z[1])
