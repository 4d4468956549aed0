"""LOQO's rule, which needs no factorisation (Nocedal, Wächter and Waltz, section 3)."""

import jax.numpy as jnp
from jax import Array

from jaxipm.barrier.rule import Proposal
from jaxipm.context import Context
from jaxipm.kkt.newton import Newton

LEAST_SIGMA = 0.1
"""The formula gives σ = 0 at a centred point however far the solution is, so σ ≥ min(this, KKT error)."""


def loqo_mu(context: Context) -> Array:
    point, mean = context.point, context.mean_product
    spread = jnp.min(jnp.where(context.model.box.paired, point.gap * point.z, jnp.inf), (0, 1)) / mean
    sigma = 0.1 * jnp.minimum(0.05 * (1 - spread) / spread, 2) ** 3
    return jnp.maximum(sigma, jnp.minimum(LEAST_SIGMA, context.errors.kkt)) * mean


def loqo_rule(newton: Newton) -> Proposal:
    return Proposal(loqo_mu(newton.context))
