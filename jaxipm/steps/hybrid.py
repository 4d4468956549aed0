"""Direct steps judged by a merit function, with trust-region steps to fall back on (Waltz et al., algorithm 2.1).

The pure trust-region method is the same with no direct steps, other than for restoration and saddles.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.loqo import loqo_mu
from jaxipm.barrier.rule import Rule, settle
from jaxipm.context import Context, Demand, Move
from jaxipm.model.box import longest_step
from jaxipm.model.scaled import Model
from jaxipm.state import LastStep, Point
from jaxipm.status import StepKind
from jaxipm.steps.direct import ARMIJO, follow_course, plan_course
from jaxipm.steps.merit import FIRST_PENALTY, Merit, barrier_hessian_times, metric_length, slack_metric
from jaxipm.steps.search import Acceptance
from jaxipm.steps.trial import Trial, lost_in_rounding
from jaxipm.steps.trust_region import trust_region_step

SHORTEST_STEP = 1e-5
PENALTY_SHARE = 0.1
PENALTY_EXCESS = 10.0
MAX_BACKTRACKS = 3


@dataclasses.dataclass(frozen=True)
class HybridMethod:
    rule: Rule
    direct_steps: bool

    def start(self, model: Model, point: Point, theta: Array) -> Merit:
        # Room for a change of order 1 in every variable.
        radius = jnp.sqrt(lanes.count(model.x_box.free, theta))
        no = lanes.flags(theta, False)
        return Merit(jnp.full_like(theta, FIRST_PENALTY), radius, theta, no, no)

    def advance(self, context: Context, demand: Demand) -> Move:
        merit, barrier = context.state.method, context.state.barrier
        afresh = (demand.new_barrier & barrier.free & ~merit.rejected) | context.restoring
        # A penalty far above the multipliers is left over from a bad region, and would only keep steps short.
        ample = FIRST_PENALTY + PENALTY_EXCESS * lanes.norm(context.point.y)
        penalty = jnp.where(merit.rejected, merit.penalty, jnp.minimum(merit.penalty, ample))
        merit = merit._replace(penalty=jnp.where(afresh, FIRST_PENALTY, penalty))
        # A lane that takes no step ends, or goes on from somewhere else.
        merit = lanes.select(demand.step, merit, self.start(context.model, context.point, merit.first_violation))
        direct = demand._replace(step=demand.step & (context.restoring | (self.direct_steps & ~merit.rejected)))
        zero, no = jnp.zeros_like(barrier.mu), lanes.flags(barrier.mu, False)
        report = LastStep(lanes.codes(zero, StepKind.REJECTED), zero, zero, zero)
        move = Move(context.point, no, no, ~no, barrier.mu, merit, report, no)
        move = lanes.when_any(direct.step | direct.curvature_check, lambda: self._direct(context, direct, merit), move)
        falls_back = demand.step & ~context.restoring & ~move.taken
        mu = settle(context, loqo_mu(context))
        return lanes.when_any(falls_back, lambda: trust_region_step(context, merit, mu, falls_back), move)

    def _direct(self, context: Context, demand: Demand, merit: Merit) -> Move:
        point, special = context.point, (demand.step & context.restoring) | demand.curvature_check
        course = plan_course(context, self.rule, demand, correct_inertia=special)
        dv, base, metric = course.direction.dv, course.baseline, slack_metric(context)
        longest = context.model.box.longest_step(point.gap, dv, course.tau)
        longest_dual = longest_step(point.z, course.newton.dz(dv, course.mu), course.tau)
        promising = course.consistent & (jnp.minimum(longest, longest_dual) > SHORTEST_STEP)

        curvature = jnp.maximum(lanes.total(dv * barrier_hessian_times(context, dv)), 0)  # (3.11)
        merit = merit.with_penalty_for(course.slope + 0.5 * curvature, base.theta, PENALTY_SHARE, base)
        derivative = jnp.minimum(course.slope - merit.penalty * base.theta, 0)  # (3.15)
        blurred = lost_in_rounding(context, base, dv, course.slope)

        def accepts(length: Array, trial: Trial) -> Array:
            return (merit.rise(base, trial) <= ARMIJO * length * derivative) | blurred(trial)  # (3.17)

        trusted = jnp.minimum(0.5, merit.radius / metric_length(metric, longest * dv))
        acceptance = Acceptance(
            accepts=accepts,
            wants_correction=lambda trial: (trial.phi <= base.phi) | jnp.isinf(trial.theta),
            max_corrections=1,
            max_backtracks=lanes.codes(longest, MAX_BACKTRACKS),
            shortest=jnp.zeros_like(longest),
            first_cut=jnp.where(merit.after_trust_region, trusted, 0.5),
            reset_slacks=True,
        )
        move, _ = follow_course(course, acceptance, demand._replace(step=demand.step & (special | promising)))
        radius = 2 * metric_length(metric, move.point.v - point.v)  # (3.34)
        no = lanes.flags(radius, False)
        radius = jnp.where(move.taken & (radius > 0), radius, merit.radius)
        return move._replace(memory=merit._replace(radius=radius, after_trust_region=no, rejected=no))
