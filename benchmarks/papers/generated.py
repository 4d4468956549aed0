"""Seeded problems of kinds that the CUTEst set lacks: linear and convex programs, and objectives with a domain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks import cutest_set

VARIABLES, EQUALITIES, INEQUALITIES, MEMBERS = 40, 8, 40, 32
PROGRAMS = {"LP": (0, 0), "QP": (15, 0), "badly scaled LP": (0, 3), "badly scaled QP": (15, 3)}
"""The rank of the Hessian, and the powers of ten over which variables and rows are scaled each way."""
BALLS, DIMENSIONS = 6, 8


def _planted(rng: np.random.Generator, rank: int, decades: float) -> tuple[tuple[np.ndarray, ...], float]:
    """min cᵀx + ½‖Rx‖² with Ax = b, Gx ≥ h and x ≥ 0, made from a KKT point; and its optimal value."""
    x, slack = (rng.uniform(0.1, 2, size) * (rng.random(size) < 0.6) for size in (VARIABLES, INEQUALITIES))
    z, y = (rng.uniform(0.1, 2, len(gap)) * (gap == 0) for gap in (x, slack))
    eq, ineq, root = (rng.normal(size=(rows, VARIABLES)) for rows in (EQUALITIES, INEQUALITIES, VARIABLES))
    root[rank:] = 0
    cost = eq.T @ rng.normal(size=EQUALITIES) + ineq.T @ y + z - root.T @ root @ x
    unit, row_unit = (10 ** rng.uniform(-decades, decades, size) for size in (VARIABLES, INEQUALITIES))
    data = cost / unit, root / unit, eq / unit, eq @ x, row_unit[:, None] * ineq / unit, row_unit * (ineq @ x - slack)
    return data, cost @ x + np.sum((root @ x) ** 2) / 2


def programs(options: dict[str, Any]) -> list[dict[str, Any]]:
    """All start from x = 1, as in the papers. A success is verified if it has the planted objective to 1e-5."""
    rng = np.random.default_rng(0)
    names = [name for name in PROGRAMS for _ in range(MEMBERS)]
    data, optima = zip(*(_planted(rng, *PROGRAMS[name]) for name in names))
    problem = jaxipm.Problem(
        lambda x, c, root, *_: c @ x + jnp.sum((root @ x) ** 2) / 2,
        lambda x, c, root, a, b, *_: a @ x - b,
        lambda x, c, root, a, b, g, h: g @ x - h,
        bounds=(0, None),
    )
    batch = jaxipm.solve_batch(problem, np.ones((len(names), VARIABLES)), *map(np.stack, zip(*data)), **options)
    right = np.abs(np.asarray(batch.objective) - optima) <= 1e-5 * np.maximum(np.abs(optima), 1)
    return _outcomes(names, batch, right)


def with_domains(options: dict[str, Any]) -> list[dict[str, Any]]:
    """The objective holds a power of the room inside each of some balls, and so is NaN outside their intersection."""

    def room(x: jax.Array, centres: jax.Array, pull: jax.Array) -> jax.Array:
        return 1 - jnp.sum((x - centres) ** 2, 1)

    def objective(x: jax.Array, centres: jax.Array, pull: jax.Array) -> jax.Array:
        return 0.1 * jnp.sum(room(x, centres, pull) ** 1.5) + pull @ x

    values = jax.jit(lambda *inputs: jnp.append(objective(*inputs), room(*inputs)))
    jacobian, rng, count = jax.jit(jax.jacobian(values)), np.random.default_rng(0), 2 * MEMBERS
    centres, pulls = rng.normal(size=(count, BALLS, DIMENSIONS)), rng.normal(size=(count, DIMENSIONS))
    centres *= 0.8 / np.linalg.norm(centres, axis=2, keepdims=True)
    starts, wide = np.zeros((count, DIMENSIONS)), np.full(DIMENSIONS, np.inf)
    batch = jaxipm.solve_batch(jaxipm.Problem(objective, ineq=room), starts, centres, pulls, **options)

    def verify(x: np.ndarray, *args: np.ndarray) -> bool:
        derivatives = [lambda x: values(x, *args), lambda x: jacobian(x, *args)]
        return cutest_set.verify(cutest_set.Compiled(x, -wide, wide, 0, derivatives), x)

    return _outcomes(["undefined outside"] * count, batch, list(map(verify, np.asarray(batch.x), centres, pulls)))


def _outcomes(kinds: list[str], batch: jaxipm.Solution, right: Any) -> list[dict[str, Any]]:
    batch = jax.device_get(batch)
    return [
        dict(
            cutest_set.outcome(jax.tree.map(lambda leaf, i=i: leaf[i], batch)),
            name=f"{kind} {i}",
            verified=bool(batch.success[i] and right[i]),
        )
        for i, kind in enumerate(kinds)
    ]
