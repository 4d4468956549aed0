"""A composite trust-region step (Byrd, Hribar and Nocedal; as used by Waltz et al.)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm import lanes
from jaxipm.context import Context, Move
from jaxipm.kkt import low_rank, proximal
from jaxipm.kkt.newton import multiplier_step
from jaxipm.kkt.projected_cg import Rows, Tangent, projected_cg
from jaxipm.kkt.system import System, factor_system
from jaxipm.local import barrier_gradient, row_force
from jaxipm.model.box import signed
from jaxipm.state import LastStep
from jaxipm.status import StepKind
from jaxipm.steps.merit import Merit, barrier_hessian_times, metric_length, slack_metric
from jaxipm.steps.normal import normal_step
from jaxipm.steps.trial import Baseline, Trial, accept, boundary_fraction, evaluate, lost_in_rounding, no_trial

NORMAL_SHARE = 0.8
MAX_CG_ITERATIONS = 500
PENALTY_SHARE = 0.3
LEAST_RATIO = 1e-8
FEW_VARIABLES = 200
"""Up to this size, products are cheap enough to run conjugate gradients to the end."""


class Composite(NamedTuple):
    normal: Array
    tangent: Tangent
    length: Array
    """How much of the tangential step the limits allow."""

    @property
    def step(self) -> Array:
        return self.normal + self.length * (self.tangent.step - self.normal)


def diagonal_system(context: Context, scale: Array, diagonal: Array, softness: Array | None = None) -> System:
    curvature = low_rank.LowRankCurvature.multiple_of_identity(scale, context.model.n)
    jacobian, ones = context.local.jacobian, jnp.ones_like(scale)
    return factor_system(low_rank.factor, context.model, curvature, jacobian, diagonal, typical=ones, softness=softness)


def trust_region_step(context: Context, merit: Merit, mu: Array, wanted: Array) -> Move:
    model, point, local = context.model, context.point, context.local
    metric, tau, base = slack_metric(context), boundary_fraction(context), Baseline.of(context, mu)
    projector = diagonal_system(context, jnp.zeros_like(mu), metric)
    gradient = barrier_gradient(model, local, point, mu)
    composite = _composite(context, projector, metric, gradient, merit.radius, tau, wanted)

    step = composite.step
    cost = lanes.total(step * (gradient + 0.5 * barrier_hessian_times(context, step)))
    theta_gain = base.theta - lanes.norm(local.residual + projector.row_change(step))
    merit = merit.with_penalty_for(cost, theta_gain, PENALTY_SHARE, base)
    predicted = merit.penalty * theta_gain - cost
    blurred = lost_in_rounding(context, base, step, cost)

    def ratio(trial: Trial) -> Array:
        found = jnp.where(predicted > 0, -merit.rise(base, trial) / predicted, -1)
        gives_way = proximal.lowers_merit(context, composite.tangent.dy, trial.phi - base.phi, trial.mismatch)
        return jnp.where(jnp.isfinite(trial.theta), jnp.where(blurred(trial) | gives_way, 1, found), -1)

    trial = _try_with_correction(context, projector, step, mu, tau, lambda t: ratio(t) >= LEAST_RATIO, wanted)
    taken, length = wanted & (ratio(trial) >= LEAST_RATIO), metric_length(metric, step)
    growth = jnp.where(ratio(trial) >= 0.9, 7, jnp.where(ratio(trial) >= 0.3, 2, 0)).astype(mu.dtype)
    radius = jnp.where(taken, jnp.maximum(growth * length, merit.radius), 0.25 * jnp.fmin(length, merit.radius))
    collapsed = ~taken & ~(
        radius > 100 * model.precision.eps * lanes.norm_inf(point.v[: model.n]) + model.precision.eps
    )
    radius = jnp.where(collapsed, 1, jnp.minimum(radius, model.precision.huge))

    y, dz = _multipliers(context, projector, composite, gradient, mu)
    new_point, dual_length = accept(context, trial, y, dz, mu, tau)
    kind = lanes.first_code([(taken, StepKind.TRUST_REGION)], lanes.codes(mu, StepKind.REJECTED))
    report = LastStep(kind, composite.length * taken, dual_length * taken, jnp.zeros_like(mu))
    memory = merit._replace(radius=radius, after_trust_region=wanted, rejected=~taken & ~collapsed)
    return Move(
        new_point,
        taken,
        collapsed,
        ~taken | (theta_gain >= 1e-3 * base.theta),
        mu,
        memory,
        report,
        lanes.flags(mu, False),
    )


def _multipliers(
    context: Context, projector: System, composite: Composite, gradient: Array, mu: Array
) -> tuple[Array, Array]:
    """The new y, and dz.

    They are the least-squares multipliers, in the slack-scaled norm, of the gradient predicted at the new point.
    A step to the model's own minimum has Newton's, which converge faster.
    """
    model, point, tangent = context.model, context.point, composite.tangent
    step = composite.step
    predicted = gradient + barrier_hessian_times(context, step) - context.sigma * step
    misfit, dy = projector.solve(predicted - row_force(model, context.local, point.y), jnp.zeros_like(point.y))
    z = (mu + signed(misfit) / point.gap) / point.gap
    z = jnp.where(z > 0, z, jnp.minimum(mu / point.gap, point.z))
    fitted = point.y - dy, jnp.where(model.box.paired, jnp.maximum(z, 0.02 * point.z) - point.z, 0)
    newton = (point.y + composite.length * tangent.dy, multiplier_step(point, model.box.paired, tangent.step, mu))
    return lanes.select(tangent.inside, newton, fitted)


def _composite(
    context: Context, projector: System, metric: Array, gradient: Array, radius: Array, tau: Array, wanted: Array
) -> Composite:
    model, point = context.model, context.point
    # A variable that the rows hold on its bound can near it only as fast as this share allows.
    share = 1 - (1 - NORMAL_SHARE) * jnp.minimum(10 * context.local.theta, 1)
    normal = normal_step(context, projector, metric, NORMAL_SHARE * radius, jnp.minimum(share, tau) * tau)
    # Once the gaps that the rows hold shut are this small, closing them is left to the dual regularisation.
    root = jnp.sqrt(context.state.dual_regularisation)
    shut = (context.local.theta < 10 * root) & (model.box.longest_step(point.gap, normal, 0.3) < 1)
    normal = jnp.where(shut, 0, normal)
    # The barrier terms are what spreads the spectrum as μ falls, so the preconditioner holds them exactly.
    free = model.x_box.free
    size = lanes.total(jnp.where(free, jnp.abs(context.curvature.diagonal()), 0)) / lanes.count(free, tau)
    size, weight = jnp.maximum(size, 1e-4 * context.typical_curvature), context.state.dual_regularisation
    preconditioner = diagonal_system(context, size, context.sigma, weight)
    gradient += barrier_hessian_times(context, normal) - row_force(model, context.local, point.y)
    tolerance = jnp.clip(context.errors.kkt, model.precision.eps**0.33, 1e-2)
    if model.n <= FEW_VARIABLES:
        tolerance = jnp.full_like(tolerance, model.precision.eps**0.4)
    most = jnp.minimum(3 * lanes.count(free, radius) + 5, MAX_CG_ITERATIONS)

    # The dual regularisation δ acts as one more variable w for each row, with E·dv + √δ·w = 0 and a cost of w²/2.
    count = len(point.v)

    def solve(gradient: Array) -> tuple[Array, Array]:
        dv, dy = preconditioner.solve(gradient[:count], -root * gradient[count:])
        return jnp.concatenate([dv, gradient[count:] + root * dy]), dy

    rows = Rows(
        times=lambda step: preconditioner.row_change(step[:count]) + root * step[count:],
        transposed_times=lambda y: jnp.concatenate([row_force(model, context.local, y), root * y]),
        solve=solve,
    )
    w = jnp.where(shut, -context.unwanted_residual / root, 0)
    start, metric = jnp.concatenate([normal, w]), jnp.concatenate([metric, jnp.zeros_like(w)])
    gradient = jnp.concatenate([jnp.where(model.box.free, gradient, 0), w])
    tangent = projected_cg(
        lambda step: jnp.concatenate([barrier_hessian_times(context, step[:count]), step[count:]]),
        rows, start, gradient, metric, radius, tolerance, most, wanted,
    )  # fmt: skip
    tangent = tangent._replace(step=tangent.step[:count])
    spare = tau * point.gap + signed(normal)
    return Composite(normal, tangent, model.box.longest_step(spare, tangent.step - normal, 1.0))


def _try_with_correction(
    context: Context,
    projector: System,
    step: Array,
    mu: Array,
    tau: Array,
    passes: Callable[[Trial], Array],
    wanted: Array,
) -> Trial:
    """The trial point; or, if the rows' curvature spoils it, that point moved back towards their linearisation."""
    box, gap = context.model.box, context.point.gap
    expected = context.local.residual + projector.row_change(step)

    def attempt(carry: tuple[Array, Array, Array, Trial]) -> tuple[Array, Array, Array, Trial]:
        count, pending, step, _ = carry
        trial = evaluate(context, step, mu, reset_slacks=True)
        correction = projector.solve(jnp.zeros_like(step), expected - trial.mismatch).dv
        pending &= ~passes(trial) & (lanes.norm(correction) < lanes.norm(step)) & (count == 0)
        corrected = (step + correction) * box.longest_step(gap, step + correction, tau)
        return count + 1, pending, jnp.where(pending, corrected, step), trial

    first = (jnp.int32(0), wanted, step, no_trial(context.point))
    return lax.while_loop(lambda carry: lanes.any_lane(carry[1]), attempt, first)[3]
