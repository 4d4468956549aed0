"""Direct steps judged by a merit function, with trust-region steps to fall back on (Waltz et al., algorithm 2.1).

The pure trust-region method is the same with no direct steps, other than for restoration and saddles.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier.loqo import loqo_mu
from jaxipm.ipm.barrier.rule import Rule
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.steps.direct import newton_step, search_along
from jaxipm.ipm.steps.merit import FIRST_PENALTY, Merit, armijo_test, metric_length, slack_metric
from jaxipm.ipm.steps.method import Move, PutOff, Request, StepReport
from jaxipm.ipm.steps.search import Acceptance
from jaxipm.ipm.steps.trust_region import trust_region_step
from jaxipm.model.box import longest_step
from jaxipm.model.scaled import Model
from jaxipm.status import StepKind

# The paper's α_min and i_max.
SHORTEST_STEP = 1e-5
MAX_BACKTRACKS = 3


@dataclasses.dataclass(frozen=True)
class HybridMethod:
    rule: Rule
    direct_steps: bool

    def start(self, model: Model, point: Point, theta: Array) -> Merit:
        return Merit.start(model, theta)

    def advance(self, iterate: Iterate, memory: Merit, request: Request) -> Move:
        merit, guidance = memory, request.guidance
        afresh = request.new_barrier & guidance.free & ~merit.rejected
        penalty = jnp.where(merit.rejected, merit.penalty, merit.modest_penalty(iterate))
        merit = merit._replace(penalty=jnp.where(afresh, FIRST_PENALTY, penalty))
        # A lane that takes no step of its own ends, restores, or goes on from somewhere else.
        merit = lanes.select(request.step, merit, self.start(iterate.model, iterate.point, merit.first_violation))
        direct = request._replace(step=request.step & self.direct_steps & ~merit.rejected)
        zero, no = jnp.zeros_like(guidance.mu), lanes.flags(guidance.mu, False)
        move = Move(
            point=iterate.point,
            taken=no,
            failed=no,
            consistent=~no,
            tentative=no,
            escaped=no,
            trials=lanes.codes(zero, 0),
            length=zero,
            mu=guidance.mu,
            shift=zero,
            memory=merit,
            report=StepReport(lanes.codes(zero, StepKind.REJECTED), primal_length=zero, dual_length=zero, shift=zero),
            put_off=request.earlier_search and PutOff(no, zero, request.earlier_search._replace(pending=no)),
        )
        move = lanes.when_any(
            direct.any_step | direct.curvature_check, lambda: self._direct(iterate, direct, merit), move
        )
        falls_back = request.step & ~move.taken
        falls_back = falls_back if move.put_off is None else falls_back & ~move.put_off.waiting
        mu = guidance.settle(iterate, loqo_mu(iterate))
        trusted = functools.partial(trust_region_step, iterate, merit, mu, request._replace(step=falls_back))
        final = lanes.when_any(falls_back, trusted, move._replace(put_off=None))
        return final._replace(trials=final.trials + move.trials * falls_back, put_off=move.put_off)

    def _direct(self, iterate: Iterate, request: Request, merit: Merit) -> Move:
        point, special = iterate.point, request.restore | request.curvature_check
        step = newton_step(iterate, self.rule, request, correct_inertia=special)
        dv, base = step.direction.dv, step.baseline
        metric = slack_metric(iterate)
        longest = iterate.model.box.longest_step(point.gap, dv, step.tau)
        longest_dual = longest_step(point.z, step.newton.dz(dv, step.mu), step.tau)
        promising = step.consistent & (jnp.minimum(longest, longest_dual) > SHORTEST_STEP)

        merit, accepts = armijo_test(step, merit)
        trusted = jnp.minimum(0.5, merit.radius / metric_length(metric, longest * dv))
        acceptance = Acceptance(
            accepts=accepts,
            wants_correction=lambda trial: (trial.phi <= base.phi) | jnp.isinf(trial.theta),
            max_corrections=1,
            max_backtracks=lanes.codes(longest, MAX_BACKTRACKS),
            shortest=jnp.zeros_like(longest),
            first_cut=jnp.where(merit.after_trust_region, trusted, 0.5),
        )
        move, _ = search_along(step, acceptance, request._replace(step=request.step & promising))
        radius = 2 * metric_length(metric, move.point.v - point.v)  # (3.34)
        no = lanes.flags(radius, False)
        radius = jnp.where(move.taken & (radius > 0), radius, merit.radius)
        return move._replace(memory=merit._replace(radius=radius, after_trust_region=no, rejected=no))
