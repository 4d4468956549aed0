"""A program cut into a few long stretches that XLA's CPU back end compiles as one kernel each.

A pass is hundreds of short loops, and launching one costs about as much as running it.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import staging
from jaxipm.arrays.jaxprs import ELEMENTWISE, bind, inner_jaxprs
from jaxipm.backends.cpu.hints import one_kernel
from jaxipm.backends.cpu.library_calls import holds_spread, in_short_batches, is_spread
from jaxipm.backends.cpu.merging import BODIES, merged
from jaxipm.backends.cpu.reductions import SMALLEST_FOR_LIBRARY
from jaxipm.unstable import Literal

JOINABLE = ELEMENTWISE | frozenset(
    "broadcast_in_dim bitcast_convert_type clz concatenate cond custom_jvp_call dynamic_slice dynamic_update_slice "
    "gather iota jit optimization_barrier pad reduce reduce_and reduce_or rem reshape rev scan shift_left "
    "shift_right_arithmetic slice split squeeze stack stop_gradient transpose unstack while xla_metadata_value "
    "xor".split()
)
"""Only these primitives go in such a kernel. XLA aborts on one that it cannot put there, such as a library call."""
REDUCTIONS = frozenset("cumsum reduce_max reduce_min reduce_sum".split())
"""These go in too, if they are too small for XLA to hand them to a library."""
LAUNCH_BOUND = 4096
"""Kernels are joined for arrays up to this size. Longer loops hide their launches, and ran up to 20% slower joined."""
SHORTEST_STRETCH = 12
"""A stretch of fewer equations is left alone, since it makes only one or two kernels in any case."""


def in_few_kernels(function: Callable[..., Any], *arguments: Any, entries: int = 0, merges: bool = True) -> Any:
    """`function(*arguments)`, to which no JAX transformation may be applied. `entries` is the size of a typical array.

    Its batched calls of LAPACK are also split into short batches; see `library_calls`.
    """
    traced, shapes = staging.trace(function, *arguments)
    results = _run(entries <= LAUNCH_BOUND, merged(traced) if merges else traced, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _fits(equation: Any) -> bool:
    name, types = equation.primitive.name, [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in JOINABLE | REDUCTIONS or equation.effects:
        return False
    if not all(aval.dtype in (bool, "i4", "i8", "u2", "u4", "f4", "f8") for aval in types):
        return False
    plain = name in REDUCTIONS or (name == "reduce" and len(equation.params["jaxpr"].eqns) == 1)
    if plain and types[0].dtype != bool and types[0].size >= SMALLEST_FOR_LIBRARY:
        return False
    return all(_fits(inner) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)


def _variables(atoms: Iterable[Any]) -> dict[Any, None]:
    """An ordered set, so that the same program comes out in every process."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


def _read(values: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def _run(joins: bool, program: Any, *inputs: Any) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs]))
    live = _variables(jaxpr.outvars)
    stretches = []
    for fits, backwards in itertools.groupby(reversed(jaxpr.eqns), lambda one: joins and _fits(one)):
        later, needed = set(live), []
        for equation in backwards:
            if equation.effects or not live.keys().isdisjoint(equation.outvars):
                needed.append(equation)
                live.update(_variables(equation.invars))
        stretches.append((fits, needed[::-1], later))
    for fits, equations, later in reversed(stretches):
        if fits and (len(equations) >= SHORTEST_STRETCH or any(e.primitive.name in BODIES for e in equations)):
            values.update(_as_kernel(equations, values, later))
            continue
        for equation in equations:
            values.update(zip(equation.outvars, _with_kernels_inside(joins, equation, _read(values, equation.invars))))
    return _read(values, jaxpr.outvars)


def _with_kernels_inside(joins: bool, equation: Any, operands: list[Any]) -> list[Array]:
    def rewritten(body: Any) -> Any:
        return jax.make_jaxpr(functools.partial(_run, joins, body))(*body.in_avals)

    if not (joins or holds_spread(equation)):
        return bind(equation, *operands)
    if equation.primitive.name == "jit" and not _fits(equation):
        return _run(joins, equation.params["jaxpr"], *operands)
    if key := BODIES.get(equation.primitive.name):
        equation = equation.replace(params={**equation.params, key: jax.tree.map(rewritten, equation.params[key])})
    return in_short_batches(equation, operands) if is_spread(equation) else bind(equation, *operands)


def _as_kernel(equations: list[Any], values: dict[Any, Any], later: set[Any]) -> dict[Any, Array]:
    made = _variables(variable for equation in equations for variable in equation.outvars)
    read = [v for v in _variables(atom for equation in equations for atom in equation.invars) if v not in made]
    outputs = [v for v in made if v in later]

    def stretch(_: Any, *operands: Array) -> list[Array]:
        own = dict(zip(read, operands))
        for equation in equations:
            own.update(zip(equation.outvars, bind(equation, *_read(own, equation.invars))))
        return _read(own, outputs)

    return dict(zip(outputs, one_kernel(stretch, (), *map(jnp.asarray, _read(values, read)))))
