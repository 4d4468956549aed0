"""Leaving a first-order point along a direction of negative curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.kkt import curvature_search
from jaxipm.kkt.newton import Newton

HELD_STIFFNESS = 1e4
"""An entry of v whose Σ exceeds this is at its limit, and stays there."""
MAX_BACKTRACKS = 8
MAX_PRODUCTS = 20
"""Conclusive up to this many degrees of freedom; beyond, it finds curvature that is not faint."""


class Escape(NamedTuple):
    dv: Array
    curvature: Array
    """dvᵀ(W + Σ)dv."""
    found: Array


def _from_products(newton: Newton, times: Callable[[Array], Array], wanted: Array) -> Array:
    system, point, model = newton.system, newton.context.point, newton.context.model
    return curvature_search.search(
        solve=lambda b_x: system.factors.solve(b_x, jnp.zeros_like(point.y))[0],
        excess=lambda dx: times(dx) - system.reduced.curvature.times(dx) - system.factors.shift * dx,
        start=jnp.where(model.x_box.free, lanes.probe(point.v[: model.n]), 0),
        most=MAX_PRODUCTS,
        wanted=wanted,
    )


def find_escape(newton: Newton, wanted: Array) -> Escape:
    """Look in the `wanted` lanes. A factorisation of the true Hessian that needed no δ_w rules a saddle out."""
    context, factors = newton.context, newton.system.factors
    model, point, local = context.model, context.point, context.local
    suspect = wanted & (factors.shift > 0) if context.hessian_products is None else wanted

    def search() -> Escape:
        times: Callable[[Array], Array]
        if context.hessian_products is None:
            times, dx = context.curvature.times, factors.negative_curvature(suspect)
        else:
            times = context.hessian_products()
            dx = _from_products(newton, times, suspect)
        dx *= jnp.maximum(lanes.norm_inf(point.v[: model.n]), 1) / (lanes.norm_inf(dx) + model.precision.tiny)
        dv = jnp.concatenate([dx, local.jacobian.rows(slice(model.eq_count, None)).times(dx)])
        dv = jnp.where(model.box.free & (context.sigma < HELD_STIFFNESS), dv, 0)
        room, room_behind = (model.box.longest_step(point.gap, way, 1.0) for way in (dv, -dv))
        dv = jnp.where(room >= room_behind, dv, -dv)
        dx, drift = dv[: model.n], lanes.norm(newton.system.row_change(dv))
        curvature = lanes.total(dx * times(dx)) + lanes.total(context.sigma * dv**2)
        curvature += jnp.where(context.restoring, drift**2 / local.theta, 0)
        tangent = context.restoring | (drift <= 1e-2 * lanes.norm(dv))
        return Escape(dv, curvature, tangent & (curvature < 0))

    return lanes.when_any(suspect, search, Escape(jnp.zeros_like(point.v), jnp.zeros_like(local.theta), suspect))
