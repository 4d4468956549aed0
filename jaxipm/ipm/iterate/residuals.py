"""How far a point is from the KKT conditions of the user's own problem.

A solution passes two tests, and its error is the worse of the two.

The absolute test holds each residual to `tol` in the user's units. By itself it would pass any point of a problem whose
units are tiny. The relative test compares each residual with the `Sizes` of the functions at this very point, so it is
the same in any units. By itself it would be lax where a variable has a large offset.

No scale factor can loosen either test. Both sides of each comparison have the same units, so the factors cancel. Where
a test needs the number 1, it takes `Ones`, which is never more than 1 in the user's units.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.backends.selection import backend
from jaxipm.ipm.iterate.local import Local
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.sizes import HessianSize, Ones, Sizes, sizes_at
from jaxipm.linalg.operators import Curvature, StoredCurvature
from jaxipm.model.scaled import Model
from jaxipm.model.scaling import LARGEST_GRADIENT, power_of_two

Product = Callable[[Array], Array]

RELATIVE = 0.02
"""A gradient entry or a row may have a relative error of this times √tol. The root is enough because the gain that is
left in the objective goes with the square of the gradient."""
MOST_RELATIVE = 10.0
"""A relative error is capped at this times the acceptable tolerance, enough to fail and to count as infeasible."""
LOOSEST_PAIR = 2e-4
"""No gap·z may exceed this share of the objective's size. float32's acceptable tolerance would leave x a tenth off."""
DUAL_NOISE = 4.0
"""A gradient's relative rounding error is this times eps: a few units in the last place, for its sum and for x."""
HARMLESS_NOISE = 1e11
"""Gradient noise up to this times eps is harmless. That is 2e-5 in float64, which no independent check calls large."""
ZERO_NOISE = 1e3
"""In a sum of squares that fits its data exactly, the residuals have a relative error of this times eps."""
FAR = 0.1
"""Where |x| exceeds FAR/tol, gradient·x must be within FAR·√tol of the objective's size. So far out, as on the way down
−log x, a gradient below tol can still change the objective greatly."""


class Optimality(NamedTuple):
    residuals: Array
    """Stationarity, feasibility and complementarity, in the user's units."""
    kkt: Array
    """The largest error in either test. This is what `tol` bounds. It is infinite if the objective has no weight, since
    y then does not belong to the problem."""
    beyond_rounding: Array
    """The same error, less the part that is explained by rounding x to the dtype."""
    violation: Array
    """The feasibility part of `beyond_rounding`."""
    objective_unit: Array
    """Neither test sees a change in the scaled objective that is below `tol` times this."""
    faintest_row: Array
    """See `Sizes.faintest_row`."""

    def failed_in(self, mask: Array) -> "Optimality":
        kkt, beyond_rounding = (jnp.where(mask, jnp.inf, error) for error in (self.kkt, self.beyond_rounding))
        return self._replace(kkt=kkt, beyond_rounding=beyond_rounding)


class _Errors(NamedTuple):
    """The errors in one of the three KKT conditions."""

    residual: Array
    whole: Array
    beyond_rounding: Array


class RecentProgress(NamedTuple):
    """What the last steps have shown."""

    no_better: Array
    """The KKT error has not fallen, so it may be down to rounding."""
    at_rest: Array
    """A full, unshifted Newton step has left x where it was."""


def measure(
    model: Model,
    point: Point,
    local: Local,
    curvature: Curvature,
    products: Callable[[], Product] | None,
    recent: RecentProgress,
) -> Optimality:
    """`products` sets up products with the true Hessian, if `curvature` is only an approximation."""
    x, diagonal = jnp.abs(point.v[: model.n]), curvature.diagonal()
    if local.cone_gaps is not None:
        # An apex has a huge curvature over a tiny distance, which says nothing of the size of the functions.
        diagonal = jnp.minimum(jnp.abs(diagonal), LARGEST_GRADIENT)
        return _measure(model, point, local, HessianSize.of(diagonal, diagonal * x)._replace(resolved=recent.at_rest))
    if products is None:
        hessian = cast(StoredCurvature, curvature).matrix
        along_x = backend().branch(recent.no_better, lambda: hessian.absolute().times(x), diagonal * x)
        return _measure(model, point, local, HessianSize.of(diagonal, along_x)._replace(resolved=recent.at_rest))
    # An approximation is trusted to refuse a point, but not to pass one.
    optimistic = _measure(model, point, local, HessianSize.of(diagonal, jnp.full_like(x, model.precision.huge**2)))
    near = optimistic.beyond_rounding <= model.acceptable_tol

    def with_true_hessian() -> Optimality:
        return _measure(model, point, local, HessianSize.sampled(model, point, diagonal, products()))

    return lanes.when_any(near, with_true_hessian, optimistic)


def _measure(model: Model, point: Point, local: Local, hessian_size: HessianSize) -> Optimality:
    ones = Ones.of(model)
    sizes = sizes_at(model, point, local, hessian_size.diagonal, ones)
    # This is the largest gradient entry in the user's units, times the objective's scale.
    steepest = lanes.norm_inf(local.gradient * model.scales.per_x_unit)
    dual = _stationarity(model, point, local, ones, sizes, steepest, hessian_size)
    primal = _feasibility(model, point, local, ones, sizes)
    pairs = _complementarity(model, point, local, ones, sizes, steepest)
    residuals, whole, beyond_rounding = map(jnp.stack, zip(dual, primal, pairs))
    return Optimality(
        residuals=residuals,
        kkt=jnp.where(local.weight > 0, jnp.max(whole, 0), jnp.inf),
        beyond_rounding=jnp.where(local.weight > 0, jnp.max(beyond_rounding, 0), jnp.inf),
        violation=primal.beyond_rounding,
        objective_unit=power_of_two(jnp.fmin(ones.objective, sizes.credited_objective)),
        faintest_row=sizes.faintest_row,
    )


def _errors(model: Model, residual: Array, absolute: Array, beyond_rounding: Array, relative: Array) -> _Errors:
    """`absolute` and `beyond_rounding` have a value for each entry. The other arguments have one for each lane."""
    # Far from a solution every relative error is about 1, and would hide the progress that the absolute one shows.
    relative = jnp.fmin(relative, MOST_RELATIVE * model.acceptable_tol)
    return _Errors(residual, *(jnp.maximum(lanes.largest(e), relative) for e in (absolute, beyond_rounding)))


def _stationarity(
    model: Model, point: Point, local: Local, ones: Ones, sizes: Sizes, steepest: Array, hessian_size: HessianSize
) -> _Errors:
    scales, tol = model.scales, model.job.tol
    eps = DUAL_NOISE * model.precision.eps
    x, residual = jnp.abs(point.v[: model.n]), jnp.abs(local.dual_residual[: model.n])
    # An entry is measured in a unit above 1 only if its own terms are that large.
    unit = jnp.maximum(ones.gradient, jnp.minimum(sizes.terms, steepest * scales.x_unit))
    worth = jnp.maximum(jnp.abs(point.objective), 1) * FAR / jnp.sqrt(tol)
    unit = jnp.where(x * tol > FAR, jnp.minimum(unit, worth / x), unit)
    noise = (
        eps * sizes.terms
        + _rounding_of_x(model, point, sizes, hessian_size, unit, residual)
        + model.gradient_error(point.v[: model.n], point.y)
    )
    # The rounding error of huge multipliers is added, since a residual below it is small only by luck.
    share = lanes.largest((residual + eps * sizes.uncredited) / sizes.gradient)
    # The root is for `tol` alone. That of the acceptable tolerance would leave too few digits in x.
    loosest = jnp.maximum(RELATIVE * jnp.sqrt(tol), model.precision.acceptable_tol)
    share = jnp.where(share > loosest, jnp.inf, share)
    in_user_units = lanes.largest(residual * scales.per_x_unit) / scales.objective
    per_unit = 1 / unit
    return _errors(model, in_user_units, residual * per_unit, (residual - noise) * per_unit, (share / RELATIVE) ** 2)


def _rounding_of_x(
    model: Model, point: Point, sizes: Sizes, hessian_size: HessianSize, unit: Array, residual: Array
) -> Array:
    """The gradient that remains because x has no more digits.

    Across a very narrow valley this could hide a real gradient along the valley. So a large value is allowed only if it
    changes the objective little over the length of x, if the objective is zero but for rounding, or if Newton's method,
    which sees along every valley, has come to rest.
    """
    eps, objective = model.precision.eps, jnp.abs(point.objective)
    is_zero = objective <= (ZERO_NOISE * eps) ** 2 * sizes.objective
    x, harmless = jnp.abs(point.v[: model.n]), HARMLESS_NOISE * eps * unit
    # Many entries that each change it little may change it wholly together, as far down a slope that has no end.
    together = lanes.total(jnp.where(residual > harmless, residual * x, 0))
    most = jnp.fmax(harmless, jnp.where(together <= objective / 2, FAR * objective, 0) / x)
    return jnp.minimum(
        DUAL_NOISE * eps * hessian_size.along_x, jnp.where(is_zero | hessian_size.resolved, jnp.inf, most)
    )


def _feasibility(model: Model, point: Point, local: Local, ones: Ones, sizes: Sizes) -> _Errors:
    violation = model.violation(point.rows)
    real = violation - jnp.where(local.row_noise < jnp.inf, local.row_noise, 0)
    share = lanes.largest(real / sizes.rows)
    in_user_units = lanes.largest(violation / model.scales.rows)
    errors = _errors(model, in_user_units, violation / ones.rows, real / ones.rows, (share / RELATIVE) ** 2)
    if model.job.violation_tol is None:
        return errors
    # Beyond the user's own bound the error is too large even for an acceptable point, and rounding is no excuse.
    excess = in_user_units / model.job.violation_tol
    least = jnp.where(excess > 1, model.acceptable_tol * (1 + jnp.log1p(excess)), 0)
    return _Errors(in_user_units, jnp.maximum(errors.whole, least), jnp.maximum(errors.beyond_rounding, least))


def _complementarity(model: Model, point: Point, local: Local, ones: Ones, sizes: Sizes, steepest: Array) -> _Errors:
    first, take = model.eq_count, model.box.bounded.take
    gap = lanes.joined(point.gap[:, model.x_pairs], jnp.abs(model.slack_box.gaps(point.rows[first:])))
    noise = jnp.concatenate([jnp.zeros_like(gap[0, model.x_pairs]), local.row_noise[first:]])
    # With a large multiplier it is enough that the gap itself is within tol.
    pair_unit = jnp.minimum(point.z, steepest * take(model.units)) * take(ones.lengths)
    per_unit = 1 / jnp.maximum(ones.objective, pair_unit)
    product, real = gap * point.z, (gap - jnp.where(noise < jnp.inf, noise, 0)) * point.z
    if (cones := local.cone_gaps) is not None:
        per_cone = 1 / jnp.maximum(ones.objective, jnp.minimum(cones.weight, steepest))
        rest = cones.gap * cones.weight, (cones.gap - cones.noise) * cones.weight, per_cone
        product, real, per_unit = (
            jnp.concatenate([*of_pairs, of_cones]) for of_pairs, of_cones in zip((product, real, per_unit), rest)
        )
    in_user_units = lanes.largest(product) / model.scales.objective
    share = lanes.largest(real) / sizes.credited_objective
    share = jnp.where(share > jnp.maximum(LOOSEST_PAIR, model.job.tol), jnp.inf, share)
    return _errors(model, in_user_units, product * per_unit, real * per_unit, share)
