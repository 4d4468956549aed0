"""The first iterate, from the user's start or from an earlier solution."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate import cones, slacks
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.start import cold, setup, warm
from jaxipm.ipm.start.survey import survey
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job, WarmPoint
from jaxipm.model.scaled import FirstDerivatives, Model


class FirstPoint(NamedTuple):
    model: Model
    point: Point
    mu: Array
    is_warm: Array
    feasible_mode: Array | None
    valid_limits: Array


def first_point(flat: FlatProblem, job: Job, batched_parameters: Any, barrier_weight: float = 1) -> FirstPoint:
    """`barrier_weight` scales a cold start's μ and the multipliers of its limits."""
    model, valid = setup.unscaled_model(flat, job, batched_parameters)
    start, given = job.x0 / model.scales.x_unit, job.warm
    x = setup.push_inside(model, start, setup.BOUND_PUSH)
    mu = jnp.full_like(job.tol, barrier_weight * cold.FIRST_MU)
    usable = is_warm = lanes.flags(x, False)
    if given is not None:
        # Cold batches share this program, and skip its warm parts.
        x, usable = lanes.when_any(given.usable, lambda: warm.choose_x(model, given, x), (x, is_warm))
        if given.cones is not None:
            model = cones.tilted(model, x, given.cones, usable)
    model, (x, objective, rows, slopes) = survey(model, start, x, stays=usable)
    values = x, objective, rows
    if job.first_mu is not None:
        mu = job.first_mu * model.scales.objective
    if given is not None:
        blank = cold.fresh_point(model, *values)
        resume = functools.partial(_resume, model, given, x, mu, usable, slopes)
        values, resumed, mu, is_warm = lanes.when_any(usable, resume, (values, blank, mu, is_warm))
    point = cold.with_eq_multipliers(model, cold.fresh_point(model, *values, barrier_weight), slopes)
    if job.first_mu is not None:
        # An adaptive rule starts from the mean of gap·z, so the pairs must be centred on the μ that was asked for.
        point = slacks.tie_multipliers(model, point._replace(z=model.box.on_pairs(mu / point.gap)))
    point = point if given is None else lanes.select(is_warm, resumed, point)
    feasible_mode = None
    if job.kept is not None:
        # The objective may be undefined outside the rows, so a start inside them needs no margin.
        point, feasible_mode = slacks.enter_feasible_mode(model, point, lanes.flags(mu, False), margin=0.0)
    return FirstPoint(model, point, mu, is_warm, feasible_mode, valid)


def _resume(
    model: Model, given: WarmPoint, x: Array, mu: Array, usable: Array, slopes: FirstDerivatives
) -> tuple[Any, Point, Array, Array]:
    y, z, error = warm.assess(model, given, x, slopes)
    # Multipliers that are far off do more harm than good: then only x is kept.
    is_warm = usable & (error <= warm.LARGEST_ERROR)
    if model.job.first_mu is None:
        mu = jnp.where(is_warm, warm.first_mu(model, error), mu)
    x = jnp.where(is_warm, warm.warm_x(model, x, z, mu), setup.push_inside(model, x, setup.BOUND_PUSH))
    values = x, model.objective(x), model.rows(x)
    return values, slacks.tie_multipliers(model, warm.warm_point(model, *values, y, z, mu)), mu, is_warm
