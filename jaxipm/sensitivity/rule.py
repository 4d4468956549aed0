"""The one derivative rule. It is a JVP, which JAX transposes and differentiates again."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm.arrays.precision import solver_settings
from jaxipm.arrays.tangents import moving, replaced
from jaxipm.kkt.implicit import Linearise, equilibrated, solved
from jaxipm.model.cones import at_a_solution
from jaxipm.model.flat import FlatProblem
from jaxipm.model.job import Answer, Best, Duals, to_lanes
from jaxipm.model.smoothness import require_second_derivatives
from jaxipm.sensitivity import failure
from jaxipm.sensitivity.anchor import Anchor, Start, find_anchor
from jaxipm.sensitivity.blocks import Blocks, in_blocks
from jaxipm.sensitivity.conditions import Data, Values, evaluate, net_multipliers, over_entries


class Differentiator(NamedTuple):
    flat: FlatProblem
    """The problem, with the storage that `linearise` needs."""
    linearise: Linearise
    blocks: Blocks


class Ending(NamedTuple):
    """What derivatives need of a solve, besides its best point."""

    success: Array
    smoothing: Array | None
    unconverged: Array | None
    """Whether it counts as a success only because of `unconverged_derivatives`. This is None without that option."""


def anchor_of(how: Differentiator, data: Data, best: Best, ending: Ending) -> Anchor:
    """Find the point at which one member's derivatives are taken."""
    flat = how.flat
    _require_differentiable(flat)
    entries = (over_entries(flat, values) for values in (best.barrier_curvature, data.lower, data.upper))
    answer = best.answer
    start = Start(answer.x, answer.rows, net_multipliers(answer), *entries, *ending)  # type: ignore[call-arg]
    find = functools.partial(find_anchor, flat, how.linearise)
    return in_blocks(find, how.blocks, lax.stop_gradient((data.parameters, start)), Anchor.shaped_like(start))


def with_cones_held(flat: FlatProblem, data: Data, best: Best) -> Data:
    return (
        data._replace(parameters=at_a_solution(flat, best.answer.x, data.parameters, best.cones))
        if flat.cones
        else data
    )


def _require_differentiable(flat: FlatProblem) -> None:
    if flat.has_refs:
        raise TypeError(
            "A solution cannot be differentiated if the problem's functions use jax.new_ref, since JAX cannot "
            "transpose their second derivatives. Update arrays with .at[...] instead."
        )
    require_second_derivatives(flat, "Differentiating a solution needs them in every mode, and so does smoothed=True.")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def attach_derivatives(
    flat: FlatProblem, choose: Callable[[], Differentiator], data: Data, best: Best, ending: Ending
) -> Answer:
    """The answer itself, as a differentiable function of `data`. Nothing more is traced until a derivative is taken."""
    return best.answer


def _find_anchor_first(flat: FlatProblem, choose: Callable[[], Differentiator], primals: Any, tangents: Any) -> Any:
    data, best, ending = primals
    if not moving(jax.tree.leaves(tangents[0])):
        return attach_derivatives(flat, choose, *primals), jax.tree.map(jnp.zeros_like, best.answer)
    _require_differentiable(flat)
    with solver_settings():
        how, data = choose(), with_cones_held(flat, data, best)
        anchor = anchor_of(how, data, best, ending)
        (answer, _), (tangent, _) = _jvp(how, (data, best.answer, anchor), tangents)
    return answer, tangent


attach_derivatives.defjvp(_find_anchor_first, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def anchored(how: Differentiator, data: Data, answer: Answer, anchor: Anchor) -> tuple[Answer, tuple[Array, Array]]:
    """The answer and the anchor's unknowns, which have the same derivatives."""
    return answer, (anchor.x, anchor.multipliers)


def _jvp(how: Differentiator, primals: Any, tangents: Any) -> Any:
    data, anchor = primals[0], lax.stop_gradient(primals[2])
    # The results come from `anchored` again, so that this rule also gives the higher derivatives.
    results = anchored(how, *primals)
    leaves, structure = jax.tree.flatten(data)
    steps = moving(jax.tree.leaves(tangents[0]))
    if not steps:
        return results, jax.tree.map(jnp.zeros_like, results)

    def conditions(x: Array, multipliers: Array, inputs: list[Array]) -> Values:
        data = jax.tree.unflatten(structure, replaced(leaves, dict(zip(steps, inputs))))
        return evaluate(how.flat, anchor, x, multipliers, data)

    with solver_settings():
        inputs, input_tangents = [leaves[i] for i in steps], list(steps.values())
        success = anchor.success
        solve = functools.partial(_solve, how, lax.stop_gradient(data.parameters), anchor)
        gated = *failure.gate(success, (results[1], inputs)), failure.zero_if_failed(success, input_tangents)
        tangent = _implicit_tangent(conditions, solve, anchor, *gated)
        tangent = failure.mark_failure(success, tangent, inputs, input_tangents)
        return results, (tangent, (tangent.x, net_multipliers(tangent)))


anchored.defjvp(_jvp, symbolic_zeros=True)


def _implicit_tangent(
    conditions: Callable[[Array, Array, list[Array]], Values],
    solve: Callable[[Array], Array],
    anchor: Anchor,
    unknowns: tuple[Array, Array],
    inputs: list[Array],
    input_tangents: list[Array],
) -> Answer:
    """The system and its unknowns (dx, u) are those of kkt/implicit.py."""
    n, held = len(unknowns[0]), anchor.stiffness == jnp.inf
    w = jnp.where(held, 1, anchor.stiffness)

    def along_unknowns(unknown: Array) -> tuple[tuple[Array, Array], Values]:
        steps = unknown[:n], w * unknown[n:]
        return steps, jax.jvp(lambda x, multipliers: conditions(x, multipliers, inputs), unknowns, steps)[1]

    def equations(change: Values) -> Array:
        return jnp.concatenate([change.stationarity, -w * change.offset])

    def matvec(unknown: Array) -> Array:
        return equations(along_unknowns(unknown)[1]) - jnp.where(jnp.pad(~held, (n, 0)), unknown, 0)

    _, direct = jax.jvp(functools.partial(conditions, *unknowns), (inputs,), (input_tangents,))

    # JAX traces and batches the solve and its transpose separately, unless both are one jitted function.
    solve_whole = jax.jit(solve)

    def inverse(_: Any, rhs: Array) -> Array:
        return solve_whole(rhs)

    # The matrix is symmetric here, but with smoothing its derivative is not, so JAX must transpose `matvec`.
    unknown = lax.custom_linear_solve(matvec, -equations(direct), inverse, inverse)
    (dx, dlambda), indirect = along_unknowns(unknown)
    total = jax.tree.map(jnp.add, direct, indirect)
    # By the envelope theorem the objective needs no dx, which a flat minimum may not determine. That does not hold on
    # the central path, where the objective is not what is minimised.
    objective = direct.lagrangian if anchor.central is None else total.objective
    return Answer(dx, objective, total.rows, Duals(dlambda[n:], total.lower_multiplier, total.upper_multiplier))


def _solve(how: Differentiator, parameters: Any, anchor: Anchor, rhs: Array) -> Array:
    """No factor is kept for a member. Each solve takes the derivatives again and factors them, a block at a time."""
    flat, n = how.flat, how.flat.x.size

    @solver_settings()
    def in_lanes(operands: Any, batched: Any, count: int) -> Array:
        (x, y, stiffness), rhs = to_lanes(operands[1:], batched[1:], count)
        local = how.linearise(flat, operands[0], batched[0], x, y, stiffness[:n] == jnp.inf)
        dx, u, accurate = solved(local, equilibrated(local, x, y, stiffness), rhs[:n], rhs[n:])
        return jnp.where(accurate, jnp.concatenate([dx, u]), jnp.nan)

    operands = parameters, (anchor.x, anchor.multipliers[n:], anchor.stiffness), rhs
    shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    # The sparse back end cannot be mapped, so there each right-hand side takes a lane.
    return in_blocks(in_lanes, how.blocks, operands, shape, last_is_rhs=not flat.is_sparse)
