"""Families of small problems, each stated once for JAX and for CasADi.

A family's functions take `xp`, a module with sin and cos, and build their values from plain arithmetic,
slices and the helpers of `Algebra`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxipm


class Algebra(NamedTuple):
    sin: Callable
    cos: Callable
    exp: Callable
    log: Callable
    sum: Callable
    cumsum: Callable
    join: Callable


JAX = Algebra(jnp.sin, jnp.cos, jnp.exp, jnp.log, jnp.sum, jnp.cumsum, lambda *parts: jnp.hstack(parts))


class Family(NamedTuple):
    objective: Callable
    eq: Callable
    ineq: Callable
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    draw: Callable[[np.random.Generator, int], np.ndarray]
    size: int = 4096

    def parameters(self, size: int | None = None, seed: int = 0) -> np.ndarray:
        return self.draw(np.random.default_rng(seed), self.size if size is None else size)

    def problem(self) -> jaxipm.Problem:
        functions = (lambda x, p, f=f: f(JAX, x, p) for f in (self.objective, self.eq, self.ineq))
        return jaxipm.Problem(*functions, bounds=(self.lower, self.upper))


def uniform(*ranges: tuple[float, float]) -> Callable:
    low, high = np.array(ranges).T
    return lambda rng, size: rng.uniform(low, high, (size, len(ranges)))


def _no_rows(xp: Algebra, x: Any, p: Any) -> Any:
    return x[:0]


hs71 = Family(
    objective=lambda xp, x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda xp, x, p: xp.sum(x**2) - p[0],
    ineq=lambda xp, x, p: x[0] * x[1] * x[2] * x[3] - p[1],
    lower=np.ones(4),
    upper=np.full(4, 5.0),
    x0=np.array([1.0, 5.0, 5.0, 1.0]),
    draw=uniform((35, 45), (20, 30)),
)

LINKS = 7


def _link_ends(xp: Algebra, q: Any) -> tuple[Any, Any]:
    angles = xp.cumsum(q)
    return xp.cumsum(xp.cos(angles)) / LINKS, xp.cumsum(xp.sin(angles)) / LINKS


def _tip_error(xp: Algebra, q: Any, p: Any) -> Any:
    x, y = _link_ends(xp, q)
    return xp.join(x[-1] - p[0] * xp.cos(p[1]), y[-1] - p[0] * xp.sin(p[1]))


def _arm_clearance(xp: Algebra, q: Any, p: Any) -> Any:
    x, y = _link_ends(xp, q)
    return (x - 0.45) ** 2 + (y + 0.05) ** 2 - 0.15**2


arm = Family(
    objective=lambda xp, q, p: xp.sum(q**2),
    eq=_tip_error,
    ineq=_arm_clearance,
    lower=-np.ones(LINKS),
    upper=np.ones(LINKS),
    x0=np.full(LINKS, 0.2),
    draw=uniform((0.6, 0.9), (0.3, 1.5)),
)

ASSETS = 20
VOLATILITY = np.linspace(0.1, 0.3, ASSETS)
COVARIANCE = np.outer(VOLATILITY, VOLATILITY) * 0.6 ** np.abs(np.subtract.outer(range(ASSETS), range(ASSETS)))


def _draw_market(rng: np.random.Generator, size: int) -> np.ndarray:
    returns = 0.4 * VOLATILITY + 0.03 * rng.standard_normal((size, ASSETS))
    return np.column_stack([returns, rng.uniform(0.09, 0.13, size)])


portfolio = Family(
    objective=lambda xp, x, p: -xp.sum(p[:ASSETS] * x) + 0.1 * xp.sum(x**1.5),
    eq=lambda xp, x, p: xp.sum(x) - 1,
    ineq=lambda xp, x, p: p[ASSETS] ** 2 - x.T @ COVARIANCE @ x,
    lower=np.zeros(ASSETS),
    upper=np.full(ASSETS, 0.25),
    x0=np.full(ASSETS, 1 / ASSETS),
    draw=_draw_market,
)

STEPS, DT = 10, 0.2


def _stages(w: Any) -> list[Any]:
    """v, ω, X, Y and θ over the steps."""
    return [w[i::5] for i in range(5)]


def _effort(xp: Algebra, w: Any, p: Any) -> Any:
    v, omega, x, y, _ = _stages(w)
    return DT * xp.sum((x - 2) ** 2 + y**2 + 0.1 * (v**2 + omega**2))


def _dynamics(xp: Algebra, w: Any, p: Any) -> Any:
    v, omega, *after = _stages(w)
    before = [xp.join(p[i], state[:-1]) for i, state in enumerate(after)]
    rates = v * xp.cos(before[2]), v * xp.sin(before[2]), omega
    return xp.join(*(new - old - DT * rate for new, old, rate in zip(after, before, rates)))


unicycle = Family(
    objective=_effort,
    eq=_dynamics,
    ineq=lambda xp, w, p: (w[2::5] - 1) ** 2 + w[3::5] ** 2 - 0.09,
    lower=-np.tile([1.5, 2, np.inf, np.inf, np.inf], STEPS),
    upper=np.tile([1.5, 2, np.inf, np.inf, np.inf], STEPS),
    x0=np.zeros(5 * STEPS),
    draw=uniform((-0.3, 0.3), (0.05, 0.5), (-0.5, 0.5)),
    size=1024,
)

SPECIES = np.array([[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]])
FREE_ENERGY = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
"""Hydrogen, nitrogen and oxygen in ten species, from Hock and Schittkowski's problem 112."""

equilibrium = Family(
    objective=lambda xp, x, p: xp.sum(x * (FREE_ENERGY + xp.log(x / xp.sum(x)))),
    eq=lambda xp, x, p: SPECIES @ x - p,
    ineq=_no_rows,
    lower=np.full(10, 1e-9),
    upper=np.full(10, np.inf),
    x0=np.full(10, 0.1),
    draw=uniform((1.5, 2.5), (0.7, 1.3), (0.7, 1.3)),
)

TIMES = np.linspace(0, 4, 24)


def _draw_decays(rng: np.random.Generator, size: int) -> np.ndarray:
    a, fast, b, slow = uniform((1, 2), (2, 4), (0.5, 1), (0.2, 0.6))(rng, size).T[..., None]
    return a * np.exp(-fast * TIMES) + b * np.exp(-slow * TIMES) + 0.01 * rng.standard_normal((size, len(TIMES)))


fitting = Family(
    objective=lambda xp, x, p: xp.sum((x[0] * xp.exp(-x[1] * TIMES) + x[2] * xp.exp(-x[3] * TIMES) - p) ** 2),
    eq=_no_rows,
    ineq=lambda xp, x, p: x[1] - x[3] - 0.5,
    lower=np.zeros(4),
    upper=np.full(4, 10.0),
    x0=np.array([1.0, 2.0, 1.0, 0.5]),
    draw=_draw_decays,
)

UNITS = 12
COST, LOSS = np.linspace(1, 2, UNITS), 0.01 * 0.5 ** np.abs(np.subtract.outer(range(UNITS), range(UNITS)))

dispatch = Family(
    objective=lambda xp, x, p: xp.sum(COST * x + 0.3 * COST[::-1] * x**2),
    eq=lambda xp, x, p: xp.sum(x) - x.T @ LOSS @ x - p[0],
    ineq=lambda xp, x, p: p[1] * p[0] - xp.sum(xp.exp(x / 2) / COST**2),
    lower=np.full(UNITS, 0.1),
    upper=np.ones(UNITS),
    x0=np.full(UNITS, 0.5),
    draw=uniform((6, 8), (1.25, 1.5)),
)

FAMILIES = dict(
    hs71=hs71, arm=arm, portfolio=portfolio, unicycle=unicycle,
    equilibrium=equilibrium, fitting=fitting, dispatch=dispatch,
)  # fmt: skip
