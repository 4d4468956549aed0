"""The KKT conditions of one problem about its anchor, in the user's units.

Along with stationarity, each entry obeys dλ = −Σ·(dv − db), where b is its nearest limit, and Σ is infinite if that is
active and zero if it is not. kkt/implicit.py solves them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.lifting.stated import values_as_written
from jaxipm.model.branches import without_branches
from jaxipm.model.flat import FUNCTIONS, FlatProblem, Parameters
from jaxipm.model.job import Answer
from jaxipm.model.reverse_only import with_forward_mode
from jaxipm.sensitivity.anchor import Anchor, Central


class Data(NamedTuple):
    """The inputs with respect to which a solution can be differentiated."""

    parameters: Parameters
    lower: Array
    upper: Array


class Values(NamedTuple):
    stationarity: Array
    offset: Array
    """v − b for each entry; on the central path, a function with the same first derivative."""
    objective: Array
    lagrangian: Array
    rows: Array
    lower_multiplier: Array
    upper_multiplier: Array


def net_multipliers(answer: Answer) -> Array:
    return jnp.concatenate([answer.duals.lower - answer.duals.upper, answer.duals.rows])


def over_entries(flat: FlatProblem, values: Array) -> Array:
    """Extend values on (x, ineq) to (x, eq, ineq), with zeros for the equalities."""
    n = flat.x.size
    return jnp.concatenate([values[:n], jnp.zeros(flat.eq.size, values.dtype), values[n:]])


def _functions(flat: FlatProblem, x: Array, parameters: Parameters, y: Array) -> tuple[Array, Array, Array]:
    """∇L, f and c."""
    if all(flat.programs[name].is_ordinary for name in FUNCTIONS):
        gradient, values = jax.grad(flat.lagrangian, has_aux=True)(x, parameters, 1.0, y)
        return gradient, *values
    # The values that come with a gradient are those of a custom rule's own code, which has other derivatives.
    first = jax.grad(lambda x, parameters, y: flat.lagrangian(x, parameters, 1.0, y)[0])
    objective, rows = (with_forward_mode(function, x, parameters) for function in (flat.objective, flat.rows))
    return with_forward_mode(first, x, parameters, y), objective, rows


def evaluate(flat: FlatProblem, anchor: Anchor, x: Array, multipliers: Array, data: Data) -> Values:
    """The anchor freezes the choice of limits, so that the conditions are smooth in every other input."""
    n, at_lower = flat.x.size, anchor.at_lower
    flat = without_branches(flat)
    gradient, objective, rows = _functions(flat, x, data.parameters, multipliers[n:])
    v, bound = jnp.concatenate([x, rows]), multipliers[:n]
    lower, upper = (over_entries(flat, jnp.where(jnp.isfinite(side), side, 0)) for side in (data.lower, data.upper))
    offset = v - jnp.where(at_lower, lower, upper)
    lagrangian = objective - jnp.sum(multipliers * offset)
    if flat.lifting:
        # In a row that is not active, an added variable is not on its kink.
        objective, rows = values_as_written(flat, x, data.parameters)
    nearer = jnp.where(at_lower[:n], bound, -bound)
    farther = jnp.zeros_like(bound)
    if anchor.central is not None:
        soft, central_offset, duals = _barrier_terms(anchor.central, jnp.stack([v - lower, upper - v]))
        offset = jnp.where(soft, central_offset, offset)
        farther = jnp.where(at_lower, duals[1], duals[0])[:n]
    # The nearer limit's multiplier follows from the net one, since its gap may have no digits.
    nearer += farther
    z = jnp.where(at_lower[:n], nearer, farther), jnp.where(at_lower[:n], farther, nearer)
    return Values(gradient - bound, offset, objective, lagrangian, rows, *z)


def _barrier_terms(central: Central, measured: Array) -> tuple[Array, Array, Array]:
    """Which entries have a barrier; −λ/Σ for them, up to a constant; and the multipliers κ/gap of both limits.

    The gaps are the anchor's, and only their changes are `measured`.
    """
    paired = (central.gap < jnp.inf) & (central.smoothing > 0)
    gap, nearest = jnp.where(paired, central.gap, 1), jnp.minimum(*central.gap)
    change = measured - lax.stop_gradient(measured)
    growth = 1 + change / gap
    soft = paired[0] | paired[1]
    share = jnp.where(paired, (nearest / gap) ** 2, 0)
    moves = share / jnp.where(soft, share[0] + share[1], 1) * change / growth
    return soft, moves[0] - moves[1], jnp.where(paired, central.smoothing / gap, 0) / growth
