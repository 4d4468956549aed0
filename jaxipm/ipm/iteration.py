"""The interior-point method as `init` and `step` on lanes. This is the only place where strategies meet."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm import trace
from jaxipm.ipm.barrier.globalisation import Barrier, supervise
from jaxipm.ipm.hessian.strategy import TakenStep
from jaxipm.ipm.iterate import cones, slacks
from jaxipm.ipm.iterate.cones import Cones
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.iterate.phase import Phase
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.iterate.quorum import quorum_of
from jaxipm.ipm.iterate.residuals import RecentProgress, measure
from jaxipm.ipm.iterate.safeguards import Safeguard, switched
from jaxipm.ipm.plan import Plan
from jaxipm.ipm.recovery import relocation
from jaxipm.ipm.recovery.relocation import Relocation
from jaxipm.ipm.recovery.retry import Reset, Situation
from jaxipm.ipm.start.affine import affine_point
from jaxipm.ipm.start.cold import FIRST_MU
from jaxipm.ipm.start.first_point import first_point
from jaxipm.ipm.state import State
from jaxipm.ipm.steps import proximal, restoration
from jaxipm.ipm.steps.method import Move, PutOff, Request
from jaxipm.ipm.steps.search import no_search
from jaxipm.ipm.termination import best, divergence, progress
from jaxipm.ipm.termination.verdict import judge
from jaxipm.kkt import inertia
from jaxipm.model.job import Job, Result
from jaxipm.model.scaled import Model
from jaxipm.status import RUNNING, Fault, Status


def step(plan: Plan, job: Job, batched_parameters: Any, state: State, occupied: Array) -> State:
    """One iteration in each running lane. A lane that has ended keeps its result."""
    iterate, hessian = evaluate_derivatives(
        plan, Model.of(plan.flat, job, batched_parameters, state.scales, state.box), state
    )

    monitor, review = progress.review(iterate, state.monitor, state.result.iterations)
    iterate, early = divergence.settle(iterate, monitor.early_multipliers, monitor.quiet)
    monitor = monitor._replace(early_multipliers=early)
    verdict, monitor, result = judge(iterate, monitor, review, state.result)

    idle = monitor.idle > 0
    imposed_mu = restoration.next_mu(iterate, state.barrier.mu, idle)
    barrier, new_barrier = supervise(iterate, state.barrier, idle, imposed_mu, plan.progress, plan.monotone_update)
    request = Request(
        step=verdict.status == RUNNING,
        restore=lanes.flags(idle, False),
        curvature_check=verdict.provisional,
        new_barrier=new_barrier,
        iterations=result.iterations,
        guidance=barrier.guidance,
        inertia_correction=state.inertia_correction,
        dual_regularisation=proximal.effective_delta(iterate, state.dual_regularisation),
        quorum=quorum_of(state.result.status == RUNNING),
        earlier_search=state.search,
    )
    request = restoration.take_over(iterate, request)
    move = plan.method.advance(iterate, state.method, request)

    now = Situation(iterate, verdict, review, monitor, result, move, state.recovery)
    retry = relocation.relocate(now, request.quorum)

    put_off = move.put_off and move.put_off._replace(waiting=move.put_off.waiting | retry.waiting)
    occupied = occupied if put_off is None else occupied & ~put_off.waiting
    result, latest = trace.record(plan, iterate, state.barrier.mu, state.shown, result, occupied)
    after = state._replace(barrier=barrier, hessian=hessian, latest=latest)
    after = _move_on(plan, after, now._replace(result=result), request, retry)
    return after if put_off is None else _with_waiting_lanes(state, after, put_off)


def _with_waiting_lanes(before: State, after: State, put_off: PutOff) -> State:
    """A lane that was put off stays as it was, but for its next δ_w and how far its search has come."""
    waiting, shift, search = put_off
    before = before._replace(latest=after.latest, result=before.result._replace(history=after.result.history))
    state = lanes.select(waiting, before, after)
    assert before.search is not None and before.inertia_correction.repeat is not None
    shift = jnp.where(shift > 0, shift, before.inertia_correction.repeat * waiting)
    search = lanes.select(search.pending, search, before.search._replace(pending=before.search.pending & waiting))
    return state._replace(inertia_correction=state.inertia_correction._replace(repeat=shift), search=search)


def evaluate_derivatives(plan: Plan, model: Model, state: State) -> tuple[Iterate, Any]:
    """Derivatives and KKT errors at the current point, and the Hessian strategy's updated memory."""
    point, weight = state.point, restoration.objective_weight(plan.needs, state.phase, plan.flat.dtype)
    model = model if state.cones is None else state.cones.for_the_step(model)
    local, curvature, products, memory, fit = plan.hessian.linearise(
        model, point, weight, state.feasible_mode, state.hessian
    )
    local = local if state.cones is None else cones.with_duals(model, state.cones, point, local)
    no_better = (state.monitor.quiet > 0) & (state.result.status == RUNNING)
    recent = RecentProgress(no_better, state.monitor.at_rest)
    optimality = measure(model, point, local, curvature, products, recent)
    optimality = optimality if fit is None else optimality.failed_in(fit.on_plateau)
    limits = state.feasible_mode, None if state.recovery is None else state.recovery.theta_ceiling
    iterate = Iterate(
        plan.needs, model, point, state.phase, *limits, local, curvature, optimality, products, state.cones, fit
    )
    return iterate, memory


def _move_on(plan: Plan, state: State, now: Situation, request: Request, retry: Relocation) -> State:
    """Take the move, or a retry in its place, and let each strategy remember what happened."""
    iterate, move, model = now.iterate, now.move, now.iterate.model
    point = lanes.select(lanes.keep(move.taken), move.point, state.point)
    feasible_mode = state.feasible_mode
    if feasible_mode is not None:
        point, feasible_mode = slacks.enter_feasible_mode(model, point, feasible_mode, slacks.FEASIBLE_MARGIN)
    delta = proximal.next_delta(iterate, state.dual_regularisation, point, request.step)

    point = lanes.select(retry.taken, retry.point, point)
    afresh, first_barrier = retry.resets(Reset.MULTIPLIERS), retry.resets(Reset.BARRIER)
    phase, restoration_memory, mu = iterate.phase, state.restoration, move.mu
    if plan.needs.restoration and restoration_memory is not None:
        phase, restoration_memory, point, mu = restoration.enter_or_leave(
            iterate,
            restoration_memory,
            move,
            point,
            afresh=afresh,
            required=retry.resets(Reset.INTO_RESTORATION),
            heavy=retry.resets(Reset.HEAVY_BARRIER),
        )
    elif restoration_memory is not None:
        point = slacks.tie_multipliers(model, point)
        restoration_memory, missed = restoration.is_missed(iterate, restoration_memory, move)
        retry = retry.with_fault(missed & request.step, Fault.NEEDS_RESTORATION)
    if not plan.needs.escape:
        looks_again = move.taken & (now.monitor.escapes < progress.MAX_SECOND_LOOKS)
        retry = retry.with_fault(move.escaped & ~looks_again, Fault.UNCHECKED_CURVATURE)
        move = move._replace(escaped=move.escaped & looks_again)

    next_cones, point = _move_cones(iterate, move, point, mu)
    new_lagrangian = restoration.objective_weight(plan.needs, phase, mu.dtype) != iterate.local.weight
    monitor = progress.after_move(
        iterate,
        now.monitor,
        move,
        escaped=move.escaped | retry.resets(Reset.SUCCESS),
        afresh=afresh,
        left_minimum=retry.taken & (now.verdict.status == Status.INFEASIBLE),
        new_problem=new_lagrangian,
    )
    taken = TakenStep(point, move.length, move.trials, move.shift)
    failed = switched(Safeguard.SHIFT_AFTER_FAILURE, model, move.failed)
    return state._replace(
        point=point,
        cones=next_cones,
        phase=phase,
        feasible_mode=feasible_mode,
        barrier=state.barrier.after_step(
            jnp.where(first_barrier, FIRST_MU, mu), forget=first_barrier, lock=retry.resets(Reset.INTO_MONOTONE_MODE)
        ),
        restoration=restoration_memory,
        recovery=relocation.remember(now, retry),
        inertia_correction=inertia.remember(
            state.inertia_correction, move.shift, move.taken, failed, iterate.typical_curvature
        ),
        dual_regularisation=jnp.where(afresh, proximal.first_delta(model), delta),
        method=move.memory,
        # A quasi-Newton approximation is not trusted after a failed search.
        hessian=plan.hessian.remember(state.hessian, iterate, taken, new_lagrangian | move.failed | first_barrier),
        monitor=monitor,
        result=_conclude(now._replace(move=move), retry),
        shown=state.shown and trace.with_retry(move.report, retry.row),
    )


def _move_cones(iterate: Iterate, move: Move, point: Point, mu: Array) -> tuple[Cones | None, Point]:
    """A cone's gap, times its weight, is kept from falling far below the products of the other gaps."""
    model, gaps = iterate.model, iterate.local.cone_gaps
    if iterate.cones is None or gaps is None or move.direction is None:
        return None, point
    least = jnp.where(model.box.pair_count > 0, mu, iterate.mu_floor) / lanes.largest(gaps.weight)
    step = cones.ConeStep(iterate.x, move.direction[: model.n], move.length, was_cut=move.trials > 1)
    return cones.after_step(model, iterate.cones, step, point, least)


def _conclude(now: Situation, retry: Relocation) -> Result:
    """Update the status and counts. A lane that escaped a saddle or took a retry runs on, if it has iterations left."""
    result = now.result
    goes_on = now.move.escaped | retry.taken
    stalled = retry.fault != Fault.NONE
    spent = result.iterations >= now.iterate.model.job.max_iter
    cases = [(goes_on & spent, Status.MAX_ITERATIONS), (goes_on, RUNNING), (stalled, Status.STALLED)]
    status = lanes.first_code(cases, now.verdict.status)
    return result._replace(
        status=status,
        iterations=result.iterations + (status == RUNNING),
        evaluations=result.evaluations + now.move.trials + retry.taken,
        fault=jnp.where(stalled, retry.fault, result.fault),
    )


def init(plan: Plan, job: Job, batched_parameters: Any) -> State:
    first = first_point(plan.flat, job, batched_parameters, plan.first_barrier_weight)
    model, point, mu, is_warm, feasible_mode, valid = first
    first_cones = None
    if plan.needs.cones:
        share = jnp.sqrt(mu / FIRST_MU)
        first_cones, point = cones.start(model, point, job.warm and job.warm.cones, is_warm, share)
    x, none = point.v[: model.n], lanes.codes(mu, 0)
    theta = lanes.norm(model.residual(point.v, point.rows))
    correction = inertia.first_correction(mu)
    state = State(
        scales=model.scales,
        box=model.box,
        point=point,
        cones=first_cones,
        phase=lanes.codes(mu, Phase.OPTIMISATION),
        feasible_mode=feasible_mode,
        barrier=Barrier.start(mu, model.box.mean(point.gap * point.z), theta, plan.progress),
        restoration=restoration.Restoration.start(mu, plan.needs.restoration) if plan.flat.row_count else None,
        recovery=relocation.first_memory(plan.needs, x),
        inertia_correction=correction,
        dual_regularisation=proximal.first_delta(model),
        method=plan.method.start(model, point, theta),
        search=None if correction.repeat is None else no_search(point, plan.needs.curved_rows),
        hessian=plan.hessian.start(model, point),
        monitor=progress.Monitor.start(mu, plan.needs),
        result=Result(
            best=best.nothing_yet(model, point),
            status=lanes.first_code([(valid, RUNNING)], lanes.codes(mu, Status.INVALID_BOUNDS)),
            iterations=none,
            evaluations=none + 1,
            fault=none,
            fault_row=none,
            history=trace.blank_history(plan.options, x),
        ),
        shown=trace.no_step(plan, mu),
        latest=trace.nothing_to_show(plan, x),
    )
    if plan.start == "plain":
        return state
    point, computed = affine_point(evaluate_derivatives(plan, model, state)[0], state.dual_regularisation, plan.start)
    mean = model.box.mean(point.gap * point.z)
    improved = state._replace(point=point, barrier=Barrier.start(mean, mean, theta, plan.progress))
    return lanes.select(computed & ~is_warm, improved, state)
