"""Which rows x can change at all, given a member's own arguments.

A row that is flat wherever it was tried may lie on a plateau, or be constant, like the balance of a bus whose only line
an argument has switched off. Values and derivatives cannot tell these apart, so the trace is run on marks instead.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays.jaxprs import ELEMENTWISE, bind
from jaxipm.model.degrees import LINEAR, LINEAR_IN
from jaxipm.model.flat import FlatProblem, Parameters

ENTRY_BY_ENTRY = ELEMENTWISE | {"complex", "conj", "imag", "real"}
KEEP_ZEROS = frozenset("abs add add_any complex conj convert_element_type imag neg real square sub".split())
"""These give zero where all their operands are zero."""
MOVES_AND_SUMS = (LINEAR | LINEAR_IN.keys()) - ENTRY_BY_ENTRY | {"select_n"}
"""Marks cannot cancel in these."""


class _Marks(NamedTuple):
    """Ones and zeros, with the shape and the dtype of the value that they stand for."""

    reached: Array
    """The entries that x may change."""
    nonzero: Array
    """The entries that may be other than zero."""

    @classmethod
    def of(cls, operand: Any) -> "_Marks":
        if isinstance(operand, cls):
            return operand
        return cls(jnp.zeros_like(operand), (operand != 0).astype(operand.dtype))


def varying_rows(flat: FlatProblem, x: Array, parameters: Parameters, free: Array) -> Array:
    """1 for each row that may depend on one of the `free` variables at some x, and 0 for the others."""
    if flat.has_effects or flat.has_refs or any(flat.programs[name].uses("random") for name in ("eq", "ineq")):
        return jnp.full(flat.row_count, jnp.max(free))
    [rows] = _run(jax.make_jaxpr(lambda x: flat.rows(x, parameters))(x), [_Marks(free, jnp.ones_like(free))])
    return rows.reached if isinstance(rows, _Marks) else jnp.zeros(flat.row_count, free.dtype)


def _run(closed: Any, inputs: list[Any]) -> list[Any]:
    """Each input and result is its `_Marks` if it may depend on x, and otherwise its value."""
    values = dict(zip((*closed.jaxpr.constvars, *closed.jaxpr.invars), (*closed.consts, *inputs)))

    def read(atoms: Any) -> list[Any]:
        return [jnp.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom] for atom in atoms]

    for equation in closed.jaxpr.eqns:
        operands = read(equation.invars)
        results: list[Any]
        if not any(isinstance(one, _Marks) for one in operands):
            results = bind(equation, *operands)
        elif equation.primitive.name == "jit":
            results = _run(equation.params["jaxpr"], operands)
        else:
            results = list(map(_in_shape, _marked(equation, operands), equation.outvars))
        values.update(zip(equation.outvars, results))
    return read(closed.jaxpr.outvars)


def _in_shape(marks: _Marks, variable: Any) -> _Marks:
    return _Marks(*(jnp.broadcast_to(part != 0, variable.aval.shape).astype(variable.aval.dtype) for part in marks))


def _marked(equation: Any, operands: list[Any]) -> list[_Marks]:
    """The marks of each result, up to their shape and size. In an unknown primitive, x reaches everything."""
    name, places = equation.primitive.name, range(len(operands))
    marks, varying = list(map(_Marks.of, operands)), [i for i in places if isinstance(operands[i], _Marks)]
    if name in ("mul", "dot_general"):
        factors = [one.nonzero for one in marks]
        terms = (bind(equation, *factors[:i], marks[i].reached, *factors[i + 1 :])[0] for i in varying)
        return [_Marks(_any_of(terms), *bind(equation, *factors))]
    data = places[LINEAR_IN.get(name, slice(None))]
    if name in MOVES_AND_SUMS and all(i in data for i in varying):
        parts = (bind(equation, *(marks[i][k] if i in data else operands[i] for i in places)) for k in (0, 1))
        return list(map(_Marks, *parts))
    if name == "select_n" and varying == [0]:
        differ = _any_of(case != operands[1] for case in operands[1:])
        return [_Marks(differ & (marks[0].reached != 0), _any_of(operands[1:]))]
    reached = _any_of(marks[i].reached if name in ENTRY_BY_ENTRY else jnp.any(marks[i].reached != 0) for i in varying)
    nonzero = _any_of(one.nonzero for one in marks) if name in KEEP_ZEROS else jnp.ones((), bool)
    return [_Marks(reached, nonzero)] * len(equation.outvars)


def _any_of(arrays: Iterable[Array]) -> Array:
    return functools.reduce(jnp.logical_or, (array != 0 for array in arrays))
