"""The filter line search.

Equation numbers are those of Wächter and Biegler, "On the Implementation of an Interior-Point Filter Line-Search
Algorithm for Large-Scale Nonlinear Programming", section 2.3. docs/algorithms.md lists the other papers.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.barrier.rule import Rule
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.filter import Filter
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.steps.direct import ARMIJO, MAX_BACKTRACKS, NewtonStep, newton_step, search_along
from jaxipm.ipm.steps.method import Move, Request
from jaxipm.ipm.steps.search import Acceptance
from jaxipm.ipm.steps.trial import Trial, lost_in_rounding
from jaxipm.ipm.steps.watchdog import Watchdog
from jaxipm.model.scaled import Model

# These are Ipopt's values.
THETA_MARGIN = 1e-5  # γ_θ
PHI_MARGIN = 1e-8  # γ_φ
PHI_POWER, THETA_POWER = 2.3, 1.1  # s_φ, s_θ
THETA_RANGE = 1e4  # θ_max
MAX_CORRECTIONS = 4  # p_max
SHORTEST_SHARE = 0.05  # γ_α
LARGEST_RISE, LEAST_PHI = 1e5, 10.0  # Ipopt's obj_max_inc, and its floor on φ
CAUTION = 0.05
"""A step leaves a share of each gap: this times the violation, up to a half. From 0.05 to 0.1, all do as well."""


class Memory(NamedTuple):
    entries: Filter
    watchdog: Watchdog
    theta_unit: Array
    """max(1, θ₀). Trials above 1e4 times this are refused; Armijo steps need less than 1e-4 times it."""


class _Tests:
    """The acceptance conditions along one step."""

    def __init__(self, step: NewtonStep, entries: Filter, theta_unit: Array) -> None:
        base, descent = step.baseline, jnp.maximum(-step.slope, 0)
        self.step, self.entries, self.theta_unit = step, entries, theta_unit
        self.within_rounding = lost_in_rounding(step.newton.iterate, base, step.direction.dv, step.slope)
        self.theta_goal = (1 - THETA_MARGIN) * base.theta
        self.phi_goal = base.phi - PHI_MARGIN * base.theta + base.phi_noise
        self.nearly_feasible = base.theta <= theta_unit / THETA_RANGE
        # Equation (19): from this length on, the step promises more for φ than there is to gain in θ.
        switch = jnp.exp(THETA_POWER * jnp.log(base.theta) - PHI_POWER * jnp.log(descent))
        self.switch_length = jnp.where(descent > 0, switch, jnp.inf)
        shortest = jnp.where(descent > 0, jnp.minimum(THETA_MARGIN, PHI_MARGIN * base.theta / descent), THETA_MARGIN)
        self.shortest = SHORTEST_SHARE * jnp.where(
            self.nearly_feasible, jnp.minimum(shortest, self.switch_length), shortest
        )

    def armijo(self, length: Array, trial: Trial) -> Array:
        base = self.step.baseline
        return trial.phi <= base.phi + ARMIJO * length * self.step.slope + base.phi_noise  # (20)

    def accepts(self, length: Array, trial: Trial) -> Array:
        base = self.step.baseline
        decrease = (trial.theta < self.theta_goal) | (trial.phi <= self.phi_goal)  # (18)
        switched = self.nearly_feasible & (length > self.switch_length)
        bounded = trial.theta <= THETA_RANGE * self.theta_unit
        bounded &= trial.phi - base.phi <= LARGEST_RISE * jnp.maximum(jnp.abs(base.phi), LEAST_PHI)
        progress = jnp.where(switched, self.armijo(length, trial), decrease)
        return (progress & bounded & self.entries.admits(trial.theta, trial.phi)) | self.within_rounding(trial)


def _cautious(step: NewtonStep) -> NewtonStep:
    """Lower τ far from feasibility, where the rows' linearisation is poor. A limit that the step runs into may well be
    inactive, and once that gap is nearly closed, every later step is short.
    """
    iterate = step.newton.iterate
    left = jnp.minimum(CAUTION * lanes.norm_inf(iterate.unwanted_residual), 0.5) * ~iterate.restoring
    return step._replace(tau=jnp.minimum(step.tau, 1 - switched(Safeguard.CAUTIOUS_STEPS, iterate.model, left, 0)))


@dataclasses.dataclass(frozen=True)
class FilterMethod:
    rule: Rule

    def start(self, model: Model, point: Point, theta: Array) -> Memory:
        return Memory(Filter.empty(theta), Watchdog.asleep(point, model.job.kept is not None), jnp.maximum(theta, 1))

    def advance(self, iterate: Iterate, memory: Memory, request: Request) -> Move:
        step = newton_step(iterate, self.rule, request, correct_inertia=request.any_step | request.curvature_check)
        step = _cautious(step)
        entries, watchdog, theta_unit = memory
        new_problem = request.new_barrier | ~request.step
        entries = entries.cleared(new_problem)
        watchdog = watchdog.before_search(iterate, step.baseline, new_problem)
        tests = _Tests(step, entries, theta_unit)
        theta, watching = step.baseline.theta, watchdog.watching
        acceptance = Acceptance(
            accepts=lambda length, trial: watching | tests.accepts(length, trial),
            wants_correction=lambda trial: (
                ~watching & (trial.theta >= theta) & (trial.theta > step.baseline.theta_noise)
            ),
            max_corrections=MAX_CORRECTIONS,
            max_backtracks=lanes.codes(theta, MAX_BACKTRACKS) * ~watching,
            shortest=tests.shortest,
            first_cut=jnp.full_like(theta, 0.5),
        )
        move, search = search_along(step, acceptance, request)
        lowered_phi = (search.length > tests.switch_length) & tests.armijo(search.length, search.trial)
        grows = move.taken & request.step & ~watching & ~lowered_phi  # (22)
        watchdog, move = watchdog.after_search(move, search, entries.admits(search.trial.theta, search.trial.phi))
        return move._replace(
            memory=Memory(entries.extended(grows, tests.theta_goal, tests.phi_goal), watchdog, theta_unit),
            tentative=watchdog.watching,
        )
