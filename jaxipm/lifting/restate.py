"""From the traces of the user's functions to those of the lifted problem.

Where it is exact (see `sides`), each entry of a maximum becomes a variable t, with a row t − piece ≥ 0 for each piece.
A minimum is its mirror image. A 2-norm becomes a cone (see `model/cones`). The new variables and rows follow the
user's. Besides the usual programs, a lifted problem has these:

| program | gives |
|---|---|
| "sides" | For each kink that is exact only in some entries or for some arguments, a mask of where it is. |
| "tight" | The value of each t at which it equals its kink, plus a margin. |
| "norms" | The components of each cone. |
| "switches" | What `unlifted` needs. A problem may have this one alone. |
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays.jaxprs import shaped
from jaxipm.arrays.precision import solver_settings
from jaxipm.lifting import unlifted
from jaxipm.lifting.graph import Evaluation, Graph, Node
from jaxipm.lifting.kinks import ROOTS, SWITCHES, is_hypot, mark_kinks
from jaxipm.lifting.reasons import Reason
from jaxipm.lifting.sides import Goals, Sides
from jaxipm.lifting.signs import Signs
from jaxipm.lifting.stated import Lifting
from jaxipm.model.cones import ConeInputs, ConeLayout
from jaxipm.model.flat import FUNCTIONS, FlatProblem
from jaxipm.model.known_limits import KnownLimits
from jaxipm.model.program import Recording, equations
from jaxipm.model.sparsity.flow import facts_about
from jaxipm.model.trees import TreeLayout

Recordings = dict[str, Recording]


class _Choice(NamedTuple):
    """What becomes of the kinks, each in the order of evaluation."""

    variables: list[Node]
    cones: list[Node]
    masked: list[Node]
    """Those of the first two kinds that need a mask."""
    left: dict[Node, Reason]
    """Those that may keep a kink in the problem."""


@solver_settings()
def restate(outline: FlatProblem, recordings: Recordings) -> tuple[FlatProblem, Recordings]:
    """The lifted problem's outline and traces. They are the same as those given if the model has no kink."""
    every = [equation for name in FUNCTIONS for equation in equations(recordings[name].jaxpr)]
    if any(one.effects for one in every) or all(one.primitive.name not in SWITCHES | ROOTS for one in every):
        return outline, recordings
    objective = recordings["objective"]
    types = [variable.aval for variable in objective.jaxpr.invars[len(objective.numbers) :]]
    graph, signs = Graph(types[: len(outline.x.shapes)], types[len(outline.x.shapes) :], is_hypot), Signs()
    objectives, eq, ineq = (graph.add(name, recordings[name], graph.x + graph.args) for name in FUNCTIONS)
    limits = graph.add("limits", recordings["limits"], graph.args)
    mark_kinks(graph, signs)
    goals = Goals(objectives, eq, ineq, row_limits=limits[1::2])
    choice = _choose(signs, goals)
    sites = unlifted.sites(choice.left, goals)
    if not (choice.variables or choice.cones or sites):
        return outline, recordings
    record = _Recorder(graph, choice, outline.dtype)
    new = {"switches": record(lambda given: unlifted.switches(sites, given.evaluate, given.masks))[0]} if sites else {}
    if not (choice.variables or choice.cones):
        return outline, recordings | new

    def all_rows(given: _Given) -> tuple[list[Array], list[list[Array]]]:
        return given.evaluate(goals.ineq), [_rows(node, given) for node in choice.variables]

    def components(given: _Given) -> list[Array]:
        return [node.kink.pieces(*given.evaluate(node.kink.operands))[0] for node in choice.cones]

    new["objective"] = record(lambda given: given.evaluate(goals.objective))[0]
    new["eq"] = record(lambda given: given.evaluate(goals.eq))[0]
    new["ineq"], (_, rows) = record(all_rows)
    new["tight"] = record(_tight_variables, is_tight=True)[0]
    new["norms"] = record(components)[0]
    new["sides"] = Recording.of(functools.partial(_masks, graph, signs, goals, choice), [], record.args)[0]
    added_x, added_rows = TreeLayout.of(record.added), TreeLayout.of(rows)

    def all_limits(_: Any, args: list[Array]) -> list[Array]:
        added = zip((added_x.size, added_rows.size) * 2, (-np.inf, 0, np.inf, np.inf))
        stated = Evaluation(zip(graph.args, args))(limits)
        return [jnp.append(part, jnp.full(size, limit, outline.dtype)) for part, (size, limit) in zip(stated, added)]

    new["limits"] = Recording.of(all_limits, [], record.args)[0]
    in_objective = [own for own, node in zip(rows, choice.variables) if node.function == "objective"]
    return dataclasses.replace(
        outline,
        x=TreeLayout.of((outline.x.abstract(), added_x.abstract())),
        ineq=TreeLayout.of((outline.ineq.abstract(), added_rows.abstract())),
        known_limits=KnownLimits.nothing(outline.x.size + added_x.size, outline.ineq.size + added_rows.size),
        cones=record.cones,
        lifting=Lifting(outline.x, outline.ineq, added_rows, TreeLayout.of(in_objective).size, len(choice.masked)),
    ), new


def _choose(signs: Signs, goals: Goals) -> _Choice:
    sides: dict[Node, Any] = {}

    def masks() -> list[Array]:
        sides.update(Sides(signs, None).of(goals))
        return [side.exact for side in sides.values() if side.exact is not None]

    traced = jax.make_jaxpr(masks)()
    found = (fact.value() for fact in facts_about(traced, traced.jaxpr.outvars))
    choice = _Choice([], [], [], {})
    for node, side in sides.items():
        exact = None if side.exact is None else next(found)
        certainly, possibly = np.zeros((2, 1), bool) if exact is None else exact
        if possibly.any():
            (choice.cones if node.kink.is_norm else choice.variables).append(node)
        if possibly.any() and not certainly.all():
            choice.masked.append(node)
        if side.reason is not None and not certainly.all():
            choice.left[node] = Reason.SIGN if (possibly & ~certainly).any() else side.reason
    return choice


def _masks(graph: Graph, signs: Signs, goals: Goals, choice: _Choice, _: Any, args: list[Array]) -> list[Array]:
    sides: Any = Sides(signs, Evaluation(zip(graph.args, args))).of(goals) if choice.masked else {}
    return [sides[node].exact[0] for node in choice.masked]


class _Given(NamedTuple):
    """What a function of the lifted problem is given."""

    evaluate: Evaluation
    variables: dict[Node, Array]
    masks: dict[Node, Array]


class _Recorder:
    """Traces functions of (x, t, *args, *masks, *cone inputs)."""

    def __init__(self, graph: Graph, choice: _Choice, dtype: np.dtype) -> None:
        self._graph, self._choice, self._dtype = graph, choice, dtype
        self.args = [shaped(value.aval) for value in graph.args]
        self.added = [shaped(node.results[0].aval, dtype) for node in choice.variables]
        shapes = (jax.eval_shape(n.kink.pieces, *(shaped(a.aval) for a in n.kink.operands))[0] for n in choice.cones)
        self.cones = ConeLayout(TreeLayout.of([shaped(shape, dtype) for shape in shapes])) if choice.cones else None

    def __call__(self, results: Callable[[_Given], Any], is_tight: bool = False) -> tuple[Recording, Any]:
        """With `is_tight`, each kink keeps its own value, and its t says what margin to add."""
        graph, choice, cones = self._graph, self._choice, self.cones

        def function(_: Any, x: list[Array], t: list[Array], args: list[Array], given: list[Array], inputs: Any) -> Any:
            evaluate, masks = Evaluation(zip(graph.x + graph.args, x + args)), dict(zip(choice.masked, given))
            for node, variable in zip(choice.variables, t):
                value = functools.partial(_tight if is_tight else _lifted, node, variable, masks.get(node))
                evaluate.replace(node, node.kink.operands if is_tight or node in masks else [], value)
            for node, own in zip(choice.cones, cones.split(inputs) if cones else ()):
                evaluate.replace(node, node.kink.operands, functools.partial(_cone, node, own, masks.get(node)))
            return results(_Given(evaluate, dict(zip(choice.variables, t)), masks))

        x = [shaped(value.aval) for value in graph.x]
        masks = [shaped(node.results[0].aval, bool) for node in choice.masked]
        inputs = cones and jax.tree.map(shaped, cones.neutral(self._dtype))
        return Recording.of(function, [], x, self.added, self.args, masks, inputs)


def _tight_variables(given: _Given) -> list[Array]:
    values = given.evaluate([node.results[0] for node in given.variables])
    return [jnp.where(given.masks.get(node, True), value, 0) for node, value in zip(given.variables, values)]


def _lifted(node: Node, t: Array, mask: Array | None, *operands: Array) -> Array:
    t = t.astype(node.results[0].aval.dtype)
    return t if mask is None else jnp.where(mask, t, node.kink.plain(*operands))


def _tight(node: Node, margin: Array, mask: Array | None, *operands: Array) -> Array:
    value = node.kink.plain(*operands)
    size = jnp.abs(jax.lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0)))
    margin = margin if mask is None else margin * mask
    return value + (node.kink.convexity * margin * (size + size.mean())).astype(value.dtype)


def _cone(node: Node, inputs: ConeInputs, mask: Array | None, *operands: Array) -> Array:
    (components,) = node.kink.pieces(*operands)
    return inputs.norm(components, mask).astype(node.results[0].aval.dtype)


def _rows(node: Node, given: _Given) -> list[Array]:
    """Where the kink is not lifted, nothing reads t, and the rows only keep it between −1 and 1."""
    kink, mask, rows = node.kink, given.masks.get(node), []
    t = jnp.expand_dims(given.variables[node], kink.axes)
    for number, piece in enumerate(kink.pieces(*given.evaluate(kink.operands))):
        row = t - piece if kink.convexity > 0 else piece - t
        if kink.may_be_infinite[number]:
            row = jnp.where(kink.convexity * piece == -jnp.inf, 1, row)
        if mask is not None:
            signs = np.where((number + sum(np.indices(piece.shape, sparse=True)[a] for a in kink.axes)) % 2, -1, 1)
            row = jnp.where(jnp.expand_dims(mask, kink.axes), row, 1 + signs.astype(np.int8) * t)
        rows.append(row)
    return rows
