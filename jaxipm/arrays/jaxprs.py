"""Helpers shared by the interpreters of jaxprs."""

from typing import Any

import jax
from jax import Array

from jaxipm.unstable import AbstractRef

ELEMENTWISE = frozenset(
    "abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq erf exp expm1 ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square sub tan "
    "tanh".split()
)


def shaped(aval: Any, dtype: Any = None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, dtype or aval.dtype)


def inner_jaxprs(equation: Any) -> list[Any]:
    return [inner for inner in jax.tree.leaves(list(equation.params.values())) if hasattr(inner, "eqns")]


def holds_refs(jaxpr: Any) -> bool:
    return any(
        any(isinstance(atom.aval, AbstractRef) for atom in one.invars) or any(map(holds_refs, inner_jaxprs(one)))
        for one in jaxpr.eqns
    )


def scan_parts(equation: Any) -> tuple[int, int]:
    """The numbers of a scan's constant and carried operands. The scanned ones have one axis more than in its body."""
    body = equation.params["jaxpr"]
    unscanned = sum(atom.aval.shape == aval.shape for atom, aval in zip(equation.invars, body.in_avals))
    carried = sum(atom.aval.shape == aval.shape for atom, aval in zip(equation.outvars, body.out_avals))
    return unscanned - carried, carried


def bind(equation: Any, *arrays: Any) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
