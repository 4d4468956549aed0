"""The interior-point method as `init` and `step` on lanes. The scheduler in batch.py drives them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm import lanes, termination
from jaxipm.barrier.globalisation import start_barrier, supervise
from jaxipm.bundle import Bundle
from jaxipm.context import Context, Demand, Move
from jaxipm.errors import measure
from jaxipm.model.job import Answer, Best, Duals, Job, Result
from jaxipm.model.scaled import Model
from jaxipm.plan import Plan
from jaxipm.report import trace
from jaxipm.start.affine import affine_point
from jaxipm.start.first_point import first_point
from jaxipm.state import Shift, State
from jaxipm.status import RUNNING, Status, StepKind
from jaxipm.steps import restoration, slacks


def step(plan: Plan, job: Job, batched_parameters: Any, state: State, occupied: Array) -> State:
    """One iteration in each running lane. A lane that has ended keeps its result."""
    model = Model(plan.flat, job, batched_parameters, state.scales, state.box)
    context = look_around(plan, model, state)

    verdict, monitor, result = termination.judge(context, plan.hessian.exact)
    result = trace.record(plan.options, context, result, occupied)
    context = _with_state(context, monitor=monitor, result=result)

    barrier, new_barrier = supervise(context, plan.adaptive, plan.schedule)
    context = _with_state(context, barrier=barrier)

    move = plan.method.advance(context, Demand(verdict.status == RUNNING, verdict.provisional, new_barrier))
    moved = restoration.switch_mode(context, _take(context, move), move, verdict.stagnant)

    monitor, result = termination.conclude(
        context, verdict, move, moved.restoration.active != context.restoring
    )
    memory = plan.hessian.remember(model, context.local, context.state, moved)
    return moved._replace(monitor=monitor, result=result, hessian=memory)


def look_around(plan: Plan, model: Model, state: State) -> Context:
    """Derivatives and KKT errors at the current point."""
    weight = (~state.restoration.active).astype(plan.flat.dtype)
    local, curvature, memory = plan.hessian.linearise(model, state, weight)
    errors = measure(model, state.point, local, curvature.diagonal() if plan.hessian.exact else None)
    return Context(model, state._replace(hessian=memory), local, curvature, errors, plan.hessian.backend)


def init(plan: Plan, job: Job, batched_parameters: Any) -> State:
    model, point, mu, is_warm, keeping, valid = first_point(plan, job, batched_parameters)
    zero, x = jnp.zeros_like(mu), point.v[: model.n]
    status = jnp.where(valid, lanes.codes(mu, RUNNING), int(Status.INVALID_BOUNDS))
    answer, count = Answer(x, zero, point.rows, Duals(point.y, x, x)), lanes.codes(mu, 0)
    best = Bundle.of(Best(answer, jnp.stack([zero] * 3), point.v), zero.dtype)
    history = trace.blank_history(plan.options, x)
    state = State(
        scales=model.scales,
        box=model.box,
        point=point,
        barrier=start_barrier(mu, model.box.mean(point.gap * point.z)),
        restoration=restoration.no_restoration(mu),
        shift=Shift(zero, zero),
        method=plan.method.start(model, point, lanes.norm(model.residual(point.v, point.rows))),
        hessian=plan.hessian.start(x),
        keeping=keeping,
        monitor=termination.start_monitor(mu),
        last_step=trace.no_step(plan.options, mu),
        result=Result(jax.tree.map(jnp.zeros_like, best), status, count, count, count, history),
    )
    if plan.start == "plain":
        return state
    point, computed = affine_point(look_around(plan, model, state), plan.start)
    mean = model.box.mean(point.gap * point.z)
    return lanes.select(
        computed & ~is_warm, state._replace(point=point, barrier=start_barrier(mean, mean)), state
    )


def _with_state(context: Context, **changes: Any) -> Context:
    return dataclasses.replace(context, state=context.state._replace(**changes))


def _take(context: Context, move: Move) -> State:
    state, used = context.state, move.report.shift
    point, keeping = lanes.select(lanes.once(move.taken), move.point, state.point), state.keeping
    if keeping is not None:
        point, keeping = slacks.start_keeping(context.model, point, keeping, slacks.FEASIBLE_MARGIN)
    # After a failed search, a larger δ_w turns the next direction towards steepest descent.
    floor = jnp.where(move.failed, jnp.maximum(1e3 * used, 1e-2 * context.typical_curvature), 0)
    last = jnp.where((used > 0) & (move.report.kind != StepKind.REJECTED), used, state.shift.last)
    return state._replace(
        point=point,
        keeping=keeping,
        barrier=state.barrier._replace(mu=move.mu),
        shift=Shift(last, floor),
        method=move.memory,
        last_step=state.last_step and move.report,
    )
