"""The Hessian as products with vectors, exact or from differences of gradients."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm import lanes
from jaxipm.kkt import low_rank
from jaxipm.local import Curvature, Local, localise
from jaxipm.model.scaled import Model
from jaxipm.state import State
from jaxipm.steps.slacks import kept_rows, rows_hold


@dataclasses.dataclass(frozen=True)
class ProductCurvature:
    times: Callable[[Array], Array]
    size: Array
    """‖W·p‖ / ‖p‖ for one fixed vector p."""
    n: int

    def diagonal(self) -> Array:
        return self.factorable().diagonal()

    def factorable(self) -> low_rank.LowRankCurvature:
        """Restoration factors this, which makes it a Levenberg-Marquardt method."""
        return low_rank.LowRankCurvature.multiple_of_identity(self.size, self.n)


@dataclasses.dataclass(frozen=True)
class Products:
    by_differences: bool
    backend = staticmethod(low_rank.factor)
    exact = False

    def start(self, x: Array) -> None:
        return None

    def linearise(self, model: Model, state: State, weight: Array) -> tuple[Local, ProductCurvature, None]:
        point, free = state.point, model.x_box.free
        x = point.v[: model.n]
        local = localise(model, point, weight, model.first_derivatives(x, weight, point.y))

        if self.by_differences:
            times = differences(model, state, local)
        else:
            times = _masked(free, jax.linearize(lambda x: model.lagrangian_gradient(x, weight, point.y), x)[1])

        # Entries near a limit are left out: their curvature is the barrier's.
        probe = lanes.probe(x) * free
        probe *= jnp.minimum(jnp.min(point.gap[:, : model.n], 0), 1)
        size = lanes.norm(times(probe)) / (lanes.norm(probe) + model.precision.tiny)
        return local, ProductCurvature(times, size + model.precision.root_eps**1.5, model.n), None

    def products(self, model: Model, state: State, local: Local, curvature: Curvature) -> Callable[[Array], Array]:
        return curvature.times

    def remember(self, model: Model, local: Local, before: State, after: State) -> None:
        return None


def differences(model: Model, state: State, local: Local) -> Callable[[Array], Array]:
    """One-sided differences that stay inside the bounds, and in feasible mode inside the kept rows."""
    n, gap, keeping = model.n, state.point.gap, state.keeping
    x = state.point.v[:n]
    gradient = functools.partial(model.lagrangian_gradient, weight=local.weight, y=state.point.y)
    here = gradient(x)
    kept = jnp.zeros_like(model.slack_box.free) if keeping is None else kept_rows(model) & keeping

    def product(vector: Array) -> Array:
        length = model.precision.root_eps * (1 + lanes.norm_inf(x)) / (lanes.norm_inf(vector) + model.precision.tiny)
        on_rows = jnp.zeros_like(gap[0, n:])
        if keeping is not None:
            on_rows = jnp.where(kept, local.jacobian.rows(slice(model.eq_count, None)).times(vector), 0)
        dv = length * jnp.concatenate([vector, on_rows])
        ahead, behind = (model.box.longest_step(gap, way, 0.5) for way in (dv, -dv))
        length *= jnp.where(ahead >= behind, ahead, -behind)
        there = jnp.clip(x + length * vector, *model.x_box.limits)
        if keeping is not None:
            there = jnp.where(rows_hold(model, model.rows(there), kept), there, x)
        return (gradient(there) - here) / length

    return _masked(model.x_box.free, product)


def _masked(free: Array, product: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def times(vector: Array) -> Array:
        result = jnp.where(free, product(jnp.where(free, vector, 0)), 0)
        return jnp.where(lanes.all_finite(result), result, 0)

    return times
