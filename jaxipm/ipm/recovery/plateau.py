"""Finding the edge of a plateau, on which a violated row is flat and so shows no way towards its limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.recovery.retry import Destination
from jaxipm.status import Fault

FLAT_SHARE = 1e-3
"""A row is flat if moving x by its own size would, to first order, remove less than this share of its violation."""
EDGE = 1e-2, 0.5
"""A point is at the edge if the flat rows have changed by a share of their violation in this range. A larger change
means that the point is on another plateau."""
FIRST_DISTANCE, NEAR = 1e-2, 1e4
"""Short strides cover this range of distances, relative to x, in about sixty evaluations."""
NEAR_GROWTH, FAR_GROWTH = 1.25, 10.0
"""Strides grow slowly up to `NEAR`, since a bump such as exp(−x²) shows only within a few widths of its centre."""
FURTHEST = 1e8
"""A ray ends at this distance relative to x. Beyond it, x itself is lost in the rounding of the stride."""
BISECTION_WIDTH = 1e-6
"""Bisection stops when its interval is this share of the distance. A sharper edge cannot be found."""


class _Edge(NamedTuple):
    x: Array
    found: Array
    """Whether the flat rows are less violated at x."""
    featureless: Array
    """Whether they were the same at every point tried."""


class _PlateauWalk(NamedTuple):
    edge: _Edge
    score: Array
    ray: Array
    unchanged: Array
    """The longest distance along this ray at which the rows had not changed."""
    changed: Array
    """The shortest distance at which they had changed."""


def find_edge(iterate: Iterate, first_x: Array, wanted: Array) -> Destination:
    """Look for the plateau's edge in the `wanted` lanes.

    If every violated row depends on x and yet never changed, the point is no proven minimum, and a fault is reported.
    """
    model, no = iterate.model, lanes.flags(wanted, False)
    nothing = Destination(iterate.x, found=no, fault=lanes.codes(no, Fault.NONE))
    if model.flat.row_count == 0:
        return nothing
    violation = model.violation(iterate.point.rows)
    reach = iterate.local.jacobian.absolute().times(jnp.maximum(jnp.abs(iterate.x), 1))
    violated = violation > iterate.model.acceptable_tol
    flat = violated & (reach <= FLAT_SHARE * violation)
    wanted &= jnp.any(flat, 0)

    def search() -> Destination:
        edge = _walk(iterate, flat, first_x, wanted)
        lost = edge.featureless & jnp.all(~violated | (flat & model.varying_rows(iterate.x)), 0)
        return Destination(edge.x, edge.found, lanes.first_code([(lost, Fault.FLAT_ROW)], nothing.fault))

    return lanes.when_any(wanted, search, nothing)


def _walk(iterate: Iterate, flat: Array, first_x: Array, wanted: Array) -> _Edge:
    """Walk along a few rays until the `flat` rows change, and bisect for the place where they begin to."""
    model, point = iterate.model, iterate.point
    x, limits = point.v[: model.n], model.x_box
    size = jnp.maximum(jnp.abs(x), 1)
    descent = -iterate.local.jacobian.transposed_times(jnp.where(flat, iterate.local.residual, 0))
    descent = jnp.nan_to_num(descent / lanes.norm_inf(descent)) * lanes.largest(size)
    probe = lanes.probe(x) * size
    # The first two rays are points to approach, and the others are directions.
    rays = jnp.stack([first_x, jnp.zeros_like(x), descent, size, -size, probe, -probe])
    violation = lanes.norm(jnp.where(flat, model.violation(point.rows), 0))

    def stride(walk: _PlateauWalk) -> _PlateauWalk:
        ray = jnp.take_along_axis(rays, jnp.minimum(walk.ray, len(rays) - 1)[None, None], 0)[0]
        growth = jnp.where(walk.unchanged < NEAR, NEAR_GROWTH, FAR_GROWTH).astype(x.dtype)
        distance = jnp.where(walk.changed < jnp.inf, jnp.sqrt(walk.unchanged * walk.changed), growth * walk.unchanged)
        there = jnp.where(walk.ray < 2, ray + (x - ray) / (1 + distance), x + distance * ray)
        there = limits.push_inside(there, model.precision.root_eps)
        rows = model.rows(jnp.where(walk.ray < len(rays), there, x))
        change = lanes.norm(jnp.where(flat, rows - point.rows, 0)) / violation
        gain = 1 - lanes.norm(jnp.where(flat, model.violation(rows), 0)) / violation
        score = jnp.where(change <= EDGE[1], gain, jnp.minimum(gain, EDGE[0] ** 2))
        active = walk.ray < len(rays)
        better = active & (score > walk.score) & lanes.all_finite(rows)
        featureless = walk.edge.featureless & ~(active & (change > model.precision.eps))
        edge = _Edge(jnp.where(better, there, walk.edge.x), walk.edge.found | better, featureless)

        unchanged, changed = lanes.select(change < EDGE[0], (distance, walk.changed), (walk.unchanged, distance))
        at_edge = (change >= EDGE[0]) & (change <= EDGE[1])
        furthest = jnp.where(walk.ray < 2, model.precision.huge, FURTHEST)
        narrowest = 1 + max(BISECTION_WIDTH, model.precision.noise)
        ends = at_edge | (unchanged > furthest) | (changed <= narrowest * unchanged)
        ray = jnp.where(at_edge & better, len(rays), walk.ray + (ends & active))
        bracket = lanes.select(ends, (first.unchanged, first.changed), (unchanged, changed))
        return _PlateauWalk(edge, jnp.where(better, score, walk.score), ray, *bracket)

    ones = jnp.ones_like(violation)
    first = _PlateauWalk(
        _Edge(x, found=lanes.flags(x, False), featureless=wanted),
        score=model.precision.root_eps * ones,
        ray=jnp.where(wanted, 0, lanes.codes(x, len(rays))),
        unchanged=FIRST_DISTANCE * ones,
        changed=jnp.inf * ones,
    )
    return lax.while_loop(lambda walk: lanes.any_lane(walk.ray < len(rays)), stride, first).edge
