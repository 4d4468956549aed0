"""From the user's arguments to a batch of flat jobs, and from flat results to a `Solution`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.ipm.trace import COLUMNS
from jaxipm.model.box import are_valid
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Duals, Job, Result, WarmStart, vmap_axes
from jaxipm.model.trees import Layout
from jaxipm.options import HESSIANS
from jaxipm.solution import Diagnosis, Evaluations, History, Multipliers, Residuals, Solution
from jaxipm.status import Fault, Status


class Inputs(NamedTuple):
    """The arguments that may differ across a batch. Those that do have the batch axis first."""

    x0: Any
    args: tuple[Any, ...]
    warm_start: Solution | None


class Call(NamedTuple):
    """The part of a call that can change without a new compilation."""

    parameters: Parameters
    inputs: Inputs
    numbers: dict[str, Any]


def axes_first(call: Call, axes: tuple[int | None, ...] | None) -> tuple[Call, Call]:
    """The call with the batch axes of its inputs in front, and which of its leaves have one."""
    shared = jax.tree.map(lambda _: False, call)
    if axes is None:
        return call, shared
    leaves, structure = jax.tree.flatten(call.inputs)
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes)]
    batched = jax.tree.unflatten(structure, [axis is not None for axis in axes])
    return call._replace(inputs=jax.tree.unflatten(structure, leaves)), shared._replace(inputs=batched)


def _per_member(function: Any, tree: Any, batched: Any, size: int) -> tuple[Any, bool]:
    """Apply a function of one member, and say whether its result has a batch axis."""
    if not any(jax.tree.leaves(batched)):
        return function(tree), False
    return jax.vmap(function, (vmap_axes(batched),), axis_size=size)(tree), True


def pack(
    flat: FlatProblem,
    parameters: Parameters,
    inputs: Inputs,
    batched: Inputs,
    numbers: dict[str, Any],
    members: Array,
) -> tuple[Job, Job]:
    """The jobs, and which of their leaves have a batch axis."""
    dtype, size = flat.dtype, len(members)
    x0, x0_batched = _per_member(lambda x0: flat.x.ravel(x0, dtype), inputs.x0, batched.x0, size)
    (lower, upper), limits_batched = _per_member(
        lambda args: flat.limits({**parameters, "args": jax.tree.leaves(args)}),
        inputs.args,
        batched.args if flat.limits_read_args else (),
        size,
    )
    warm, warm_batched = None, False
    if inputs.warm_start is not None:
        warm, warm_batched = _per_member(lambda s: _warm(flat, s), inputs.warm_start, batched.warm_start, size)
    tol = jnp.where(numbers["tol"] > 0, numbers["tol"], flat.precision.default_tol)
    jobs = Job(
        member=members,
        x0=x0,
        lower=lower,
        upper=upper,
        parameters=jax.tree.map(jnp.asarray, {**parameters, "limits": [], "args": jax.tree.leaves(inputs.args)}),
        tol=jnp.maximum(tol.astype(dtype), flat.precision.eps / 100),
        max_iter=jnp.asarray(numbers["max_iter"]).astype(jnp.int32),
        warm=warm,
        kept=_kept(flat, numbers["feasible"]),
        centre=None,
    )
    shared = jax.tree.map(lambda _: False, jobs)
    return jobs, shared._replace(
        member=True,
        x0=x0_batched,
        lower=limits_batched,
        upper=limits_batched,
        parameters={**shared.parameters, "args": jax.tree.leaves(batched.args)},
        warm=jax.tree.map(lambda _: warm_batched, warm),
    )


def _kept(flat: FlatProblem, feasible: Any) -> Array | None:
    if feasible is None:
        return None
    if any(jnp.result_type(leaf).kind != "b" for leaf in jax.tree.leaves(feasible)):
        raise TypeError("feasible must be True, False or a boolean mask shaped like ineq, not row numbers.")
    if getattr(feasible, "shape", None) == (flat.ineq.size,):
        return jnp.asarray(feasible)
    return flat.ineq.broadcast(feasible, False, bool, "feasible", "ineq")


def _warm(flat: FlatProblem, solution: Solution) -> WarmStart:
    def ravel(name: str, tree: Any, layout: Layout) -> Array:
        given = Layout.of(tree)
        if (given.structure, given.shapes) != (layout.structure, layout.shapes):
            raise ValueError(
                f"warm_start has {name} of {given.describe()}, but this problem's is {layout.describe()}. "
                "Pass a solution of a problem with the same shapes; a batch of solutions needs solve_batch or vmap."
            )
        return layout.ravel(tree, flat.dtype)

    x, multipliers = ravel("x", solution.x, flat.x), solution.multipliers
    rows = jnp.concatenate([ravel("eq", multipliers.eq, flat.eq), ravel("ineq", multipliers.ineq, flat.ineq)])
    duals = Duals(rows, ravel("x", multipliers.lower, flat.x), ravel("x", multipliers.upper, flat.x))
    cut_short = (solution.status == int(Status.MAX_TIME)) | (solution.status == int(Status.STOPPED))
    return WarmStart(x, duals, usable=(solution.status <= int(Status.MAX_ITERATIONS)) | cut_short)


def unpack(flat: FlatProblem, results: Result, jobs: Job, hessian: str) -> Solution:
    """A solution with a leading batch axis."""
    answer, first, status = results.best.answer, flat.eq.size, results.status
    duals, begun = answer.duals, results.evaluations > 0
    iterates = results.iterations + begun
    return Solution(
        x=flat.x.unravel(answer.x),
        objective=answer.objective.astype(flat.objective_dtype),
        eq=flat.eq.unravel(answer.rows[:, :first]),
        ineq=flat.ineq.unravel(answer.rows[:, first:]),
        multipliers=Multipliers(
            eq=flat.eq.unravel(duals.rows[:, :first]),
            ineq=flat.ineq.unravel(duals.rows[:, first:]),
            lower=flat.x.unravel(duals.lower),
            upper=flat.x.unravel(duals.upper),
        ),
        success=status <= int(Status.ACCEPTABLE),
        status=status,
        iterations=results.iterations,
        residuals=Residuals(*results.best.residuals.T),
        history=None if results.history is None else _history(flat, results.history),
        _diagnosis=Diagnosis(
            results.fault, _culprit(flat, results, jobs), jnp.full_like(status, HESSIANS.index(hessian))
        ),
        # Each iterate has its derivatives taken, and the first has its gradients taken for scaling too.
        evaluations=Evaluations(results.evaluations, iterates + begun, iterates * (hessian == "exact")),
    )


def _history(flat: FlatProblem, table: Array) -> History:
    columns = {name: table[..., i] for i, name in enumerate(COLUMNS)}
    columns["kind"] = jnp.nan_to_num(columns["kind"], nan=-1).astype(jnp.int32)
    return History(x=flat.x.unravel(table[..., len(COLUMNS) :]), **columns)


def _culprit(flat: FlatProblem, results: Result, jobs: Job) -> Array:
    n, first = flat.x.size, flat.eq.size
    rows, lower, upper = jax.lax.stop_gradient((results.best.answer.rows, jobs.lower, jobs.upper))
    # XLA would take seconds to fold this over many constant limits, and warn of it.
    invalid = jnp.argmin(jax.lax.optimization_barrier(are_valid(lower, upper)), -1).astype(jnp.int32)
    row = results.fault_row
    if flat.row_count:
        excess = jnp.maximum(lower[..., n:] - rows[:, first:], rows[:, first:] - upper[..., n:])
        worst = jnp.argmax(jnp.concatenate([jnp.abs(rows[:, :first]), excess], 1), 1).astype(jnp.int32)
        by_a_row = (results.fault == int(Fault.ROW)) | (results.fault == int(Fault.JACOBIAN))
        row = jnp.where((results.status == int(Status.NON_FINITE)) & by_a_row, row, worst)
    return jnp.where(results.status == int(Status.INVALID_BOUNDS), invalid, row)
