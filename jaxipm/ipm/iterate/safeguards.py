"""The safeguards that are not in the papers, and the switch by which tests and benchmarks measure each.

The retries of ipm/recovery/table.py have the same switch, under their own names.
"""

import contextlib
import enum
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.model.scaled import Model


class Safeguard(enum.StrEnum):
    DUAL_REGULARISATION = "dual regularisation"
    SHRINK = "δ falls beyond the barrier"
    FADE = "δ fades with a gradient"
    AUGMENTED_MERIT = "augmented Lagrangian test"
    SETTLE_DIVERGING = "settling: diverging multipliers"
    SETTLE_UNSEEN = "settling: unseen residual"
    KEEP_MULTIPLIERS = "inconsistent rows keep y"
    CAUTIOUS_STEPS = "cautious steps"
    MU_FLOOR = "floor on μ"
    MU_CAP = "that floor's cap"
    STALE_BARRIER = "μ falls when stale"
    CORRECTOR_FLOOR = "no corrector on μ's floor"
    TYPICAL_CURVATURE = "typical curvature"
    SHIFT_AFTER_FAILURE = "shift after a failure"
    ROUNDING = "steps lost in rounding"
    SHORT_STEPS = "restore: short steps"
    INCONSISTENT = "restore: inconsistent rows"
    HUGE_MULTIPLIERS = "restore: huge multipliers"
    LEVEL = "restore: a level violation is a minimum"
    DAMPING = "restore: damping"
    REVIEW = "stall review"
    RETRY_BUDGET = "stall review: a retry's budget"
    NO_MULTIPLIERS = "a root needs no multipliers"
    CEILING = "ceiling on θ after a restart"
    FAR_DOWN = "a stall far down is unbounded"
    SADDLE = "saddle"
    INFLECTION = "inflection"


_ablated: list[str] = []


@contextlib.contextmanager
def ablation(names: Sequence[str]) -> Iterator[None]:
    """Member k of a batch runs without the k-th of the `names`, which repeat. An empty name leaves everything on."""
    jax.clear_caches()
    _ablated[:] = names
    try:
        yield
    finally:
        _ablated.clear()
        jax.clear_caches()


def switched(name: str, model: Model, on: Array, off: Array | float | bool = False) -> Array:
    """`on`, unless an ablation has that safeguard off."""
    if name not in _ablated:
        return on
    return jnp.where(model.job.member % len(_ablated) == _ablated.index(name), off, on)
