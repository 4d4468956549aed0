"""`solve` and `solve_batch`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxipm import batch
from jaxipm.axes import leaf_axes
from jaxipm.capacity import check_fits
from jaxipm.model.flat import flatten_problem
from jaxipm.model.trees import as_arrays
from jaxipm.options import Options, parse_options
from jaxipm.packing import Inputs, pack, unpack
from jaxipm.plan import Plan
from jaxipm.precision import solver_settings
from jaxipm.problem import Problem
from jaxipm.solution import Solution


def solve(problem: Problem, x0: Any, *args: Any, warm_start: Solution | None = None, **options: Any) -> Solution:
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    return _run(problem, inputs, numbers, settings, None, 1)


def solve_batch(problem: Problem, x0: Any, *args: Any, in_axes: Any = 0, warm_start: Solution | None = None, **options: Any) -> Solution:
    inputs, settings, numbers = _read(problem, x0, args, warm_start, options)
    axes, size = leaf_axes(in_axes, *inputs)
    return _run(problem, inputs, numbers, settings, axes, size)


def _read(problem: Any, x0: Any, args: tuple[Any, ...], warm_start: Any, options: dict[str, Any]) -> tuple[Inputs, Options, dict[str, Any]]:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxipm.Problem, not a {type(problem).__name__}. Wrap it: Problem(objective).")
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, not a {type(warm_start).__name__}. Pass a guess as x0.")
    settings, numbers = parse_options(options).split()
    numbers["feasible"] = as_arrays(numbers["feasible"], "feasible")
    args = tuple(as_arrays(arg, f"args[{i}]") for i, arg in enumerate(args))
    return Inputs(as_arrays(x0, "x0"), args, warm_start), settings, numbers


@functools.partial(jax.jit, static_argnames=("options", "axes", "size"))
def _run(problem: Problem, inputs: Inputs, numbers: dict[str, Any], options: Options, axes: tuple[Any, ...] | None, size: int) -> Solution:
    leaves, structure = jax.tree.flatten(inputs)
    leaf_axis = axes or (None,) * len(leaves)
    inputs = structure.unflatten(a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(leaves, leaf_axis))
    batched = structure.unflatten(axis is not None for axis in leaf_axis)
    member = jax.tree.map(_member_shape, inputs, batched)
    flat, parameters = flatten_problem(problem, member.x0, member.args)
    check_fits(flat, options)
    with solver_settings():
        jobs, batched_jobs = pack(problem, flat, parameters, inputs, batched, numbers, size)
        results = batch.solver(Plan.of(flat, options), batched_jobs)(jobs)
        solution = unpack(flat, results, jobs)
    return solution if axes else jax.tree.map(lambda leaf: leaf[0], solution)


def _member_shape(leaf: jax.Array, batched: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[batched:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type)
