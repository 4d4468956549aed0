"""The interface of an adaptive barrier rule."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.context import Context
from jaxipm.kkt.newton import Newton
from jaxipm.kkt.system import Direction


class Proposal(NamedTuple):
    mu: Array
    parts: tuple[Direction, Direction] | None = None
    """The affine and centring directions, if the rule computed them."""
    corrector: Array | None = None
    """A second-order term to add to the complementarity target."""
    conditional: bool = False
    """Whether the corrector is only tried, and dropped if it does harm."""


Rule = Callable[[Newton], Proposal]


def settle(context: Context, proposed: Array) -> Array:
    """The μ to use: the proposal within its limits in free mode, and the monotone value otherwise."""
    barrier = context.state.barrier
    limited = jnp.maximum(jnp.minimum(proposed, barrier.ceiling), context.mu_floor)
    return jnp.where(barrier.free & jnp.isfinite(limited), limited, barrier.mu)
