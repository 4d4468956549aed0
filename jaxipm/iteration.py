"""The interior-point method as `init` and `step` on lanes. batch.py drives them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.barrier.globalisation import start_barrier, supervise
from jaxipm.context import Context, Demand, Move
from jaxipm.errors import measure
from jaxipm.kkt import inertia, proximal
from jaxipm.model.job import Job, Result
from jaxipm.model.scaled import Model
from jaxipm.plan import Plan
from jaxipm.report import trace
from jaxipm.start.affine import affine_point
from jaxipm.start.first_point import first_point
from jaxipm.state import Shift, State
from jaxipm.status import RUNNING, Status
from jaxipm.steps import recovery, restoration, slacks
from jaxipm.termination import best, progress
from jaxipm.termination.verdict import conclude, judge, seek_recourse


def step(plan: Plan, job: Job, batched_parameters: Any, state: State, occupied: Array) -> State:
    """One iteration in each running lane. A lane that has ended keeps its result."""
    model = Model(plan.flat, job, batched_parameters, state.scales, state.box)
    context = look_around(plan, model, state)

    verdict, monitor, result = judge(context, plan.hessian.exact)
    context = context.with_state(monitor=monitor, result=trace.record(plan.options, context, result, occupied))

    barrier, new_barrier = supervise(context, plan.adaptive, plan.schedule)
    context = context.with_state(barrier=barrier)

    move = plan.method.advance(context, Demand(verdict.status == RUNNING, verdict.provisional, new_barrier))
    state = _take(context, move)

    elsewhere, recourse, lost = recovery.relocate(context, seek_recourse(context, verdict, move))
    state = state._replace(
        point=lanes.select(recourse.retreat | recourse.leap | recourse.afresh, elsewhere, state.point)
    )
    state = restoration.switch_mode(context, state, move, verdict.stagnant, recourse.restore, recourse.afresh)
    moved = recovery.remember(context, state, recourse, verdict.sound, best.is_feasible(context))

    monitor, result = conclude(context, verdict, move, moved.restoration.active, recourse, lost)
    memory = plan.hessian.remember(model, context.local, context.state, moved)
    return moved._replace(monitor=monitor, result=result, hessian=memory)


def look_around(plan: Plan, model: Model, state: State) -> Context:
    """Derivatives and KKT errors at the current point."""
    weight = (~state.restoration.active).astype(plan.flat.dtype)
    local, curvature, memory = plan.hessian.linearise(model, state, weight)
    errors = measure(model, state.point, local, curvature.diagonal() if plan.hessian.exact else None)
    products = None if plan.hessian.exact else lambda: plan.hessian.products(model, state, local, curvature)
    return Context(model, state._replace(hessian=memory), local, curvature, errors, plan.hessian.backend, products)


def init(plan: Plan, job: Job, batched_parameters: Any) -> State:
    model, point, mu, is_warm, keeping, valid = first_point(plan, job, batched_parameters)
    x, zero, count = point.v[: model.n], jnp.zeros_like(mu), lanes.codes(mu, 0)
    status = lanes.first_code([(valid, RUNNING)], lanes.codes(mu, Status.INVALID_BOUNDS))
    state = State(
        scales=model.scales,
        box=model.box,
        point=point,
        barrier=start_barrier(mu, model.box.mean(point.gap * point.z)),
        restoration=restoration.no_restoration(point),
        recovery=recovery.no_recovery(x),
        shift=Shift(zero, zero),
        dual_regularisation=proximal.first_weight(model),
        method=plan.method.start(model, point, lanes.norm(model.residual(point.v, point.rows))),
        hessian=plan.hessian.start(x),
        keeping=keeping,
        monitor=progress.start_monitor(mu),
        last_step=trace.no_step(plan.options, mu),
        result=Result(
            best.nothing_yet(point, model.n), status, count, count, count, trace.blank_history(plan.options, x)
        ),
    )
    if plan.start == "plain":
        return state
    point, computed = affine_point(look_around(plan, model, state), plan.start)
    mean = model.box.mean(point.gap * point.z)
    improved = state._replace(point=point, barrier=start_barrier(mean, mean))
    return lanes.select(computed & ~is_warm, improved, state)


def _take(context: Context, move: Move) -> State:
    state = context.state
    point, keeping = lanes.select(lanes.once(move.taken), move.point, state.point), state.keeping
    if keeping is not None:
        point, keeping = slacks.start_keeping(context.model, point, keeping, slacks.FEASIBLE_MARGIN)
    return state._replace(
        point=point,
        keeping=keeping,
        barrier=state.barrier._replace(mu=move.mu),
        shift=inertia.remember(state.shift, move.report.shift, move.taken, move.failed, context.typical_curvature),
        dual_regularisation=proximal.next_weight(context, point, move.failed),
        method=move.memory,
        last_step=state.last_step and move.report,
    )
