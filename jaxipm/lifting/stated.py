"""Between the problem as the user stated it and the lifted one: starts going in, and results coming out."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm.arrays import lanes
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.job import Answer, Best, Duals, Job, Result, WarmPoint, vmap_axes
from jaxipm.model.reverse_only import with_forward_mode
from jaxipm.model.trees import TreeLayout
from jaxipm.status import Cause, Fault, Status

START_MARGIN = 0.1
"""An added variable starts beyond its kink by this share of the kink's size, so that its rows hold with room."""
SLACKNESS = 10.0
"""An added variable that ends off its kink may cost this many times what the products of its rows explain."""
ROUNDING = 100.0
"""A row as written may be off by this times eps times the size of its kinks."""


class Lifting(NamedTuple):
    x: TreeLayout
    ineq: TreeLayout
    """`x` and `ineq` are the user's."""
    added_rows: TreeLayout
    objective_rows: int
    """How many of the added rows, which come first, hold up a kink of the objective."""
    mask_count: int


class AddedDuals(NamedTuple):
    """The multipliers that the user does not see, which a warm start needs. They are shaped as the kinks are."""

    rows: Any
    cones: Any


def stated_problem(flat: FlatProblem) -> FlatProblem:
    """The problem with the user's own layouts. A lifted one's functions must not be called through it."""
    lifting = flat.lifting
    return dataclasses.replace(flat, x=lifting.x, ineq=lifting.ineq, lifting=None, cones=None) if lifting else flat


def _halves(array: Array, count: int) -> list[Array]:
    """The first `count` entries of the last axis, and the others.

    An empty one is not sliced, since jaxlib loses a program's calls of LAPACK at an empty slice of a concatenation.
    """
    if 0 < count < array.shape[-1]:
        return jnp.split(array, [count], -1)
    empty = jnp.zeros((*array.shape[:-1], 0), array.dtype)
    return [array, empty] if count else [empty, array]


def _with_added(flat: FlatProblem, x: Array, parameters: Parameters, margin: float = 0) -> Array:
    """The user's x, followed by the added variables at their kinks' values, or beyond them by a `margin`."""
    margins = jnp.full(flat.x.size - len(x), margin, x.dtype)
    return flat.x.ravel([x, *flat.call("tight", jnp.append(x, margins), parameters)], x.dtype)


def lifted_jobs(flat: FlatProblem, jobs: Job, batched: Job, added: Any, added_batched: Any) -> tuple[Job, Job]:
    """Complete jobs whose starts are in the user's terms. `added` comes from the warm start, if there is one."""
    if jax.tree.map(np.shape, blank := blank_duals(flat)) != _member_shapes(added, added_batched):
        # The earlier solution may be of a problem with other kinks.
        added, added_batched = blank, jax.tree.map(lambda _: False, blank)

    def fill(field: str, function: Any, *inputs: str) -> None:
        """Set a field to a function of others, with a batch axis only if one of those has one."""
        given, which = ([source[name] for name in inputs] for source in (values, flags))
        has_axis = any(jax.tree.leaves(which))
        values[field] = (jax.vmap(function, vmap_axes(which)) if has_axis else function)(*lax.stop_gradient(given))
        flags[field] = jax.tree.map(lambda _: has_axis, values[field])

    values = {**jobs._asdict(), **jobs.parameters, "added": added}
    flags = {**batched._asdict(), **batched.parameters, "added": added_batched}
    fill("lifted", lambda captured, args: flat.programs["sides"](captured, *args), "sides", "args")
    neutral = list(map(jnp.asarray, flat.cones.neutral(flat.dtype))) if flat.cones else []
    values["parameters"] = {**jobs.parameters, "lifted": values["lifted"] + neutral}
    flags["parameters"] = {**batched.parameters, "lifted": flags["lifted"] + [False] * len(neutral)}
    fill("x0", functools.partial(_start, flat, START_MARGIN), "x0", "parameters", "lower", "upper")
    if jobs.warm is not None:
        fill("warm", functools.partial(_warm_point, flat), "warm", "added", "parameters", "lower", "upper")
    if jobs.x_scale is not None:
        fill("x_scale", lambda sizes: jnp.pad(sizes, (0, flat.x.size - len(sizes))), "x_scale")
    return Job(*map(values.__getitem__, Job._fields)), Job(*map(flags.__getitem__, Job._fields))


def _member_shapes(tree: Any, batched: Any) -> Any:
    return jax.tree.map(lambda leaf, has: np.shape(leaf)[int(has) :], tree, batched)


def _start(flat: FlatProblem, margin: float, x: Array, parameters: Parameters, lower: Array, upper: Array) -> Array:
    """The functions are evaluated only within the bounds. Where they fail on one, the solver's push may mend that."""
    inside = jnp.clip(x, lower[: len(x)], upper[: len(x)])
    added = _halves(_with_added(flat, inside, parameters, margin), len(x))[1]
    return jnp.append(x, jnp.where(jnp.isfinite(added), added, 0))


def _warm_point(flat: FlatProblem, stated: WarmPoint, added: AddedDuals, *others: Any) -> WarmPoint:
    ravel, zeros = functools.partial(flat.x.ravel, dtype=flat.dtype), np.zeros(flat.x.size - len(stated.x), flat.dtype)
    duals = Duals(*map(ravel, zip(stated.duals, (added.rows, zeros, zeros))))
    return WarmPoint(
        _start(flat, 0, stated.x, *others), duals, stated.usable, ravel(added.cones) if flat.cones else None
    )


def blank_duals(flat: FlatProblem) -> AddedDuals:
    shapes = flat.lifting.added_rows.abstract(), flat.cones and flat.cones.components.abstract()
    return AddedDuals(*jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))


def added_duals(flat: FlatProblem, best: Best) -> AddedDuals:
    """This and the functions below take results with a leading batch axis, unless they say otherwise."""
    rows = flat.lifting.added_rows.unravel(_halves(best.answer.duals.rows, stated_problem(flat).row_count)[1])
    return lax.stop_gradient(AddedDuals(rows, flat.cones and flat.cones.components.unravel(best.cones.dual)))


def values_as_written(flat: FlatProblem, x: Array, parameters: Parameters) -> tuple[Array, Array]:
    """One member's objective and rows, with every kink at its own value."""

    def values(x: Array, parameters: Parameters) -> tuple[Array, Array]:
        if flat.cones:
            parameters = flat.cones.with_inputs(parameters, flat.cones.neutral(flat.dtype))
        tight = _with_added(flat, x[: flat.lifting.x.size], parameters)
        return flat.objective(tight, parameters), flat.rows(tight, parameters)

    is_ordinary = all(program.is_ordinary for name, program in flat.programs.items() if name != "limits")
    return values(x, parameters) if is_ordinary else with_forward_mode(values, x, parameters)


@jax.custom_jvp
def _with_value(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_with_value.defjvp(lambda primals, tangents: (_with_value(*primals), tangents[1]))


def as_written(flat: FlatProblem, answer: Answer, jobs: Job, batched: Job) -> Answer:
    """The answers with the values of the user's own functions. The derivative rule has already allowed for that."""
    each = jax.vmap(functools.partial(values_as_written, flat), (0, vmap_axes(batched.parameters)))
    objective, rows = each(*lax.stop_gradient((answer.x, jobs.parameters)))
    return answer._replace(objective=_with_value(objective, answer.objective), rows=_with_value(rows, answer.rows))


def stated_answer(flat: FlatProblem, answer: Answer) -> Answer:
    n, m = flat.lifting.x.size, stated_problem(flat).row_count
    duals = Duals(_halves(answer.duals.rows, m)[0], answer.duals.lower[:, :n], answer.duals.upper[:, :n])
    return Answer(answer.x[:, :n], answer.objective, _halves(answer.rows, m)[0], duals)


def stated_results(flat: FlatProblem, results: Result, jobs: Job, batched: Job) -> tuple[Result, Job]:
    """The results and the limits in the user's terms. A success stands only if the functions as written bear it out."""
    lifted, count = results.best.answer, stated_problem(flat).row_count
    written = as_written(flat, lifted, jobs, batched)
    check = jax.vmap(functools.partial(_check, flat), (0, 0, vmap_axes(batched)))
    violation, best_status = check(*lax.stop_gradient((lifted, written, jobs)))
    succeeded = results.status <= int(Status.ACCEPTABLE)

    fault = jnp.where(succeeded & (best_status > int(Status.ACCEPTABLE)), int(Fault.SLACK_KINK), results.fault)
    in_added = results.fault_row >= count
    in_objective = in_added & (results.fault_row < count + flat.lifting.objective_rows)
    for of_row, of_objective in (Fault.ROW, Fault.OBJECTIVE), (Fault.JACOBIAN, Fault.GRADIENT):
        fault = jnp.where(in_objective & (fault == int(of_row)), int(of_objective), fault)

    residuals = results.best.residuals.at[:, 1].set(violation)
    results = results._replace(
        best=Best(stated_answer(flat, written), residuals, results.best.barrier_curvature),
        status=jnp.where(succeeded, jnp.maximum(results.status, best_status), results.status),
        fault=fault,
        fault_row=jnp.where(in_added, -1, results.fault_row),
        history=None if results.history is None else _stated_history(flat, results.history, jobs, batched),
    )
    n = flat.lifting.x.size
    lower, upper = (jnp.concatenate([side[..., :n], _row_limits(flat, side)], -1) for side in (jobs.lower, jobs.upper))
    return results, jobs._replace(lower=lower, upper=upper)


def _row_limits(flat: FlatProblem, limits: Array) -> Array:
    """Those of the user's own `ineq`."""
    return _halves(_halves(limits, flat.x.size)[1], flat.lifting.ineq.size)[0]


def _check(flat: FlatProblem, lifted: Answer, written: Answer, job: Job) -> tuple[Array, Array]:
    """One member's violation as written, and the best status that it can have.

    The rows that hold a kink up may each be violated a little, and that adds up in a row which sums many. Or an added
    variable may have drifted off its kink, onto a plateau of the objective. The lifted problem is then stationary, and
    the user's need not be.
    """
    precision, n, count = flat.precision, flat.lifting.x.size, stated_problem(flat).row_count
    lower, upper = (jnp.pad(_row_limits(flat, side), (flat.eq.size, 0)) for side in (job.lower, job.upper))

    def violations(rows: Array) -> Array:
        own = _halves(rows, count)[0]
        return jnp.maximum(jnp.maximum(lower - own, own - upper), 0)

    violation = jnp.max(violations(written.rows), initial=0)
    if flat.x.size == n:
        # A softened norm is no smaller than the true one, and the stop test has bounded the difference.
        return violation, jnp.int32(Status.SOLVED)
    stretched = jnp.append(lifted.x[:n], (1 + precision.root_eps) * lifted.x[n:])
    kink_sizes = (
        jnp.abs(flat.rows(stretched, job.parameters) - flat.rows(lifted.x, job.parameters)) / precision.root_eps
    )
    rounding = ROUNDING * precision.eps * _halves(kink_sizes, count)[0]
    excess = jnp.max(violations(written.rows) - violations(lifted.rows) - rounding, initial=0)

    y, loosest = jnp.abs(lifted.duals.rows), job.acceptable_tol
    gap = jnp.abs(written.objective - lifted.objective) + jnp.sum((y * jnp.abs(written.rows - lifted.rows))[:count])
    explained = SLACKNESS * jnp.sum((y * jnp.abs(lifted.rows))[count:])
    is_tight = gap <= explained + loosest * (jnp.abs(written.objective) + jnp.sum(y * kink_sizes))
    cases = [(~is_tight | ~(excess <= loosest), Status.STALLED), (excess > job.tol, Status.ACCEPTABLE)]
    return violation, lanes.first_code(cases, jnp.int32(Status.SOLVED))


def _stated_history(flat: FlatProblem, history: Array, jobs: Job, batched: Job) -> Array:
    """The first column is the objective, and the last ones are x."""
    first = history.shape[-1] - flat.x.size
    each = jax.vmap(functools.partial(values_as_written, flat), (0, None))
    objective = jax.vmap(each, (0, vmap_axes(batched.parameters)))(
        history[..., first:], lax.stop_gradient(jobs.parameters)
    )[0]
    objective = jnp.where(jnp.isnan(history[..., 0]), jnp.nan, objective)
    return jnp.concatenate([objective[..., None], history[..., 1 : first + flat.lifting.x.size]], -1)


def stated_finding(flat: FlatProblem, finding: Array) -> Array:
    """One member's finding, which then names no added variable or row."""
    code, function, variable = finding
    count = stated_problem(flat).row_count
    in_objective = (function > count) & (function <= count + flat.lifting.objective_rows)
    function = jnp.where(in_objective, 0, jnp.minimum(function, count + 1))
    is_added = (variable >= flat.lifting.x.size) & (code % 16 != Cause.UNLIFTED)
    return jnp.stack([code, function, jnp.where(is_added, -1, variable)])
