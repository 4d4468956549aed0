"""The primal-dual system over v = (x, s) and the rows, on any back end:

    (W + Σ + δ_w)·dv − Eᵀ·dy = b_v
    E·dv + δ·dy = b_rows

with E = [J, −I] and the dual regularisation δ.
This module eliminates the slacks and refines; a back end factors what is left.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.backends.selection import backend
from jaxipm.kkt import backends
from jaxipm.kkt.interface import Factors, InertiaCorrection, Reduced
from jaxipm.linalg.operators import Curvature, Operator
from jaxipm.model.scaled import Model

MAX_REFINEMENTS = 3
"""One refinement is enough for 99% of CUTEst's systems. One that three do not mend needs `Factors.rescue`."""
TOLERANCE_POWER = 0.25
"""Refinement stops when a relative correction is below eps to this power. The error left is then about its square."""
CONVERGING = 0.4
"""Refinement also stops when a correction is more than this fraction of the last one, since it gains too little."""
CLEARLY_BETTER = 0.3
"""The rescue solve replaces the refined solution only if it cuts the rows' residual below this fraction."""
CONSISTENT = 1e-3
"""The linearised rows count as inconsistent if their residual is more than this fraction of the right-hand side."""


class Direction(NamedTuple):
    dv: Array
    dy: Array


class _Refinement(NamedTuple):
    dx: Array
    dy: Array
    change: Array
    """The last correction's size, relative to the solution."""
    pending: Array
    rounds: Array


class Solving(NamedTuple):
    """An accurate solve that is under way."""

    b_v: Array
    b_rows: Array
    b_x: Array
    b_reduced: Array
    """The rows' right-hand side after the slacks are eliminated."""
    wanted: Array
    refinement: _Refinement


@dataclasses.dataclass(frozen=True)
class System:
    model: Model
    reduced: Reduced
    factors: Factors
    slack_inverse: Array
    """Σ⁻¹ for the slacks."""
    dual_regularisation: Array

    def solve(self, b_v: Array, b_rows: Array) -> Direction:
        """An unrefined solution. The right-hand sides may have one leading axis."""
        return self._expand(*self.factors.solve(*self._reduce(b_v, b_rows)), b_v, b_rows)

    def solve_accurately(self, b_v: Array, b_rows: Array, wanted: Array) -> tuple[Direction, Array]:
        """A refined solution in the `wanted` lanes, and whether the linearised rows could be met."""
        return self.finish(self.begin(b_v, b_rows, wanted))

    def begin(self, b_v: Array, b_rows: Array, wanted: Array, guess: Direction | None = None) -> Solving:
        """Start an accurate solve. The back end may choose to make its first corrections unconditionally."""
        b_x, b_reduced = self._reduce(b_v, b_rows)
        if guess is None:
            dx, dy = jnp.zeros_like(b_x), jnp.zeros_like(b_rows)
        else:
            dx, dy = guess.dv[: self.model.n], guess.dy
        refinement = _Refinement(dx, dy, jnp.full_like(dx[0], jnp.inf), wanted, jnp.int32(-(guess is None)))
        rounds = backend().tuning.unconditional_refinements
        # With no guess, the first correction is the solve itself.
        for _ in range(rounds + (guess is None) if rounds else 0):
            refinement = self._correct(b_x, b_reduced, refinement)
        return Solving(b_v, b_rows, b_x, b_reduced, wanted, refinement)

    def so_far(self, solving: Solving) -> tuple[Direction, Array]:
        """The direction, and the lanes in which `finish` has more to do."""
        dx, dy, change, *_ = solving.refinement
        return self._expand(dx, dy, solving.b_v, solving.b_rows), solving.wanted & ~(change <= self._tolerance)

    def finish(self, solving: Solving, rescue: bool = True) -> tuple[Direction, Array]:
        """With `rescue`, the lanes that refinement leaves inaccurate try `Factors.rescue` too."""
        b_v, b_rows, b_x, b_reduced, wanted, refinement = solving
        correct = functools.partial(self._correct, b_x, b_reduced)
        if made := backend().tuning.unconditional_refinements:
            # Asking whether any lane needs the remaining rounds would cost as much as making them.
            refinement = lax.fori_loop(made, MAX_REFINEMENTS, lambda _, last: correct(last), refinement)
        else:
            refinement = lax.while_loop(
                lambda last: lanes.any_lane(last.pending) & (last.rounds < MAX_REFINEMENTS), correct, refinement
            )
        dx, dy, change, *_ = refinement
        if b_rows.shape[0] == 0:
            return self._expand(dx, dy, b_v, b_rows), lanes.flags(dx, True)

        def row_error(dx: Array, dy: Array) -> Array:
            return lanes.norm_inf(self._row_residual(b_reduced, dx, dy) / (1 + self.reduced.dual_diagonal))

        def judged() -> tuple[Array, Array, Array]:
            noise = self.model.precision.noise * (1 + lanes.norm_inf(dx))
            close = row_error(dx, dy) <= CONSISTENT * lanes.norm_inf(b_rows) + noise
            if not rescue:
                return dx, dy, close
            rescued = self.factors.rescue(unconverged, b_x, b_reduced)
            better = row_error(*rescued) < CLEARLY_BETTER * row_error(dx, dy)
            return *lanes.select(better, rescued, (dx, dy)), better | close

        unconverged = wanted & ~(change <= self._tolerance)
        best_dx, best_dy, consistent = lanes.when_any(unconverged, judged, (dx, dy, ~unconverged))
        return self._expand(best_dx, best_dy, b_v, b_rows), consistent

    def row_change(self, dv: Array) -> Array:
        """E·dv: the linearised change of the residual."""
        return self.reduced.jacobian.times(dv[: self.model.n]) - self.model.on_rows(dv[self.model.n :])

    @property
    def _tolerance(self) -> float:
        return self.model.precision.eps**TOLERANCE_POWER

    def _correct(self, b_x: Array, b_rows: Array, last: _Refinement) -> _Refinement:
        reduced = self.reduced
        product = reduced.curvature.times(last.dx) + (reduced.diagonal + self.factors.shift) * last.dx
        ex = b_x - product + reduced.jacobian.transposed_times(last.dy)
        ex, ey = self.factors.solve(ex, self._row_residual(b_rows, last.dx, last.dy))
        dx, dy = lanes.select(last.pending, (last.dx + ex, last.dy + ey), (last.dx, last.dy))
        size = jnp.maximum(lanes.norm_inf(dx), lanes.norm_inf(dy)) + self.model.precision.tiny
        change = jnp.maximum(lanes.norm_inf(ex), lanes.norm_inf(ey)) / size
        pending = last.pending & (change > self._tolerance) & (change < CONVERGING * last.change)
        return _Refinement(dx, dy, jnp.where(last.pending, change, last.change), pending, last.rounds + 1)

    def _row_residual(self, b_rows: Array, dx: Array, dy: Array) -> Array:
        return b_rows - self.reduced.jacobian.times(dx) - self.reduced.dual_diagonal * dy

    def _reduce(self, b_v: Array, b_rows: Array) -> tuple[Array, Array]:
        n = self.model.n
        b_v = jnp.where(self.model.box.free, b_v, 0)
        return b_v[..., :n, :], b_rows + self.model.on_rows(self.slack_inverse * b_v[..., n:, :])

    def _expand(self, dx: Array, dy: Array, b_v: Array, b_rows: Array) -> Direction:
        n, first = self.model.n, self.model.eq_count
        dy_ineq = dy[..., first:, :]
        # Two equations give ds. The first keeps the relative accuracy that a nearly active row needs.
        from_stationarity = self.slack_inverse * (b_v[..., n:, :] - dy_ineq)
        from_row = self.reduced.jacobian.rows(slice(first, None)).times(dx) + self.dual_regularisation * dy_ineq
        ds = jnp.where(self.slack_inverse < 1, from_stationarity, from_row - b_rows[..., first:, :])
        return Direction(jnp.where(self.model.box.free, lanes.joined(dx, ds), 0), dy)


def factor_system(
    model: Model,
    curvature: Curvature,
    jacobian: Operator,
    barrier_curvature: Array,
    *,
    typical: Array,
    dual_regularisation: Array | None = None,
    correction: InertiaCorrection | None = None,
    correct: Array | None = None,
) -> System:
    """Factor the system, correcting the inertia in the lanes of `correct`."""
    zero = jnp.zeros_like(typical)
    dual_regularisation = zero if dual_regularisation is None else dual_regularisation
    slack_curvature = jnp.maximum(barrier_curvature[model.n :], model.precision.tiny)
    slack_inverse = jnp.where(model.slack_box.free, 1 / slack_curvature, 0)
    diagonal = jnp.where(model.x_box.free, barrier_curvature[: model.n], 1)
    reduced = Reduced(curvature, diagonal, jacobian, model.on_rows(slack_inverse) + dual_regularisation, typical)
    correct = lanes.flags(zero, False) if correct is None else correct
    factors = backends.factor(reduced, correction or InertiaCorrection(zero, zero), correct)
    return System(model, reduced, factors, slack_inverse, dual_regularisation)
