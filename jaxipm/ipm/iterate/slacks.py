"""Slack resets: s ← c(x), where that helps or where feasible mode demands it."""

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.point import Point
from jaxipm.model.scaled import Model

FEASIBLE_MARGIN = 1e-4
"""The τ of Byrd, Nocedal and Waltz's algorithm 3.1."""
LARGEST_MULTIPLIER = 1e3
"""Wächter and Biegler's λ_max: a larger estimate of a multiplier is not trusted."""


def kept_rows(model: Model) -> Array:
    """The rows chosen by the `feasible` option. One with equal limits has no interior to stay in."""
    assert model.job.kept is not None
    return model.job.kept & model.slack_box.free


def rows_hold(model: Model, rows: Array, chosen: Array, margin: Array | float = 0.0) -> Array:
    gaps = model.slack_box.gaps(rows[model.eq_count :])
    return jnp.all(~chosen | jnp.all(gaps > margin, 0), 0)


def reset(model: Model, v: Array, gap: Array, rows: Array, kept: Array | None, if_better: bool) -> tuple[Array, Array]:
    """Reset the `kept` rows (Byrd et al., (3.6)), and if asked those whose barrier falls (Waltz et al., (3.21))."""
    n, box, slack_gap = model.n, model.slack_box, gap[:, model.slack_pairs]
    ineq = rows[model.eq_count :]
    if len(ineq) == 0:
        # On one core, jaxlib 0.10 loses later LAPACK calls once it meets an empty slice of a concatenation.
        return v, gap
    true_gap = box.gaps(ineq)
    chosen = jnp.zeros_like(box.free) if kept is None else kept
    if if_better:
        chosen |= box.free & (true_gap[0] * true_gap[1] >= slack_gap[0] * slack_gap[1])
    chosen &= jnp.all(true_gap > 0, 0)
    return (
        lanes.joined(v[:n], jnp.where(chosen, ineq, v[n:])),
        lanes.joined(gap[:, model.x_pairs], jnp.where(chosen, true_gap, slack_gap)),
    )


def enter_feasible_mode(model: Model, point: Point, feasible_mode: Array, margin: float) -> tuple[Point, Array]:
    """Enter feasible mode in the lanes where the chosen rows now hold with a margin."""
    lower, upper = model.slack_box.limits
    entering = ~feasible_mode & rows_hold(model, point.rows, kept_rows(model), margin * jnp.minimum(upper - lower, 1))
    v, gap = reset(model, point.v, point.gap, point.rows, kept_rows(model) & entering, if_better=False)
    return point._replace(v=v, gap=gap), feasible_mode | entering


def tie_multipliers(model: Model, point: Point) -> Point:
    """Give each inequality row the net multiplier of its slack's limits, which has the right sign."""
    first = model.eq_count
    tied = jnp.where(model.slack_box.free, model.slack_box.net(point.z[:, model.slack_pairs]), point.y[first:])
    return point._replace(y=lanes.joined(point.y[:first], tied))
