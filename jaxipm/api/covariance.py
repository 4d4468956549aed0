"""`covariance`: how well the data of a least-squares fit determine its parameters."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.api.axes import leaf_axes
from jaxipm.api.tracing import flatten_problem, read_arguments
from jaxipm.arrays.forks import to_device
from jaxipm.arrays.precision import solver_settings
from jaxipm.model import derivatives
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.smoothness import has_forward_mode
from jaxipm.problem import Problem, SumOfSquares
from jaxipm.report.listing import Entries
from jaxipm.runtime.programs import interpret
from jaxipm.solution import Solution
from jaxipm.unstable import outside_any_trace

MOST_NAMES = 5


def covariance(problem: Problem, solution: Solution, *args: Any, in_axes: Any = 0) -> Array:
    """The covariance s²(JᵀJ)⁻¹ of a fit's parameters, within the constraints that are active.

    J is the residuals' Jacobian, and s² their sum of squares over the degrees of freedom. The standard errors are the
    roots of the diagonal. The entries of x are in the order of `jax.flatten_util.ravel_pytree`. It works under `jit`
    and `vmap`.

    A parameter that rests on a bound has a variance of zero. One that the data do not determine has an infinite
    variance and NaN covariances, and outside `jit` a warning names it. A fit that has failed is all NaN.

    Args:
        problem: one made by `Problem.from_residuals`.
        solution: one solution, or a batch, which gives a matrix for each member.
        *args: those with which it was solved.
        in_axes: for a batch, as given to `solve_batch`.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be what solve or solve_batch returned, not a {type(solution).__name__}.")
    x, args = read_arguments(problem, solution.x, args)
    if not isinstance(problem.objective, SumOfSquares):
        raise TypeError("problem must come from Problem.from_residuals, since covariance needs the residuals.")
    if np.ndim(solution.status) > 1:
        raise ValueError("solution has several batch axes. Map covariance over the outer ones with jax.vmap.")
    axes = _axes_of_batch(solution, args, in_axes) if np.ndim(solution.status) else None
    flat, captured = flatten_problem(problem, x, args, axes and (0,) * len(jax.tree.leaves(x)) + axes[1:])
    if solution._diagnosis.limits.shape[-1] != flat.x.size + flat.ineq.size:
        raise ValueError("solution is of a problem with other rows. Pass the problem that was solved.")
    given = captured, solution, jax.tree.leaves(args)
    if not outside_any_trace():
        return _of_members(flat, axes, *given)
    found = interpret(_of_members, (flat, axes), *given)
    _warn_if_undetermined(solution, np.isinf(np.diagonal(found, axis1=-2, axis2=-1)))
    return to_device(found)


def _axes_of_batch(solution: Solution, args: tuple[Any, ...], in_axes: Any) -> tuple[int | None, ...]:
    """The batch axis of the solution, and of each leaf of `args`. Whatever the start's was, the solution's is 0."""
    is_listed = isinstance(in_axes, (tuple, list))
    return leaf_axes((0, *in_axes[1:]) if is_listed else (0, *[in_axes] * len(args)), solution.status, args, None)[0]


@solver_settings()
def _of_members(flat: FlatProblem, axes: Any, captured: Parameters, solution: Solution, args: list[Array]) -> Array:
    one = functools.partial(_of_one, flat, captured)
    return one(solution, args) if axes is None else jax.vmap(one, (0, list(axes[1:])))(solution, args)


def _of_one(flat: FlatProblem, captured: Parameters, solution: Solution, args: list[Array]) -> Array:
    parameters, x = {**captured, "args": args}, flat.x.ravel(solution.x, flat.dtype)
    eps, residuals = flat.precision.eps, flat.residuals(x, parameters)
    jacobian = (jax.jacfwd if has_forward_mode(flat, "residuals") else jax.jacrev)(flat.residuals)(x, parameters)
    normals = derivatives.jacobian(flat, x, parameters)
    # A parameter on a bound may have an infinite derivative, as that of a root has at zero.
    lengths = jnp.linalg.norm(jacobian, axis=0)
    unit = jnp.where((lengths > 0) & (lengths < jnp.inf), 1 / lengths, 1)

    held, active = _active(flat, solution, x, unit, normals * unit)
    usable = solution.success & jnp.isfinite(jnp.where(held, 0, lengths)).all()
    jacobian = jnp.where(usable & ~held, jacobian * unit, 0)
    normals = jnp.where(usable & ~held & active[:, None], normals * unit, 0)
    normals = jnp.nan_to_num(normals / jnp.linalg.norm(normals, axis=1, keepdims=True))
    free = jnp.diag(~held).astype(x.dtype)
    if flat.row_count:
        across = _row_space(normals, eps)[1]
        free -= across.T @ across
    values, seen = _row_space(jacobian @ free, eps)

    spare = len(residuals) - jnp.sum(values > 0, dtype=x.dtype)
    root = seen * unit / jnp.where(values > 0, values, 1)[:, None]
    matrix = jnp.sum(residuals**2) / jnp.maximum(spare, 1) * root.T @ root
    # With no residual to spare, nothing tells the size of the noise.
    undetermined = jnp.diag(free) - (spare > 0) * jnp.sum(seen**2, 0) > eps**0.5
    matrix = jnp.where(held | held[:, None], 0, matrix)
    matrix = jnp.where(undetermined | undetermined[:, None], jnp.nan, matrix)
    return jnp.where(usable, jnp.where(jnp.diag(undetermined), jnp.inf, matrix), jnp.nan)


def _active(flat: FlatProblem, solution: Solution, x: Array, unit: Array, normals: Array) -> tuple[Array, Array]:
    """The variables and the rows that are held: their multiplier over their gap outweighs the data's curvature.

    In the `unit` of each column of the Jacobian, that curvature is 1.
    """
    duals, first = solution.multipliers, flat.eq.size
    on_x = flat.x.ravel(duals.lower, flat.dtype) - flat.x.ravel(duals.upper, flat.dtype)
    pulls = jnp.abs(jnp.concatenate([on_x, flat.ineq.ravel(duals.ineq, flat.dtype)]))
    values = jnp.concatenate([x, flat.ineq.ravel(solution.ineq, flat.dtype)])
    lower, upper = solution._diagnosis.limits
    compliance = jnp.concatenate([unit**2, jnp.sum(normals[first:] ** 2, 1)])
    held = pulls * compliance >= jnp.minimum(values - lower, upper - values)
    return held[: len(x)], jnp.concatenate([jnp.ones(first, bool), held[len(x) :]])


def _row_space(matrix: Array, eps: float) -> tuple[Array, Array]:
    """The singular values and right singular vectors of a matrix of size about 1, with zeros for those of rounding."""
    _, values, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    real = values > 10 * eps * matrix.shape[1] ** 0.5
    return values * real, vectors * real[:, None]


def _warn_if_undetermined(solution: Solution, undetermined: np.ndarray) -> None:
    if not undetermined.any():
        return
    is_batch = undetermined.ndim > 1
    entries, places = Entries.of(solution[0] if is_batch else solution), np.unique(np.nonzero(undetermined)[-1])
    names = ", ".join(map(entries.name, places[:MOST_NAMES])) + ", ..." * (len(places) > MOST_NAMES)
    where = f" in {undetermined.any(-1).sum():,} of {len(undetermined):,} fits" * is_batch
    warnings.warn(
        f"The data do not determine {names}{where}, so the variance is infinite. "
        "Fix a parameter by equal bounds, take it out of the model, or add data.",
        stacklevel=3,
    )
