"""The switch between free and monotone mode (Nocedal, Wächter and Waltz, section 5)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier.monotone import MonotoneUpdate, Subproblem
from jaxipm.ipm.barrier.progress import Progress
from jaxipm.ipm.barrier.rule import Guidance
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.safeguards import Safeguard, switched

# Ipopt's values for the share of complementarity at which monotone mode begins, and for μ_max.
MONOTONE_START = 0.8
CEILING = 1e3
PATIENCE = 25
"""At a feasible point μ falls after this many iterations at one value, since the barrier problem may be unbounded. That
is several times what a barrier problem usually takes."""


class Barrier(NamedTuple):
    mu: Array
    ceiling: Array
    free: Array
    """Whether the adaptive rule chooses μ; otherwise it falls monotonically."""
    locked: Array
    """Whether the lane stays in monotone mode for the rest of the run."""
    references: Any
    """What the test of progress remembers, if there is one."""
    age: Array
    """Iterations spent at this μ."""
    first_violation: Array

    @classmethod
    def start(cls, mu: Array, mean_product: Array, theta: Array, progress: Progress | None) -> "Barrier":
        return cls(
            mu=mu,
            ceiling=CEILING * jnp.maximum(mean_product, 1),
            free=lanes.flags(mu, False),
            locked=lanes.flags(mu, False),
            references=progress and progress.start(mu),
            age=lanes.codes(mu, 0),
            first_violation=theta,
        )

    @property
    def guidance(self) -> Guidance:
        return Guidance(free=self.free, mu=self.mu, ceiling=self.ceiling)

    def after_step(self, mu: Array, forget: Array, lock: Array) -> "Barrier":
        """Go on at `mu`. The `forget` lanes drop their references, and the `lock` lanes stay in monotone mode."""
        return self._replace(
            mu=mu,
            free=self.free & ~forget,
            locked=self.locked | lock,
            references=jax.tree.map(lambda values: jnp.where(forget, jnp.inf, values), self.references),
            age=jnp.where(forget, 0, self.age),
        )


def supervise(
    iterate: Iterate, before: Barrier, idle: Array, imposed: Array, progress: Progress | None, update: MonotoneUpdate
) -> tuple[Barrier, Array]:
    """This iteration's mode and monotone μ, and whether the barrier problem is a new one.

    Where a positive μ is `imposed`, it stands, and no adaptive rule is in charge.
    """
    floor, barrier = iterate.mu_floor, before
    stale = (before.age >= PATIENCE) & (iterate.optimality.violation <= iterate.model.acceptable_tol)
    exhausted = idle | switched(Safeguard.STALE_BARRIER, iterate.model, stale)
    mu = jnp.maximum(update(iterate, Subproblem(before.mu, before.age, before.first_violation, exhausted)), floor)
    mu = jnp.where(jnp.isnan(mu), before.mu, mu)
    if progress:
        free, references = progress.judge(iterate, before.references, ~before.locked & (imposed == 0) & ~idle)
        opening = jnp.clip(MONOTONE_START * iterate.mean_product, floor, jnp.maximum(before.ceiling, floor))
        mu = jnp.where(before.free & ~free, opening, mu)
        barrier = before._replace(free=free, references=references)
    mu = jnp.where(imposed > 0, imposed, mu)
    changed = barrier.free | (mu != before.mu)
    barrier = barrier._replace(mu=mu, age=jnp.where(changed, 0, before.age) + 1)
    return barrier, changed & (iterate.model.box.pair_count > 0)
