"""Feasibility restoration: minimise θ = ‖r‖₂ within the box, by the direct step.

θ ≤ ‖r‖²/(2θ_k) + θ_k/2 with equality at the current point. A primal-dual Newton step on that bound is the usual
system with no objective, the rows r + θ·y = 0 and a dual regularisation of θ. y starts at −r/θ and is then a variable
of its own. Were it tied to r, each step's second-order error in a stiff row would fill the next Hessian with noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier import monotone
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.iterate.phase import Event, Phase, transition
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.iterate.slacks import LARGEST_MULTIPLIER, tie_multipliers
from jaxipm.ipm.steps.method import Move, Request

REQUIRED_REDUCTION = 0.5
"""Each visit must cut θ to this share. Halving stands in for Ipopt's two tests: a share of 0.9, and its filter."""
MOST_REDUCTION = 1e-3
"""No visit aims below this share of θ. The rest is better left to ordinary steps, which mind the objective too."""
SLOW = 0.9
"""A step that leaves this share of the violation has barely lowered it, by the measure of Ipopt's restoration."""
CREEP_LENGTH, CREEP_LIMIT = 1e-2, 8
"""`CREEP_LIMIT` steps in a row below `CREEP_LENGTH` count as a failed search. Ipopt waits for lengths of about 1e-6."""
EXPLODED = 1e6
"""Multipliers grow past this times the gradient on the way to a point where the rows cannot be met."""
FIRST_MU = 1e-2
"""Restoration starts with μ at this times θ, so that the barrier moves its minimum by a hundredth at most."""
HEAVY_MU, LIGHT_MU = 10.0, 0.1
"""A heavy barrier starts at μ = `HEAVY_MU`·θ, to outweigh the violation and lift x off its limits. μ halves in each
step down to `LIGHT_MU`·θ. With a tenth of that start, some trajectories fall back to the minimum that they left."""
MU_FACTORS = 0.1, 0.9
"""Each step multiplies μ by a factor in this range, whether or not a barrier problem has been solved."""
CONVERGING = 0.1
"""Once `_newton_error` is below this, μ falls in proportion to it."""
DAMPING = 3e-2
"""δ_w is at least this times restoration's KKT error over the size of x, as in Levenberg and Marquardt's method. The
violation is flat along the rows that hold, and an undamped step runs so far along them that their curvature spoils it.
"""


class Restoration(NamedTuple):
    creeping: Array
    """Iterations in a row that barely lowered the violation."""
    goal: Array | None = None
    """The violation at which restoration ends. This and the next are None in a solve that has no restoration."""
    saved_mu: Array | None = None

    @classmethod
    def start(cls, like: Array, restores: bool) -> "Restoration":
        creeping = lanes.codes(like, 0)
        return cls(creeping, jnp.full_like(like, jnp.inf), jnp.zeros_like(like)) if restores else cls(creeping)


def objective_weight(needs: Needs, phase: Array, dtype: jnp.dtype) -> Array:
    return (phase != int(Phase.RESTORATION)).astype(dtype) if needs.restoration else jnp.ones(phase.shape, dtype)


def next_mu(iterate: Iterate, mu: Array, idle: Array) -> Array:
    """Restoration's next μ in the lanes that are restoring, and zero in the others."""
    if not iterate.needs.restoration:
        return jnp.zeros_like(mu)
    theta, error = iterate.local.theta, _newton_error(iterate)
    solved = jnp.maximum(monotone.barrier_error(iterate, mu, theta), error) <= monotone.BARRIER_TOLERANCE * mu / theta
    most = jnp.where(solved | idle, mu * jnp.minimum(monotone.LINEAR_FACTOR, jnp.sqrt(mu / theta)), mu)
    wanted = jnp.clip(FIRST_MU * theta * jnp.minimum(error / CONVERGING, 1), *(share * most for share in MU_FACTORS))
    wanted = jnp.where(mu > LIGHT_MU * theta, 0.5 * mu, wanted)
    wanted = jnp.maximum(wanted, iterate.model.job.tol * theta)
    return jnp.where(iterate.restoring, jnp.where(wanted > 0, wanted, mu), 0)


def take_over(iterate: Iterate, request: Request) -> Request:
    """In the lanes that are restoring, ask for restoration's step in place of the method's."""
    if not iterate.needs.restoration:
        return request
    restoring = iterate.restoring
    length = jnp.maximum(jnp.maximum(lanes.norm_inf(iterate.x), iterate.local.theta), 1)
    # An approximate Hessian starts from a multiple of the identity, which is damping enough.
    damping = jnp.where(restoring & iterate.exact_hessian, DAMPING * jnp.fmin(stationarity(iterate), 1) / length, 0)
    floor = jnp.fmax(request.inertia_correction.floor, switched(Safeguard.DAMPING, iterate.model, damping, 0))
    return request._replace(
        inertia_correction=request.inertia_correction._replace(floor=floor),
        step=request.step & ~restoring,
        restore=request.step & restoring,
        dual_regularisation=jnp.where(restoring, iterate.local.theta, request.dual_regularisation),
    )


def _newton_error(iterate: Iterate) -> Array:
    """The error in restoration's equations, other than complementarity."""
    in_rows = lanes.norm_inf(iterate.unwanted_residual) / iterate.local.theta
    return jnp.maximum(lanes.norm_inf(iterate.local.dual_residual), in_rows)


def stationarity(iterate: Iterate) -> Array:
    """The KKT error of the restoration problem."""
    point, local = iterate.point, iterate.local
    product = lanes.largest(point.gap * point.z)
    if local.cone_gaps is not None:
        product = jnp.maximum(product, lanes.largest(local.cone_gaps.gap * local.cone_gaps.weight))
    return jnp.maximum(_newton_error(iterate), product / local.theta)


def _creeping(iterate: Iterate, before: Array, move: Move, theta: Array) -> Array:
    """Count steps that barely lower the violation. Inconsistent rows, or multipliers that explode, count for more."""
    model = iterate.model
    huge = lanes.norm_inf(move.point.y) > EXPLODED * jnp.maximum(lanes.norm_inf(iterate.local.gradient), 1)
    hopeless = switched(
        Safeguard.HUGE_MULTIPLIERS, model, huge & (iterate.optimality.violation > iterate.model.acceptable_tol)
    )
    hopeless |= switched(Safeguard.INCONSISTENT, model, ~move.consistent)
    short = hopeless | switched(Safeguard.SHORT_STEPS, model, move.taken & (move.length < CREEP_LENGTH))
    slow = short & (theta > SLOW * iterate.local.theta) & ~iterate.restoring
    count = jnp.where(slow, before + jnp.where(hopeless, CREEP_LIMIT // 2, 1), 0)
    return jnp.where(move.tentative, before, count)


def is_missed(iterate: Iterate, before: Restoration, move: Move) -> tuple[Restoration, Array]:
    """In a solve that has no restoration, the lanes whose steps have crept for so long that only it could help."""
    theta = lanes.norm(iterate.model.residual(move.point.v, move.point.rows))
    creeping = _creeping(iterate, before.creeping, move, theta)
    return Restoration(creeping), (creeping >= CREEP_LIMIT) & ~move.tentative & (theta > iterate.model.acceptable_tol)


def enter_or_leave(
    iterate: Iterate, before: Restoration, move: Move, point: Point, *, afresh: Array, required: Array, heavy: Array
) -> tuple[Array, Restoration, Point, Array]:
    """The phase at the new `point`, which gets the multipliers and the μ that this phase needs.

    Lanes that start `afresh` forget their earlier visits. Among them, the `required` lanes have taken a retry that
    begins with restoration, and the `heavy` ones begin it with a heavy barrier.
    """
    assert before.goal is not None and before.saved_mu is not None
    model, goal = iterate.model, jnp.where(afresh, jnp.inf, before.goal)
    residual = model.residual(point.v, point.rows)
    theta = lanes.norm(residual)
    negligible = _negligible_violation(iterate)
    creeping = _creeping(iterate, before.creeping, move, theta)
    in_trouble = (move.failed | (creeping >= CREEP_LIMIT)) & ~move.tentative
    events = {
        Event.RETRY_BY_RESTORING: required & (theta > negligible),
        Event.FRESH_START: afresh,
        Event.STEPS_FAIL: in_trouble & (theta > negligible),
        Event.RESTORED: theta <= jnp.maximum(goal, negligible),
    }
    phase = transition(iterate.phase, events)
    was, now = iterate.restoring & ~afresh, phase == int(Phase.RESTORATION)
    entering, leaving = now & ~was, was & ~now

    # Each visit must beat the last, so the visits end in a feasible point or a minimiser of the violation.
    least = MOST_REDUCTION * theta
    next_goal = jnp.where(required, least, jnp.maximum(REQUIRED_REDUCTION * jnp.minimum(theta, goal), least))
    saved_mu = jnp.where(entering & ~required, move.mu, before.saved_mu)
    first_mu = jnp.where(heavy, HEAVY_MU * theta, FIRST_MU * theta)
    mu = jnp.where(entering, first_mu, jnp.where(leaving, saved_mu, move.mu))
    fresh_z = jnp.minimum(mu / point.gap, jnp.where(entering, 1, LARGEST_MULTIPLIER).astype(mu.dtype))
    z = jnp.where((entering | leaving) & model.box.paired, fresh_z, point.z)
    point = tie_multipliers(model, point._replace(z=z, y=jnp.where(leaving, 0, point.y)))
    point = point._replace(y=jnp.where(entering, -residual / theta, point.y))
    return phase, Restoration(creeping, jnp.where(entering, next_goal, goal), saved_mu), point, mu


def _negligible_violation(iterate: Iterate) -> Array:
    """A violation so small that restoration could not usefully lower it."""
    unit = jnp.min(iterate.model.scales.rows, 0, initial=1)
    return jnp.maximum(iterate.model.job.tol * unit, 2 * lanes.norm(iterate.local.row_noise))
