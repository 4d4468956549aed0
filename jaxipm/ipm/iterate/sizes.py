"""How large the objective, its gradient and the rows are at a point, for the relative stop test.

Each size is made of values and derivatives at that point, so it changes with the units just as its residual does. The
scale factors enter only through `Ones`, in ways that can only make a size smaller.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.local import Local
from jaxipm.ipm.iterate.point import Point
from jaxipm.model.scaled import Model

LEAST_OBJECTIVE, LEAST_ROW, LEAST_LENGTH = 1e-10, 1e-7, 1e-4
"""These floors, times `Ones`, give a size to a function whose terms all vanish, as those of x² do at zero.
The last is also the size of an x that rows hold at the origin."""
ORIGIN_LENGTH = 1e-8
"""The same for an x that the gradient holds on a bound at zero. Nothing there shows its unit, which may be tiny."""
VALUE_SHARE = 1e-2
"""Only this share of the objective's value counts towards its size, because the value may be mostly a constant."""
MOST_CREDIT = 10.0
"""The multipliers' terms count for at most this times the objective's own, since they can grow to cancel anything."""
PRESSED = 4.0
"""A gradient above this times curvature·|x| presses x towards zero: a Newton step would carry it well past."""
VANISHED = 1e-3
"""The scaled gradient of an active row counts as vanished below this value."""


class Ones(NamedTuple):
    """For each quantity, the smaller of 1 in the user's units and 1 in the scaled problem's; in scaled units."""

    objective: Array
    gradient: Array
    rows: Array
    lengths: Array
    """The unit lengths of x and the slacks."""

    @classmethod
    def of(cls, model: Model) -> "Ones":
        scales = model.scales
        users = scales.objective, scales.objective * scales.x_unit, scales.rows, model.per_unit
        return cls(*(jnp.minimum(one, 1) for one in users))


class HessianSize(NamedTuple):
    """The size of the Lagrangian's Hessian W."""

    diagonal: Array
    along_x: Array
    """|W|·|x|. Rounding x changes the gradient by eps times this."""
    resolved: Array | bool = False
    """Whether Newton's method has come to rest with this W, which it then found positive definite."""

    @classmethod
    def of(cls, diagonal: Array, along_x: Array) -> "HessianSize":
        return cls(*(jnp.where(jnp.isfinite(part), jnp.abs(part), 0) for part in (diagonal, along_x)))

    @classmethod
    def sampled(cls, model: Model, point: Point, estimate: Array, times: Callable[[Array], Array]) -> "HessianSize":
        """Measure W by one product with the true Hessian. The diagonal's `estimate` may be stale, and huge."""
        x, box = jnp.abs(point.v[: model.n]), model.x_box
        gaps = jnp.where(box.paired, point.gap[:, model.x_pairs], jnp.inf)
        nearest_gap = box.bounded.spread(jnp.min(gaps, 0), jnp.inf)
        length = jnp.maximum(x, LEAST_LENGTH * Ones.of(model).lengths[: model.n])
        # An entry on its limit is not moved, since a finite difference has no room there.
        length = jnp.where(nearest_gap > LEAST_LENGTH * length, length, 0)
        change = jnp.abs(times(jnp.sign(lanes.probe(x)) * length))
        return cls.of(jnp.where(length > 0, jnp.minimum(jnp.abs(estimate), change / length), 0), change)


class Sizes(NamedTuple):
    """The sizes that the relative test divides by, in scaled units."""

    objective: Array
    """The largest change that one variable makes in the Lagrangian over its own size, to second order."""
    credited_objective: Array
    """The same, less the curvature that multipliers beyond the limit of `MOST_CREDIT` may have brought."""
    gradient: Array
    rows: Array
    terms: Array
    """The sum of the magnitudes in each entry of the Lagrangian's gradient."""
    uncredited: Array
    """The part of `terms` that comes from multipliers beyond the limit of `MOST_CREDIT`."""
    faintest_row: Array
    """A bound on the gradient of the inequality with the largest multiplier, and at most 1."""


def sizes_at(model: Model, point: Point, local: Local, curvature: Array, ones: Ones) -> Sizes:
    """`curvature` is the magnitude of the Hessian's diagonal."""
    x, gradient = jnp.abs(point.v[: model.n]), jnp.abs(local.gradient)
    one = ones.lengths[: model.n]
    jacobian, extent = local.jacobian.absolute(), lanes.largest(x)
    of_rows = jacobian.transposed_times(jnp.abs(point.y))
    # A variable at zero still counts for the decrease that its gradient gives before the curvature stops it.
    own_change = lanes.largest(gradient * jnp.maximum(x, jnp.fmin(gradient / curvature, one)))
    rows_change = lanes.largest(of_rows * x)
    credit = jnp.fmin(MOST_CREDIT * own_change / rows_change, 1)
    credited = credit * of_rows

    # Rows that meet at the origin are often degenerate there, and cannot be met as closely as a bound.
    held = jnp.maximum(ORIGIN_LENGTH * gradient, LEAST_LENGTH * jnp.minimum(gradient, of_rows))
    at_origin = jnp.where(extent < LEAST_LENGTH, lanes.largest(held * one), 0)
    least = jnp.maximum(at_origin, LEAST_OBJECTIVE * ones.objective) + VALUE_SHARE * jnp.abs(point.objective)
    objective = jnp.maximum(lanes.largest(x * (gradient + credited + curvature * x)), least)
    # With no gradient to speak of, zero multipliers make a solution of any feasible point.
    longest = jnp.maximum(x, jnp.maximum(model.scales.per_x_unit, 1))
    negligible = LEAST_LENGTH * LEAST_OBJECTIVE * ones.objective
    objective = jnp.where(lanes.largest(gradient * longest) <= negligible, model.precision.huge, objective)
    # The Hessian is the Lagrangian's, so huge multipliers that cancel each other can also inflate the curvature.
    is_inflated = MOST_CREDIT * (1 - credit) * rows_change > objective
    deflated = jnp.maximum(credit * objective, jnp.maximum(own_change, least))
    own_gradient = gradient + jnp.sqrt(objective) * jnp.sqrt(curvature)

    # A variable that the objective hardly feels may have no terms to speak of, so it is judged over the longest length.
    idle = jnp.where(gradient * longest <= negligible, 1, model.job.tol) * objective / longest

    # A row such as x₁ = 0 has no terms left at a solution. It is judged over the lengths that matter to the objective.
    # Where the gradient presses x towards zero the curvature is ignored: like that of x·log x, it may be only local.
    lengths = objective / jnp.where(gradient > PRESSED * curvature * x, gradient, own_gradient)
    lengths = jnp.minimum(lengths, one * jnp.clip(extent, LEAST_LENGTH, 1))
    least_rows = jnp.fmax(jacobian.times(lengths), LEAST_ROW * ones.rows)
    # Beside the tip of a cone every violation is tiny, and a point just outside it can pass for a minimum that it is
    # not. So an inequality that has lost its gradient must hold by the measure of its own terms, however small.
    multipliers = jnp.abs(point.y[model.eq_count :])
    force = lanes.largest(gradient + of_rows)
    least_rows = jnp.where(model.on_rows(VANISHED * multipliers) > force, model.precision.tiny, least_rows)
    return Sizes(
        objective=objective,
        credited_objective=jnp.where(is_inflated, jnp.minimum(deflated, objective), objective),
        gradient=own_gradient + credited + idle,
        rows=jnp.fmax(local.row_terms, least_rows),
        terms=gradient + of_rows,
        uncredited=of_rows - credited,
        faintest_row=jnp.fmin(force / lanes.largest(multipliers), 1),
    )
