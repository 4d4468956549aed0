"""The curvature of a sum of squares: JᵀJ while that makes quick progress, and the exact Hessian once it does not.

A step that had to be cut hard brings in Levenberg-Marquardt damping, in the units of the Jacobian's columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.hessian.strategy import Linearisation, TakenStep
from jaxipm.ipm.iterate.current import Fit, Iterate
from jaxipm.ipm.iterate.local import localise
from jaxipm.ipm.iterate.point import Point
from jaxipm.model.scaled import Model

SLOW = 0.2
"""The residuals stay large if a step removes less than this share of the objective."""
FIRST_DAMPING = 6e-6
"""This holds back only what the data hardly determine. The barrier starts as light: at its usual weight it would hold
just the bounded variables, and the others would make up for them by running far along a valley."""
HARD_CUT, HARD_TRIALS = 0.2, 4
"""A step was cut hard if it is shorter than `HARD_CUT` after so many trials. A limit may shorten it with none."""
RELIEF = 10.0
"""Any other step divides the damping by this."""
SLIGHT, NEGLIGIBLE = 0.1, 1e-3
"""Shares of the curvature along a step. Damping below the first lets in the exact Hessian; below the second it ends."""
PATIENCE, NEWTON_STEPS = 10, 4
"""With very large residuals Gauss-Newton never converges. So after this many slow steps, Newton's method gets a few."""
CONVERGING, FEW_TRIALS = 0.5, 3
"""Steps converge if each gains less than this share of what the last did, and its search takes fewer trials."""
SETTLED, UNSEEN = 1e-6, 1e-9
"""A fit has settled once converging steps gain the first share of the objective, or any undamped step the second."""
NEGLIGIBLE_POWER = 1.5
"""A change below eps to this power, times the first objective, counts as none."""


class FitMemory(NamedTuple):
    exact: Array
    """Whether the next Hessian has the residuals' own curvature too."""
    settled: Array
    slow_steps: Array
    damping: Array
    columns: Array
    """The largest squared length that each column of the Jacobian has had."""
    last_change: Array
    """dxᵀ·W·dx for the last step: about what it removed from the squared residuals."""
    least_change: Array
    """See `NEGLIGIBLE_POWER`. Towards a multiple root, the objective and its rounding would fall for ever."""


class GaussNewton:
    def start(self, model: Model, point: Point) -> FitMemory:
        # A warm start is near its solution, and may be at it.
        near = lanes.flags(point.v, False) if model.job.warm is None else model.job.warm.usable
        zero = jnp.zeros_like(point.objective)
        columns = jnp.zeros_like(point.v[: model.n])
        least_change = model.precision.eps**NEGLIGIBLE_POWER * point.objective
        damping = jnp.where(near, zero, FIRST_DAMPING)
        return FitMemory(near, near, lanes.codes(zero, 0), damping, columns, zero + jnp.inf, least_change)

    def linearise(
        self, model: Model, point: Point, weight: Array, feasible_mode: Array | None, memory: FitMemory
    ) -> Linearisation:
        x = point.v[: model.n]
        slopes, hessian = model.with_share(memory.exact.astype(x.dtype)).second_derivatives(x, weight, point.y)
        diagonal = jnp.abs(hessian.diagonal())
        diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
        memory = memory._replace(columns=jnp.maximum(memory.columns, diagonal * (weight * ~memory.exact)))
        # JᵀJ is singular wherever two columns are parallel. Its rounding is covered in its own units, and not by δ_w.
        damping = weight * (memory.damping * ~memory.exact * memory.columns + model.precision.noise * diagonal)
        size, eps = jnp.sqrt(lanes.total(diagonal * x * x)), model.precision.eps
        on_plateau = jnp.all(diagonal <= eps * memory.columns, 0) & (size**2 < eps * weight * point.objective)
        fit = Fit(memory.exact & memory.settled, damping, size, on_plateau & jnp.any(model.x_box.free, 0))
        return Linearisation(localise(model, point, weight, slopes), hessian, None, memory, fit)

    def remember(self, memory: FitMemory, iterate: Iterate, step: TakenStep, forget: Array) -> FitMemory:
        assert iterate.fit is not None
        objective, precision, fit = iterate.point.objective, iterate.model.precision, iterate.fit
        dx = step.point.v[: iterate.model.n] - iterate.x
        change = jnp.abs(lanes.total(dx * iterate.curvature.times(dx)))
        curvature = change / lanes.total(memory.columns * dx * dx)
        damping = jnp.where(forget, 0, _next_damping(memory, step, curvature, precision.huge))
        # A retry takes back a step that ended on a plateau, and it must not be made again.
        overshot = fit.on_plateau & (lanes.largest(memory.columns) > 0)
        damping = jnp.where(overshot, jnp.maximum(RELIEF * memory.damping, 1), damping)

        # Along a curved valley Newton's steps are short and do not shrink. Gauss-Newton's go much further.
        converging = (change <= CONVERGING * memory.last_change) & (step.trials < FEW_TRIALS)
        full_change = jnp.where(step.length > 0, change / step.length**2, jnp.inf)
        lost = full_change <= UNSEEN * objective + (precision.noise * fit.size) ** 2 + memory.least_change
        undamped = memory.exact | (memory.damping == 0)
        settled = undamped & (lost | (converging & (full_change <= SETTLED * objective)))

        slow_steps = jnp.where(step.point.objective > (1 - SLOW) * objective, memory.slow_steps + 1, 0)
        exact = (slow_steps > 0) & converging & (step.shift == 0) & (memory.exact | ~(damping > SLIGHT * curvature))
        exact |= slow_steps % (PATIENCE + NEWTON_STEPS) >= PATIENCE
        exact |= settled | fit.on_plateau
        exact |= converging & (iterate.optimality.beyond_rounding <= iterate.model.acceptable_tol)
        return FitMemory(exact & ~overshot, settled, slow_steps, damping, memory.columns, change, memory.least_change)


def _next_damping(memory: FitMemory, step: TakenStep, curvature: Array, huge: float) -> Array:
    """`curvature` is that along the step, in the units of the columns."""
    cut = (step.length > 0) & (step.length < HARD_CUT) & (step.trials >= HARD_TRIALS) & ~memory.exact
    # This much damping would have given a step of the length that was accepted.
    damping = jnp.where(cut, (memory.damping + curvature) / step.length - curvature, memory.damping / RELIEF)
    return jnp.where((damping > NEGLIGIBLE * curvature) & (damping < huge), damping, 0)
