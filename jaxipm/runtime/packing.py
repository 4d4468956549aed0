"""From the user's arguments to a batch of flat jobs, and from flat results to a `Solution`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.ipm.trace import COLUMNS
from jaxipm.lifting import stated
from jaxipm.lifting.stated import stated_problem
from jaxipm.model.box import are_valid
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Answer, Best, Duals, Job, Result, WarmPoint, vmap_axes
from jaxipm.model.trees import TreeLayout
from jaxipm.options import HESSIANS, LARGEST_COUNT, Options
from jaxipm.solution import Diagnosis, Evaluations, History, Multipliers, Residuals, Solution
from jaxipm.status import Clues, Fault, Origin, Status

Axes = tuple[int | None, ...] | None
"""The batch axis of each leaf of a `Call`. None for `solve`, whose results have no batch axis."""


class PreviousSolution(NamedTuple):
    """What a warm start reads of a `Solution`."""

    x: Any
    multipliers: Multipliers
    status: Any
    added: stated.AddedDuals | None = None


class Inputs(NamedTuple):
    """The arguments that `in_axes` covers."""

    x0: Any
    args: tuple[Any, ...]
    warm_start: PreviousSolution | None


class Call(NamedTuple):
    """The part of a call that can change without a new compilation."""

    parameters: Parameters
    numbers: dict[str, Any]
    inputs: Inputs


class Solved(NamedTuple):
    solution: Solution
    barrier_curvature: Array
    """Σ, which the solution's derivatives need."""
    lifted: Best | None = None
    """The result of the lifted problem, if there is one. Its derivatives are taken from that."""


def axes_first(call: Call, axes: Axes) -> tuple[Call, Call]:
    """The call with its batch axes in front, and which of its leaves have one."""
    leaves, structure = jax.tree.flatten(call)
    axes = axes or (None,) * len(leaves)
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes)]
    return jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, [axis is not None for axis in axes])


def _per_member(function: Any, tree: Any, batched: Any, size: int) -> tuple[Any, bool]:
    """Apply a function of one member, and say whether its result has a batch axis."""
    if not any(jax.tree.leaves(batched)):
        return function(tree), False
    return jax.vmap(function, (vmap_axes(batched),), axis_size=size)(tree), True


def pack(flat: FlatProblem, call: Call, batched: Call, members: Array) -> tuple[Job, Job]:
    """The jobs, and which of their leaves have a batch axis."""
    _, numbers, inputs = call
    dtype, size = flat.dtype, len(members)
    parameters, which = ({**one.parameters, "args": jax.tree.leaves(one.inputs.args)} for one in (call, batched))
    own = stated_problem(flat)
    x0, x0_batched = _per_member(lambda x0: own.x.ravel(x0, dtype), inputs.x0, batched.inputs.x0, size)
    limits_vary = any(which["limits"] + which["args"] * flat.limits_read_args)
    (lower, upper), limits_batched = _per_member(flat.limits, parameters, which if limits_vary else (), size)
    warm, warm_batched = _per_member(lambda s: s and _warm(own, s), inputs.warm_start, batched.inputs.warm_start, size)
    kept, kept_batched = _per_member(lambda f: _kept(flat, f), numbers["feasible"], batched.numbers["feasible"], size)
    scale, scale_batched = _per_member(lambda s: _x_scale(own, s), numbers["x_scale"], batched.numbers["x_scale"], size)
    tol = jnp.where(numbers["tol"] > 0, numbers["tol"], flat.precision.default_tol)
    given = {name: numbers[name] for name in ("violation_tol", "first_mu")}
    jobs = Job(
        member=members,
        x0=x0,
        lower=lower,
        upper=upper,
        parameters=jax.tree.map(jnp.asarray, {**parameters, "limits": []}),
        tol=jnp.maximum(tol.astype(dtype), flat.precision.eps / 100),
        max_iter=_iteration_limit(jnp.asarray(numbers["max_iter"])),
        warm=warm,
        kept=kept,
        x_scale=scale,
        **jax.tree.map(lambda number: jax.lax.stop_gradient(jnp.asarray(number, dtype)), given),
    )
    batched_jobs = jax.tree.map(lambda _: True, jobs)._replace(
        x0=x0_batched,
        lower=limits_batched,
        upper=limits_batched,
        parameters={**which, "limits": []},
        tol=batched.numbers["tol"],
        max_iter=batched.numbers["max_iter"],
        warm=jax.tree.map(lambda _: warm_batched, warm),
        kept=None if kept is None else kept_batched,
        x_scale=None if scale is None else scale_batched,
        **{name: batched.numbers[name] for name in given},
    )
    if not flat.lifting:
        return jobs, batched_jobs
    added = (one.inputs.warm_start and one.inputs.warm_start.added for one in (call, batched))
    return stated.lifted_jobs(flat, jobs, batched_jobs, *added)


def _iteration_limit(given: Array) -> Array:
    """A traced limit has not been cut to 32 bits yet, and must not wrap round."""
    return jnp.where(given.astype(jnp.float32) >= LARGEST_COUNT, LARGEST_COUNT, given.astype(jnp.int32))


def _kept(flat: FlatProblem, feasible: Any) -> Array | None:
    if feasible is None:
        return None
    if any(jnp.result_type(leaf).kind != "b" for leaf in jax.tree.leaves(feasible)):
        raise TypeError("feasible must be True, False or a boolean mask shaped like ineq, not row numbers.")
    if getattr(feasible, "shape", None) == (flat.ineq.size,):
        return jnp.asarray(feasible)
    return flat.ineq.broadcast(feasible, False, bool, "feasible", "ineq")


def _x_scale(flat: FlatProblem, given: Any) -> Array | None:
    return None if given is None else jax.lax.stop_gradient(flat.x.broadcast(given, 0, flat.dtype, "x_scale", "x"))


def no_warm_start(flat: FlatProblem) -> PreviousSolution:
    """A placeholder warm start, whose status marks it as unusable."""
    own, added = stated_problem(flat), flat.lifting and stated.blank_duals(flat)
    x, eq, ineq = (one.structure.unflatten(map(np.zeros, one.shapes, one.dtypes)) for one in (own.x, own.eq, own.ineq))
    return PreviousSolution(x, Multipliers(eq, ineq, x, x), np.int32(Status.STALLED), added)


def answer_of(flat: FlatProblem, solution: Solution) -> Answer:
    """The flat `Answer` in one member's solution."""
    x, duals, *_ = _warm(flat, solution)
    rows = flat.eq.ravel((solution.eq, solution.ineq), flat.dtype)
    return Answer(x, solution.objective.astype(flat.dtype), rows, duals)


def _warm(flat: FlatProblem, solution: PreviousSolution | Solution) -> WarmPoint:
    def ravel(name: str, tree: Any, layout: TreeLayout) -> Array:
        if tree is None:
            return jnp.zeros(layout.size, flat.dtype)
        given = TreeLayout.of(jax.tree.map(jnp.asarray, tree))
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
    return WarmPoint(x, duals, usable=(solution.status <= int(Status.MAX_ITERATIONS)) | cut_short)


def differentiable_fields(flat: FlatProblem, answer: Answer) -> dict[str, Any]:
    """The differentiable fields of a `Solution`, with a leading batch axis."""
    if flat.lifting:
        flat, answer = stated_problem(flat), stated.stated_answer(flat, answer)
    duals, first = answer.duals, flat.eq.size
    return dict(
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
    )


def unpack(
    flat: FlatProblem, results: Result, jobs: Job, batched: Job, options: Options, alone: bool = False
) -> Solved:
    """Make the `Solution`. It has a leading batch axis, unless its one member is wanted `alone`."""
    lifted, added = None, None
    if flat.lifting:
        lifted, added = jax.lax.stop_gradient(results.best), stated.added_duals(flat, results.best)
        flat, (results, jobs) = stated_problem(flat), stated.stated_results(flat, results, jobs, batched)
    status, hessian = results.status, options.hessian
    clues = Clues(origin=Origin.FEW_SAFEGUARDS if options.safeguards == "few" else Origin(0))
    begun = results.evaluations > 0
    iterates = results.iterations + begun
    # With no infinity among the results, `jax_debug_infs` can stay on.
    limits = jax.lax.stop_gradient(jnp.stack([jobs.lower, jobs.upper], -2))
    limits = jnp.clip(limits, -flat.precision.huge, flat.precision.huge)
    solution = Solution(
        **differentiable_fields(flat, results.best.answer),
        success=status <= int(Status.ACCEPTABLE),
        status=status,
        iterations=results.iterations,
        residuals=Residuals(*results.best.residuals.T),
        history=None if results.history is None else _history(flat, results.history),
        _diagnosis=Diagnosis(
            results.fault,
            _culprit(flat, results, jobs),
            jnp.full_like(status, HESSIANS.index(hessian)),
            finding=jnp.broadcast_to(np.array([clues.code, 0, 0], np.int32), (len(status), 3)),
            limits=jnp.broadcast_to(limits, (len(status), *limits.shape[-2:])),
        ),
        # Each iterate has its derivatives taken, and the first has its gradients taken for scaling too.
        evaluations=Evaluations(results.evaluations, iterates + begun, iterates * (hessian == "exact")),
        _added=added,
    )
    return jax.tree.map(
        lambda leaf: leaf[0] if alone else leaf, Solved(solution, results.best.barrier_curvature, lifted)
    )


def _history(flat: FlatProblem, table: Array) -> History:
    columns = {name: table[..., i] for i, name in enumerate(COLUMNS) if name in History._fields}
    columns["kind"] = jnp.nan_to_num(columns["kind"], nan=-1).astype(jnp.int32)
    return History(x=flat.x.unravel(table[..., len(COLUMNS) :]), **columns)


def _culprit(flat: FlatProblem, results: Result, jobs: Job) -> Array:
    """The index that a failure's message names: an invalid limit, a non-finite row, or else the most violated row."""
    n, first = flat.x.size, flat.eq.size
    rows, lower, upper = jax.lax.stop_gradient((results.best.answer.rows, jobs.lower, jobs.upper))
    has_invalid = results.status == int(Status.INVALID_BOUNDS)
    # The mask stops XLA from folding a search through many constant limits, which would slow compiling.
    valid = are_valid(*(jnp.where(has_invalid[:, None], side, 0) for side in (lower, upper)))
    invalid = jax.lax.argmin(valid, 1, jnp.int32)
    row = results.fault_row
    if flat.row_count:
        excess = jnp.maximum(lower[..., n:] - rows[:, first:], rows[:, first:] - upper[..., n:])
        excess = jnp.concatenate([jnp.abs(rows[:, :first]), excess], 1)
        # JAX cannot compile an argmax of float64 once a scope of `jax.enable_x64` has ended.
        worst = jax.lax.argmax((excess == jnp.max(excess, 1, keepdims=True)) | jnp.isnan(excess), 1, jnp.int32)
        by_a_row = (results.fault == int(Fault.ROW)) | (results.fault == int(Fault.JACOBIAN))
        row = jnp.where((results.status == int(Status.NON_FINITE)) & by_a_row, row, worst)
    return jnp.where(has_invalid, invalid, row)
