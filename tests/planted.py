"""Random problems built around a known, unique KKT point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm

N, EQ, INEQ = 6, 2, 4


def _rows(u, d):
    step = u - d["u"]
    return d["eq"] @ step, d["ineq"] @ step - d["bend"] * (step @ step) + d["slack"]


def _objective(u, d):
    step = u - d["u"]
    return d["slope"] @ step + step @ d["hessian"] @ step / 2 + jnp.sum(step**4) / 10


# Convex, in the variables u = x / unit.
PROBLEM = jaxipm.Problem(
    lambda x, d: d["f_scale"] * _objective(x / d["unit"], d),
    lambda x, d: d["eq_scale"] * _rows(x / d["unit"], d)[0],
    lambda x, d: d["ineq_scale"] * _rows(x / d["unit"], d)[1],
    bounds=lambda d: (d["lower"] * d["unit"], d["upper"] * d["unit"]),
)


class Planted(NamedTuple):
    x0: np.ndarray
    data: dict

    @property
    def x(self):
        return self.data["u"] * self.data["unit"]

    def solve(self, executor="numpy", **options):
        return jax.device_get(jaxipm.solve_batch(PROBLEM, self.x0, self.data, executor=executor, **options))

    def error(self, solutions):
        return np.abs((solutions.x - self.x) / self.data["unit"]).max(1)


def _one(rng, f_scale=1.0, row_scale=1.0, unit=1.0, duplicate=False, fix=False, pinch=None):
    u, root = rng.normal(size=N), rng.normal(size=(N, N))
    eq, ineq, bend = rng.normal(size=(EQ, N)), rng.normal(size=(INEQ, N)), rng.uniform(0, 0.3, INEQ)
    slack = np.r_[0, rng.uniform(0.5, 2, INEQ - 1)]
    if duplicate:
        eq[1], ineq[1], bend[1], slack[1] = eq[0], ineq[0], bend[0], 0
    lower, upper = u - np.array([0, 1, 2, np.inf, np.inf, 3]), u + np.array([2, 0, np.inf, 1, np.inf, 3])
    on_bounds = np.r_[rng.uniform(0.5, 2), -rng.uniform(0.5, 2), np.zeros(N - 2)]
    if pinch == "equality":  # One equality holds two variables on their bounds.
        eq[0] = np.r_[rng.uniform(0.5, 2), -rng.uniform(0.5, 2), np.zeros(N - 2)]
    elif pinch == "equalities":  # Only their difference does.
        eq[1] = eq[0] + rng.uniform(0.5, 2) * np.eye(N)[0]
    elif pinch == "inequalities":  # Three rows leave each other no room.
        ineq[2], bend[:3], slack[:3] = -ineq[0] - ineq[1], 0, 0
    elif pinch == "slack":  # An equality holds a row on its limit.
        ineq[: 1 + duplicate], bend[:2] = -2 * eq[0], 0
    slope = rng.normal(size=EQ) @ eq + rng.uniform(0.5, 2) * ineq[0] + on_bounds
    if fix:
        lower[1] = upper[1]
    data = dict(
        u=u, slope=slope, hessian=root @ root.T / N + 0.5 * np.eye(N), eq=eq, ineq=ineq, bend=bend, slack=slack,
        lower=lower, upper=upper, f_scale=f_scale, unit=np.full(N, unit),
        eq_scale=np.resize(row_scale, EQ), ineq_scale=np.resize(row_scale, INEQ),
    )  # fmt: skip
    return (u + rng.normal(size=N)) * unit, data


def plant(count=24, seed=0, **changes):
    rng = np.random.default_rng(seed)
    return Planted(*jax.tree.map(lambda *leaves: np.stack(leaves), *(_one(rng, **changes) for _ in range(count))))


def permuted(planted, order):
    data = dict(planted.data, hessian=planted.data["hessian"][:, order][:, :, order])
    for name in ("u", "slope", "eq", "ineq", "lower", "upper", "unit"):
        data[name] = data[name][..., order]
    return Planted(planted.x0[:, order], data)
