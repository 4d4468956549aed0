"""The direct step: factor, choose μ, solve, search along the direction.

Restoration and the escape from a saddle are modes of this step with acceptance tests of their own, whichever
method is in use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.backends.selection import backend
from jaxipm.ipm.barrier.rule import Rule, least_mu_where_nonconvex
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.log_barrier import phi_gradient
from jaxipm.ipm.iterate.newton import Newton
from jaxipm.ipm.iterate.quorum import served
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.steps import proximal, saddle
from jaxipm.ipm.steps.method import Move, PutOff, Request, StepReport
from jaxipm.ipm.steps.search import Acceptance, Search, line_search
from jaxipm.ipm.steps.trial import Baseline, Trial, accept
from jaxipm.kkt import inertia
from jaxipm.kkt.system import Direction, Solving
from jaxipm.model.box import longest_step
from jaxipm.status import StepKind

ARMIJO = 1e-8
"""Ipopt's η_φ, and the η of Waltz et al."""
MAX_BACKTRACKS = 40
"""This many backtracks are enough to bring a step of 1e20 down to 1."""


class NewtonStep(NamedTuple):
    """A direction, with what acceptance tests need to know about it."""

    newton: Newton
    direction: Direction
    consistent: Array
    mu: Array
    tau: Array
    baseline: Baseline
    slope: Array
    """The derivative of φ along the direction."""
    corrector: Array | None
    opening: tuple[Direction, Array] | None
    """Conditional MPC's corrected direction, and the lanes that try it."""
    escape: saddle.Escape
    repeat: Array | None
    """See `PutOff.shift`."""
    unfinished: Array
    """The lanes whose direction needs rare work that has been put off."""


def newton_step(iterate: Iterate, rule: Rule, request: Request, correct_inertia: Array) -> NewtonStep:
    model, point, memory = iterate.model, iterate.point, request.inertia_correction
    guidance, delta = request.guidance, request.dual_regularisation
    correction = memory._replace(floor=jnp.where(request.curvature_check, 0, memory.floor))
    newton = Newton.factor(iterate, correction, delta, correct_inertia)
    factors, checking = newton.system.factors, request.curvature_check
    repeat = None
    wanted = request.any_step & factors.ok
    if memory.repeat is not None:
        repeat = inertia.larger_shift(factors.shift, correct_inertia & ~factors.ok, memory, iterate.typical_curvature)
        checking &= repeat == 0

    proposal = rule(newton, guidance)
    mu = jnp.maximum(proposal.mu, least_mu_where_nonconvex(iterate, factors.shift, request.iterations))
    mu, tau = guidance.settle(iterate, mu), guidance.boundary_fraction(iterate)
    corrector = None if proposal.corrector is None else jnp.where(guidance.free, proposal.corrector, 0)
    guess = proposal.parts and jax.tree.map(lambda affine, centring: affine + mu * centring, *proposal.parts)
    rhs = newton.rhs(mu, None if proposal.conditional else corrector)
    # The check for an inflection reads the next step. Without a guess, only the lanes that are solved for have one.
    solved_for = wanted | (checking & factors.ok) if guess is None else wanted
    solving = newton.system.begin(*rhs, solved_for, guess)
    direction, consistent, escape, unfinished = _directions(newton, solving, checking, request.quorum)
    opening = None
    if corrector is not None and proposal.conditional:
        opening = _corrected(newton, direction, corrector, mu, tau, wanted & guidance.free & consistent)
    slope = lanes.total(phi_gradient(model, iterate.local, point.gap, mu) * direction.dv)
    base = Baseline.of(iterate, mu)
    return NewtonStep(
        newton, direction, consistent, mu, tau, base, slope, corrector, opening, escape, repeat, unfinished
    )


class _Directions(NamedTuple):
    newton: Direction
    consistent: Array
    """Whether Newton's direction meets the linearised rows."""
    escape: saddle.Escape
    unfinished: Array


def _directions(newton: Newton, solving: Solving, checking: Array, quorum: Array | None) -> _Directions:
    """Newton's direction, and in the `checking` lanes any way out of a saddle."""

    def in_full() -> _Directions:
        direction, consistent = newton.system.finish(solving, newton.iterate.needs.rescue)
        escape = saddle.find_escape(newton, direction.dv, checking)
        return _Directions(direction, consistent, escape, lanes.flags(checking, False))

    def as_usual() -> tuple[_Directions, Array]:
        direction, inaccurate = newton.system.so_far(solving)
        suspect, creeping = saddle.suspects(newton, direction.dv, checking)
        unfinished = inaccurate | suspect | creeping
        usual = _Directions(direction, lanes.flags(checking, True), saddle.no_escape(newton.iterate), unfinished)
        return usual, served(unfinished, quorum)

    return backend().with_fast_path(in_full, as_usual)


def _corrected(
    newton: Newton, plain: Direction, corrector: Array, mu: Array, tau: Array, wanted: Array
) -> tuple[Direction, Array]:
    """The corrected direction, and the lanes where it lowers complementarity. The change is too small to refine."""
    iterate, point = newton.iterate, newton.iterate.point
    change = newton.system.solve(iterate.model.box.net(corrector / point.gap), jnp.zeros_like(point.y))
    corrected = jax.tree.map(jnp.add, plain, change)
    dgap, dz = iterate.model.box.signed(corrected.dv), newton.dz(corrected.dv, mu + corrector)
    gap = point.gap + iterate.model.box.longest_step(point.gap, corrected.dv, tau) * dgap
    z = point.z + longest_step(point.z, dz, tau) * dz
    return corrected, wanted & (iterate.model.box.mean(gap * z) <= iterate.mean_product)


def search_along(
    step: NewtonStep, acceptance: Acceptance, request: Request, one_length: bool = False
) -> tuple[Move, Search]:
    """Search in the lanes that ask for a step, and in those that find a way out of a saddle.

    With `one_length`, an ordinary step moves the multipliers just as far as the variables.
    """
    newton, mu = step.newton, step.mu
    iterate, factors = newton.iterate, newton.system.factors
    point, escape = iterate.point, step.escape
    plain = lanes.select(escape.found, Direction(escape.dv, jnp.zeros_like(point.y)), step.direction)
    stepping = request.any_step if escape.doubtful is None else request.any_step | escape.doubtful
    wanted = (stepping & factors.ok & lanes.all_finite(plain.dv)) | escape.found
    wanted &= ~step.unfinished
    opening = step.opening and (step.opening[0], step.opening[1] & request.step)
    ordinary, longest = request.step, None
    if one_length:
        longest = jnp.where(ordinary, longest_step(point.z, newton.dz(plain.dv, mu), step.tau), 1)
    search, direction, length = line_search(
        newton,
        plain,
        mu,
        step.tau,
        _in_every_mode(step, acceptance, request.dual_regularisation),
        wanted,
        opening,
        longest,
        request.quorum,
        request.earlier_search,
    )

    target = mu
    if step.corrector is not None:
        used = (search.corrections == 0) & (search.on_correction if opening else True)
        target = mu + jnp.where(used, step.corrector, 0)
    dz = jnp.where(escape.found, 0, newton.dz(direction.dv, target))
    # Rows that cannot all be met have no multipliers: dy is then only their residual over δ_c. But rows that already
    # hold can conflict only by rounding.
    has_multipliers = step.consistent | (iterate.optimality.violation <= iterate.model.job.tol)
    # Restoration's y + dy is a linearised residual over θ, which is bounded however short the step.
    y_length = jnp.where(iterate.restoring, 1, jnp.minimum(length, longest_step(point.z, dz, step.tau)))
    y = jnp.where(
        switched(Safeguard.KEEP_MULTIPLIERS, iterate.model, has_multipliers, True),
        point.y + y_length * direction.dy,
        point.y,
    )
    share = jnp.where(ordinary, length, 1) if one_length else 1
    new_point, dual_length = accept(iterate, search.trial, y, share * dz, mu, step.tau, request.guidance.free)
    kind = lanes.first_code(
        [
            (~search.accepted, StepKind.REJECTED),
            (escape.found, StepKind.CURVATURE),
            (request.restore, StepKind.RESTORATION),
            (search.on_correction & (search.corrections > 0), StepKind.CORRECTED),
        ],
        lanes.codes(mu, StepKind.DIRECT),
    )
    move = Move(
        point=new_point,
        taken=search.accepted,
        failed=request.any_step & ~search.accepted,
        consistent=step.consistent,
        tentative=lanes.flags(mu, False),
        escaped=escape.found & search.accepted if escape.doubtful is None else escape.doubtful,
        trials=search.trials,
        length=length * search.accepted,
        mu=mu,
        shift=factors.shift,
        memory=None,
        report=StepReport(kind, length * search.accepted, share * dual_length * search.accepted, factors.shift),
        put_off=_put_off(step, search),
        direction=direction.dv if iterate.needs.cones else None,
    )
    return move, search


def _put_off(step: NewtonStep, search: Search) -> PutOff | None:
    if step.repeat is None:
        return None
    waiting = (step.repeat > 0) | step.unfinished | search.pending
    return PutOff(waiting, step.repeat, search.to_resume(step.newton.iterate.needs.curved_rows))


def _in_every_mode(step: NewtonStep, usual: Acceptance, dual_regularisation: Array) -> Acceptance:
    """The method's own test in ordinary lanes, and the tests of restoration and escape in theirs."""
    iterate, base, escape = step.newton.iterate, step.baseline, step.escape
    model, point, local, restoring = iterate.model, iterate.point, iterate.local, iterate.restoring
    special = restoring | escape.found
    restoration_slope = step.slope
    if iterate.needs.restoration:
        restoration_slope += backend().branch(
            restoring,
            lambda: lanes.total(local.residual * step.newton.system.row_change(step.direction.dv)) / base.theta,
            jnp.zeros_like(step.slope),
        )
    unit = jnp.where(restoring, base.theta, iterate.optimality.objective_unit)
    least_gain = saddle.LEAST_GAIN * model.job.tol * unit + base.phi_noise

    def accepts(length: Array, trial: Trial) -> Array:
        lowers_augmented = proximal.lowers_merit(
            iterate, dual_regularisation, step.direction.dy, trial.phi - base.phi, trial.mismatch
        )
        ordinary = lowers_augmented | usual.accepts(length, trial)
        if not (iterate.needs.restoration or iterate.needs.escape):
            return ordinary
        # Restoration minimises θ + μ·barrier. An escape lowers the Lagrangian, as the rows curve away too.
        rise = trial.phi - base.phi
        rise += jnp.where(restoring, trial.theta - base.theta, lanes.total(point.y * (local.residual - trial.mismatch)))
        restores = rise <= ARMIJO * length * restoration_slope + base.theta_noise + base.phi_noise
        escapes = rise <= jnp.minimum(saddle.SUFFICIENT_DECREASE * length**2 * escape.curvature, -least_gain)
        return jnp.where(escape.found, escapes, jnp.where(restoring, restores, ordinary))

    limit = jnp.where(escape.found, escape.max_backtracks, MAX_BACKTRACKS)
    return usual._replace(
        accepts=accepts,
        wants_correction=lambda trial: ~escape.found & (restoring | (step.consistent & usual.wants_correction(trial))),
        max_backtracks=jnp.where(special, limit, usual.max_backtracks),
        shortest=jnp.where(special, 0, usual.shortest),
        first_cut=jnp.where(special, 0.5, usual.first_cut),
    )
