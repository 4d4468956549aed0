"""Dual regularisation δ: a proximal term on the multipliers, as in stabilised SQP.

The linearised rows become E·dv + δ·dy = −r. Where rows hold a variable on its bound there is no interior, and the
barrier's gradient μ/gap would drive the multipliers to infinity. With δ the rows give way by δ·dy instead, the
multipliers stay near √(μ/δ), and the term vanishes as they settle: neither the solution nor a bound moves.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.model.scaled import Model

SHRINKAGE = 1e-2
"""δ falls by this factor at a time, which lets the multipliers grow tenfold."""
SLOW = 0.3
"""A step is slow if it leaves this share of θ. Near a root Newton's leaves less: a quarter even at a double one."""
COARSE_ROWS = 64
"""More equalities than this may be a discretisation, whose true gaps shrink with its step. The first δ then falls as
1/rows², so that the rows still give way by less than those gaps."""
LARGEST_POWER, SMALLEST_POWER = 0.57, 0.77
"""The first δ lies between these powers of eps. The largest δ is a little above what the factorisation adds anyway, so
refinement has less to remove. At the smallest, the rows' rounding error over δ is still a small multiplier."""
FAINT, FADING_POWER = 0.1, 4
"""A row's scaled gradient below `FAINT` is on its way to vanishing, and δ then falls as its `FADING_POWER`-th power."""
MAX_DELTA = 1e-5
"""This caps δ in float32, where the power gives 1e-4 and the rows would give way enough to divert the first steps."""


def largest_delta(precision: Precision) -> float:
    return min(precision.eps**LARGEST_POWER, MAX_DELTA)


def first_delta(model: Model) -> Array:
    """The first δ. It is zero for a problem with no barrier, since there is then nothing to guard against."""
    delta = largest_delta(model.precision) * min(COARSE_ROWS / max(model.eq_count, 1), 1) ** 2
    guarded = switched(Safeguard.DUAL_REGULARISATION, model, jnp.minimum(model.box.pair_count, 1), 0)
    return max(delta, model.precision.eps**SMALLEST_POWER) * guarded


def effective_delta(iterate: Iterate, delta: Array) -> Array:
    """The δ for this step. Towards a cone's tip a row falls as its gradient's square, and its multiplier grows as the
    inverse. So δ must fall faster than the cube, or the row would give way by more than its whole value.
    """
    fading = jnp.minimum(iterate.optimality.faintest_row / FAINT, 1) ** FADING_POWER
    return delta * switched(Safeguard.FADE, iterate.model, fading, 1)


def next_delta(iterate: Iterate, delta: Array, new: Point, wanted: Array) -> Array:
    """Lower δ when the violation falls slowly and the rows give way by more than the barrier explains.

    The part that the barrier causes satisfies yᵀ·δ·dy ≤ Σ gap·z, and falls with μ by itself. The rows are added
    by magnitude, since two that are nearly parallel, like the limits at both ends of a line, trade their multipliers.
    """
    effect = delta * lanes.total(jnp.abs(new.y * (new.y - iterate.point.y)))
    slow = lanes.norm(iterate.model.residual(new.v, new.rows)) >= SLOW * iterate.local.theta
    falls = wanted & slow & (effect > 3 * lanes.total(new.gap * new.z))
    return jnp.where(switched(Safeguard.SHRINK, iterate.model, falls), SHRINKAGE * delta, delta)


def lowers_merit(iterate: Iterate, delta: Array, dy: Array, phi_rise: Array, residual: Array) -> Array:
    """Where the rows give way by more than their violation, a step need lower neither φ nor θ. It is Newton's step on
    the augmented Lagrangian φ − yᵀr + ‖r‖²/2δ, so it must lower that. r omits a residual that settling keeps.
    """
    before = iterate.unwanted_residual
    residual -= iterate.local.residual - before
    rise = phi_rise + lanes.total((residual - before) * ((residual + before) / (2 * delta) - iterate.point.y))
    gives_way = delta * lanes.norm(dy) > 0.5 * jnp.where(iterate.settling, 0, iterate.local.theta)
    return switched(Safeguard.AUGMENTED_MERIT, iterate.model, gives_way) & (rise <= 0)
