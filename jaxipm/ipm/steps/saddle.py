"""Leaving a first-order point along a direction of negative curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.newton import Newton
from jaxipm.kkt import curvature_search

HELD_CURVATURE = 1e4
"""An entry of v whose Σ exceeds this is at its limit, and stays there."""
MAX_BACKTRACKS = 8
"""The last trial is then 1e-4 of x, where a gain of curvature·length² is lost in `tol`."""
MAX_PRODUCTS = 20
"""Conclusive up to this many degrees of freedom; beyond, it finds curvature that is not faint."""


class Escape(NamedTuple):
    dv: Array
    curvature: Array
    """dvᵀ(W + Σ)dv."""
    found: Array


def _from_products(newton: Newton, times: Callable[[Array], Array], wanted: Array) -> Array:
    system, point, model = newton.system, newton.iterate.point, newton.iterate.model
    return curvature_search.search(
        solve=lambda b_x: system.factors.solve(b_x, jnp.zeros_like(point.y))[0],
        excess=lambda dx: times(dx) - system.reduced.curvature.times(dx) - system.factors.shift * dx,
        start=jnp.where(model.x_box.free, lanes.probe(point.v[: model.n]), 0),
        most=MAX_PRODUCTS,
        wanted=wanted,
    )


def find_escape(newton: Newton, wanted: Array) -> Escape:
    """Look in the `wanted` lanes. A factorisation of the true Hessian that needed no δ_w rules a saddle out."""
    iterate, factors = newton.iterate, newton.system.factors
    model, point, local = iterate.model, iterate.point, iterate.local
    suspect = wanted & (factors.shift > 0) if iterate.hessian_products is None else wanted

    def search() -> Escape:
        times: Callable[[Array], Array]
        if iterate.hessian_products is None:
            times, dx = iterate.curvature.times, factors.negative_curvature(suspect)
        else:
            times = iterate.hessian_products()
            dx = _from_products(newton, times, suspect)
        dx *= jnp.maximum(lanes.norm_inf(point.v[: model.n]), 1) / (lanes.norm_inf(dx) + model.precision.tiny)
        dv = jnp.concatenate([dx, local.jacobian.rows(slice(model.eq_count, None)).times(dx)])
        dv = jnp.where(model.box.free & (iterate.barrier_curvature < HELD_CURVATURE), dv, 0)
        room, room_behind = (model.box.longest_step(point.gap, way, 1.0) for way in (dv, -dv))
        dv = jnp.where(room >= room_behind, dv, -dv)
        dx, drift = dv[: model.n], lanes.norm(newton.system.row_change(dv))
        curvature = lanes.total(dx * times(dx)) + lanes.total(iterate.barrier_curvature * dv**2)
        curvature += jnp.where(iterate.mode.restoring, drift**2 / local.theta, 0)
        tangent = iterate.mode.restoring | (drift <= 1e-2 * lanes.norm(dv))
        return Escape(dv, curvature, tangent & (curvature < 0))

    return lanes.when_any(suspect, search, Escape(jnp.zeros_like(point.v), jnp.zeros_like(local.theta), suspect))
