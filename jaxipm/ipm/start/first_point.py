"""The first iterate, from the user's start or from an earlier solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate import slacks
from jaxipm.ipm.iterate.point import Point
from jaxipm.ipm.start import cold, setup, warm
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Job
from jaxipm.model.scaled import Model


class FirstPoint(NamedTuple):
    model: Model
    point: Point
    mu: Array
    is_warm: Array
    keeping: Array | None
    valid_limits: Array


def first_point(flat: FlatProblem, job: Job, batched_parameters: Any) -> FirstPoint:
    model, valid = setup.unscaled_model(flat, job, batched_parameters)
    x = setup.push_inside(model, job.x0 / model.scales.x_unit, setup.BOUND_PUSH)
    mu, is_warm = jnp.full_like(job.tol, cold.FIRST_MU), lanes.flags(x, False)
    if job.warm is None:
        rows = model.rows(x)
        model, slopes = setup.scaled_model(model, x, rows)
        point = cold.cold_point(model, x, model.objective(x), model.scales.rows * rows, slopes)
    else:
        x, usable = warm.choose_x(model, job.warm, x)
        model, slopes = setup.scaled_model(model, x, model.rows(x))
        y, z, error = warm.assess(model, job.warm, x, slopes)
        # Multipliers that are far off do more harm than good: then only x is kept.
        is_warm = usable & (error <= warm.LARGEST_ERROR)
        mu = jnp.where(is_warm, warm.first_mu(model, error), mu)
        x = jnp.where(is_warm, warm.warm_x(model, x, z, mu), setup.push_inside(model, x, setup.BOUND_PUSH))
        values = x, model.objective(x), model.rows(x)
        resumed = slacks.tie_multipliers(model, warm.warm_point(model, *values, y, z, mu))
        point = lanes.select(is_warm, resumed, cold.cold_point(model, *values, slopes))
    keeping = None
    if job.kept is not None:
        # The objective may be undefined outside the rows, so a start inside them needs no margin.
        point, keeping = slacks.start_keeping(model, point, lanes.flags(mu, False), margin=0.0)
    return FirstPoint(model, point, mu, is_warm, keeping, valid)
