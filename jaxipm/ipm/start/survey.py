"""Sampling the derivatives around the start, to choose the units of the variables and the scales of the functions."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes, staging
from jaxipm.ipm.iterate.slacks import kept_rows, rows_hold
from jaxipm.ipm.start.setup import BOUND_PUSH
from jaxipm.model import scaling, units
from jaxipm.model.scaled import FirstDerivatives, Model

PROBE_DISTANCE = 0.3
"""A probe moves this far relative to x: enough to leave a stationary point, but not the domain of most functions."""


class Site(enum.IntEnum):
    """The points sampled, in order. Most problems need only the first. A loop compiles the derivatives once for all."""

    START = 0
    """This is as near to the user's start as the bounds allow, since a push in the wrong unit may go very far."""
    NEARBY = enum.auto()
    """The variables whose units are in doubt are moved a little."""
    AFAR = enum.auto()
    """The variables that seem to have large units are moved further."""
    PUSHED = enum.auto()
    """This is the first iterate, in the units that were found."""
    PROBE = enum.auto()
    """This is away from the first iterate, whose gradient may be small only because a stationary point is near."""
    DONE = enum.auto()


class Sample(NamedTuple):
    x: Array
    objective: Array
    rows: Array
    slopes: FirstDerivatives


class _Survey(NamedTuple):
    site: Array
    first: Sample
    """The sample at the first iterate, once that is known."""
    terms: Array
    """The sizes of the functions at the start."""
    reach: Array
    """The `units.reach` at the last sample."""
    factor: Array
    """The factor that corrects each stated unit."""
    here: Array
    there: Array
    """The sizes of the functions' gradients at the first iterate, and at the probe."""


def survey(model: Model, start: Array, pushed: Array, stays: Array) -> tuple[Model, Sample]:
    """The scaled model, and its first iterate. `start` and `pushed` are in the stated units.

    The iterate is `pushed`, but a variable whose unit changes is pushed anew from `start`, except in the lanes that
    `stays` marks, which begin at an earlier solution.
    """
    evidence = _evidence(model, start, pushed, stays)
    least_push = model.x_box.bounded.take(evidence.least_push)
    nearest = jnp.where(units.is_small(evidence.size) & ~stays, model.x_box.push_inside(start, least_push), pushed)

    @staging.jit  # This lets one trace give both its shapes and its values.
    def sample_at(factor: Array, x: Array) -> Sample:
        rescaled = model.with_units(factor)
        rows = rescaled.rows(x)
        slopes = rescaled.first_derivatives(x, model.scales.objective, jnp.zeros_like(rows))
        return Sample(x, rescaled.objective(x), rows, slopes._replace(lagrangian_gradient=x))

    def next_point(state: _Survey) -> Array:
        rescaled = model.with_units(state.factor)
        stride = jnp.where(
            state.site == Site.AFAR, evidence.grows(state.factor) * state.factor, evidence.stride(state.reach)
        )
        moved = _moved(model, nearest, stride)
        anew = rescaled.x_box.push_inside(start / state.factor, BOUND_PUSH)
        first = jnp.where((state.factor == 1) | stays, pushed / state.factor, anew)
        return lax.select_n(state.site, nearest, moved, moved, first, _probe_point(rescaled, first))

    def take_sample(state: _Survey) -> _Survey:
        site = state.site
        sample = sample_at(jnp.where(site < Site.PUSHED, 1, state.factor), next_point(state))
        gradient, jacobian = sample.slopes.gradient, sample.slopes.jacobian
        terms = units.term_sizes(*sample[:3], gradient, jacobian, is_zero=evidence.size == 0)
        terms = jnp.where(site == Site.START, terms, state.terms)
        reach = units.reach(terms, gradient, jacobian, evidence.least_reach)
        factor = jnp.where(site == Site.NEARBY, evidence.correction(state.reach, reach), state.factor)
        factor = jnp.where(site == Site.AFAR, evidence.confirmed(factor, reach), factor)
        sizes = jnp.concatenate([lanes.norm_inf(gradient)[None], jacobian.row_norms()])
        at_first = (site == Site.START) | (site == Site.PUSHED)
        first, here = lanes.select(at_first, (sample, sizes), (state.first, state.here))
        wanted = [
            (Site.NEARBY, evidence.is_in_doubt(reach)),
            (Site.AFAR, evidence.grows(factor)),
            (Site.PUSHED, (factor != 1) | (nearest != pushed)),
            (Site.PROBE, scaling.needs_second_point(here)),
        ]
        following = [((site < later) & lanes.any_lane(mask), later) for later, mask in wanted]
        return _Survey(lanes.first_code(following, jnp.int32(Site.DONE)), first, terms, reach, factor, here, sizes)

    ones = jnp.ones_like(start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), staging.shapes_of(sample_at, ones, start))
    no_size = jnp.zeros((1 + model.flat.row_count, start.shape[1]), start.dtype)
    state = _Survey(jnp.int32(Site.START), blank, no_size, ones, ones, no_size, no_size)
    state = lax.while_loop(lambda state: state.site < Site.DONE, take_sample, state)
    return _with_scaled_functions(model.with_units(state.factor), state)


def _evidence(model: Model, start: Array, pushed: Array, stays: Array) -> units.Evidence:
    unit, given = model.scales.x_unit, model.job.x_scale
    size = jnp.abs(model.x_box.clip(start))
    # A small entry of an earlier solution is ignored, since it is usually a zero that was never quite reached.
    size = jnp.where(stays & ~units.is_small(jnp.abs(pushed)), jnp.maximum(size, jnp.abs(pushed)), size)
    # In feasible mode the functions may be undefined at any other point.
    size = jnp.where(model.x_box.free & (model.job.kept is None), size, 1)
    return units.Evidence(unit, size, unstated=(unit == 1) & (True if given is None else ~(given > 0)))


def _moved(model: Model, x: Array, stride: Array) -> Array:
    """Move x towards its further bound, and at most half the way to it."""
    box = model.x_box
    below, above = box.bounded.spread(jnp.where(box.paired, box.gaps(x), jnp.inf), jnp.inf)
    length = jnp.minimum(PROBE_DISTANCE * stride, jnp.maximum(below, above) / 2)
    return x + jnp.where(above >= below, length, -length)


def _with_scaled_functions(model: Model, state: _Survey) -> tuple[Model, Sample]:
    x, objective, rows, slopes = state.first
    violation = jnp.concatenate([jnp.zeros_like(objective)[None], model.violation(rows)])
    gaps = jnp.where(model.slack_box.paired, model.slack_box.gaps(rows[model.eq_count :]), jnp.inf)
    margin = jnp.concatenate([jnp.zeros_like(objective)[None], model.on_rows(jnp.min(gaps, 0))])
    factor = scaling.function_scales(state.here, state.there, violation, margin)
    gradient = slopes.gradient * factor[0]
    slopes = FirstDerivatives(gradient, slopes.jacobian.scaled(factor[1:]), gradient)
    return model.with_function_scales(factor), Sample(x, objective * factor[0], rows * factor[1:], slopes)


def _probe_point(model: Model, x: Array) -> Array:
    probe = model.x_box.push_inside(x + PROBE_DISTANCE * lanes.probe(x) * jnp.maximum(jnp.abs(x), 1), BOUND_PUSH)
    if model.job.kept is None:
        return probe
    return jnp.where(rows_hold(model, model.rows(probe), kept_rows(model)), probe, x)
