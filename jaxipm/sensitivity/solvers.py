"""Solvers for the system of `conditions`: by LU, or by conjugate gradients without an n-by-n array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve

from jaxipm.model.derivatives import first_order, second_order
from jaxipm.model.job import Answer
from jaxipm.sensitivity.conditions import Conditions, Data, Weights, net_multipliers

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From the two blocks of the right-hand side to (dx̂, dλ̂)."""

MAX_CG_ITERATIONS = 20_000


def _ridge(conditions: Conditions) -> float:
    """Makes redundant rows solvable. Refinement removes it from everything else."""
    return conditions.flat.precision.eps**0.75


def dense_solver(conditions: Conditions, data: Data, answer: Answer) -> tuple[Weights, Solve]:
    n, multipliers = len(answer.x), net_multipliers(answer)
    gradient, rows, _, hessian = second_order(conditions.flat, answer.x, data.parameters, 1.0, multipliers[n:])
    # A function may have no second derivative at a variable that is fixed, as x**1.5 has none at zero.
    fixed = conditions.fixed[:n]
    hessian = jnp.where((fixed | fixed[:, None]) & ~jnp.isfinite(hessian), 0, hessian)
    terms = jnp.abs(gradient) + jnp.sum(jnp.abs(rows * multipliers[n:, None]), 0)
    weights = conditions.weights(jnp.abs(jnp.diag(hessian)) + terms / jnp.maximum(jnp.abs(answer.x), 1), rows)
    unit, active, inactive = weights.x_unit, weights.active[:n], weights.inactive[:n]
    jacobian = weights.multiplier_unit[n:, None] * rows * unit
    force = jnp.concatenate([hessian * unit * unit[:, None], -jacobian.T], 1)

    # Each variable's two equations combine into one that is free of its multiplier.
    top = inactive[:, None] * force + jnp.eye(n, force.shape[1], dtype=force.dtype) * active[:, None]
    matrix = jnp.concatenate([top, jnp.concatenate([jacobian, jnp.diag(weights.inactive[n:])], 1)])
    factors = lu_factor(matrix + _ridge(conditions) * jnp.eye(len(matrix), dtype=matrix.dtype))

    def solve(b_x: Array, b_entries: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(active)
        rhs = jnp.concatenate([inactive * b_x - root * b_entries[:n], -b_entries[n:]])
        solution = lu_solve(factors, rhs)
        solution += lu_solve(factors, rhs - jnp.sum(matrix * solution, 1))
        dx = solution[:n]
        bound = root * (jnp.sum(force * solution, 1) - b_x - dx) - b_entries[:n]
        return dx, jnp.concatenate([bound, solution[n:]])

    return weights, solve


def matrix_free_solver(conditions: Conditions, data: Data, answer: Answer) -> tuple[Weights, Solve]:
    n, multipliers, flat = len(answer.x), net_multipliers(answer), conditions.flat
    _, hessian_times = jax.linearize(lambda x: conditions.evaluate(x, multipliers, data).stationarity, answer.x)
    gradient, rows = first_order(flat, answer.x, data.parameters)
    probe = hessian_times(jnp.cos(jnp.arange(n, dtype=flat.dtype) ** 2))
    size = jnp.mean(jnp.where(conditions.fixed[:n], 0, jnp.abs(probe) + jnp.abs(gradient)))
    weights = conditions.weights(jnp.full_like(answer.x, size), rows)
    unit, root = weights.x_unit, jnp.sqrt(weights.active[:n])
    jacobian = weights.multiplier_unit[n:, None] * rows * unit
    held = weights.inactive == 0
    softness = jnp.where(held, 0, 1 / weights.inactive)

    def entries(dx: Array) -> Array:
        return jnp.concatenate([root * dx, jacobian @ dx])

    def spread(forces: Array) -> Array:
        return root * forces[:n] + forces[n:] @ jacobian

    def curvature(dx: Array) -> Array:
        product = unit * hessian_times(unit * dx)
        return jnp.where(conditions.fixed[:n] & ~jnp.isfinite(product), 0, product) + spread(softness * entries(dx))

    # Held variables drop out, soft bounds are scaled away, and held rows are projected out.
    scale = jnp.sqrt(weights.inactive[:n])
    normals = jnp.where(held[n:, None], jacobian, 0) * scale
    normal = normals @ normals.T
    factor = cho_factor(normal + jnp.diag(jnp.where(jnp.diag(normal) > 0, _ridge(conditions) * jnp.diag(normal), 1)))

    def fit(rhs: Array) -> Array:
        first = cho_solve(factor, rhs)
        return first + cho_solve(factor, rhs - normal @ first)

    def project(u: Array) -> Array:
        return jnp.where(held[:n], 0, u - fit(normals @ u) @ normals)

    def operator(u: Array) -> Array:
        inside = project(u)
        return project(scale * curvature(scale * inside)) + (u - inside)

    def solve(b_x: Array, b_entries: Array) -> tuple[Array, Array]:
        b_x = b_x - spread(softness * b_entries)
        dx = jnp.where(held[:n], -b_entries[:n], 0)
        dx += scale * (fit(jnp.where(held[n:], -b_entries[n:] - jacobian @ dx, 0)) @ normals)
        full = scale * (b_x - curvature(dx))
        rhs, tol = project(full), flat.precision.eps**0.7
        u, _ = jax.scipy.sparse.linalg.cg(
            operator, rhs, tol=0, atol=tol * jnp.linalg.norm(full), maxiter=MAX_CG_ITERATIONS
        )
        converged = jnp.linalg.norm(operator(u) - rhs) <= 1e3 * tol * jnp.linalg.norm(full)
        dx += scale * jnp.where(converged, project(u), jnp.nan)
        excess = curvature(dx) - b_x
        on_rows = fit(normals @ (scale * excess))
        on_held = jnp.concatenate([excess - on_rows @ jacobian, on_rows])
        return dx, jnp.where(held, on_held, -softness * (b_entries + entries(dx)))

    return weights, solve
