"""The first iterate, from the user's start or from an earlier solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.model.job import Job
from jaxipm.model.scaled import Model
from jaxipm.plan import Plan
from jaxipm.start import cold, setup
from jaxipm.state import Point
from jaxipm.steps import slacks


class FirstPoint(NamedTuple):
    model: Model
    point: Point
    mu: Array
    keeping: Array | None
    valid_limits: Array


def first_point(plan: Plan, job: Job, batched_parameters: Any) -> FirstPoint:
    model, valid = setup.unscaled_model(plan.flat, job, batched_parameters)
    forward = plan.hessian.exact and plan.flat.row_count > model.n
    x = setup.push_inside(model, job.x0 / model.scales.x_unit, setup.BOUND_PUSH)
    model, slopes = setup.scaled_model(model, x, forward)
    point = cold.cold_point(model, x, model.objective(x), model.rows(x), slopes)
    mu = jnp.full_like(job.tol, cold.FIRST_MU)
    keeping = None
    if job.kept is not None:
        # The objective may be undefined outside the rows, so a start inside them needs no margin.
        point, keeping = slacks.start_keeping(model, point, lanes.flags(mu, False), margin=0.0)
    return FirstPoint(model, point, mu, keeping, valid)
