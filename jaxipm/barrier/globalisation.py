"""The switch between free and monotone mode (Nocedal, Wächter and Waltz, section 5)."""

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.monotone import Schedule
from jaxipm.context import Context
from jaxipm.state import Barrier

REFERENCE_COUNT = 4
REQUIRED_DECREASE = 0.9999
MONOTONE_START = 0.8
CEILING = 1e3


def start_barrier(mu: Array, mean_product: Array) -> Barrier:
    references = jnp.full((REFERENCE_COUNT, *mu.shape), jnp.inf, mu.dtype)
    ceiling, no = CEILING * jnp.maximum(mean_product, 1), lanes.flags(mu, False)
    return Barrier(mu, ceiling, free=no, locked=no, references=references, age=lanes.codes(mu, 0))


def supervise(context: Context, adaptive: bool, schedule: Schedule) -> tuple[Barrier, Array]:
    """This iteration's mode and monotone μ, and whether the barrier problem is a new one."""
    barrier, local, point = context.state.barrier, context.local, context.point
    restoration_floor = context.model.job.tol * local.theta
    floor = jnp.where(context.restoring, restoration_floor, context.mu_floor)
    mu = jnp.maximum(schedule(context), floor)
    mu = jnp.where(jnp.isnan(mu), barrier.mu, mu)
    if adaptive:
        error = lanes.total(local.dual**2) + local.theta**2 + lanes.total((point.gap * point.z) ** 2)  # (5.1)
        free = error <= REQUIRED_DECREASE * jnp.max(barrier.references, 0)
        free &= ~barrier.locked & ~context.restoring & (context.state.monitor.idle == 0)
        references = jnp.where(free, jnp.concatenate([error[None], barrier.references[:-1]]), barrier.references)
        opening = jnp.clip(MONOTONE_START * context.mean_product, floor, jnp.maximum(barrier.ceiling, floor))
        mu = jnp.where(barrier.free & ~free & ~context.restoring, opening, mu)
        changed = free | (mu != barrier.mu)
        barrier = barrier._replace(free=free, references=references)
    else:
        changed = mu != barrier.mu
    barrier = barrier._replace(mu=mu, age=jnp.where(changed, 0, barrier.age) + 1)
    return barrier, changed & (context.model.box.pair_count > 0)
