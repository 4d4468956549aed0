"""A jaxpr as a Python function of NumPy calls, a line for each equation. What has no rule is left to JAX."""

import functools
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, Var
from jax.extend.core.primitives import closed_call_p

from jaxipm.arrays.jaxprs import bind, scan_parts
from jaxipm.executor import arithmetic, moves
from jaxipm.executor.source import CALL_WORK, SCALAR_WORK, Source, Value, listed, stored, to_stored

CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
CALLS |= dict.fromkeys((closed_call_p.name, "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
"""Their bodies are copied in."""
UNCHANGED = ("stop_gradient", "copy", "optimization_barrier", "name")
INDEXED = ("gather", "scatter", "scatter-add", "scatter-sub")
RULES = moves.MOVES | arithmetic.COMPUTATIONS
KNOWN = {*CALLS, *UNCHANGED, *INDEXED, *RULES, *arithmetic.ELEMENTWISE, "cond", "while", "scan", "custom_linear_solve"}
MATRIX_WORK, JAX_WORK = 4.0, 30.0
"""Of a call of LAPACK, and of JAX."""
FEW_ENTRIES = 256
"""Up to here a reduction spends its time in setting up, and a search or a dot product is five times quicker."""

_PLAIN = frozenset(map(np.dtype, arithmetic.DTYPES))
_ON_BOOLEANS = {"not": "no if {0} else yes", "ne": "{0} ^ {1}", "eq": "no if {0} ^ {1} else yes"}
"""NumPy's scalars take the slow way of arrays for these."""
_SEARCHES = dict(reduce_max="argmax", reduce_min="argmin", reduce_or="argmax", reduce_and="argmin")

python_call = Primitive("python_call")
"""`function(*arrays)`, with results of the types `results`. Only this executor can run it."""
python_call.multiple_results = True
python_call.def_abstract_eval(lambda *_, function, results: results)


def on_host(array: Any, dtype: Any) -> Any:
    return to_stored(np.asarray(array, dtype))


class Function:
    """Its arguments are the `fixed` values that are not constants, and then the rest of the jaxpr's inputs.

    It is translated when first called, so that a branch that is never taken costs nothing.
    """

    def __init__(self, jaxpr: Any, fixed: Sequence[Value] = (), carried: int = 0) -> None:
        self._jaxpr, self._fixed, self._carried, self._updated = jaxpr, fixed, carried, list[int]()

    @functools.cached_property
    @np.errstate(all="ignore")
    def run(self) -> Callable[..., Any]:
        source, jaxpr = _Translation(), self._jaxpr
        fixed = [source.new(v.shape) if v.constant is None else source.constant(v.constant) for v in self._fixed]
        rest = [source.new(stored(aval.shape)) for aval in jaxpr.in_avals[len(fixed) :]]
        results = [
            source.whole(v, stored(a.shape)) for v, a in zip(source.copy_in(jaxpr, fixed + rest), jaxpr.out_avals)
        ]
        function, self._updated = source.finish(_variable(fixed) + rest, results, rest[: self._carried])
        return function

    def own(self, carry: Sequence[Any]) -> list[Any]:
        """The first carry of a loop, with copies of the arrays that this body updates in place."""
        assert self.run is not None
        return [array.copy() if i in self._updated else array for i, array in enumerate(carry)]


@functools.lru_cache(maxsize=1024)
def _alone(equation: Any) -> Function:
    given, made = [Var(atom.aval) for atom in equation.invars], equation.outvars
    body = dict(constvars=(), invars=given, eqns=[equation.replace(invars=given)], outvars=made)
    return Function(SimpleNamespace(**body, in_avals=[v.aval for v in given], out_avals=[v.aval for v in made]))


@np.errstate(all="ignore")
def evaluate(equation: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    results = _alone(equation).run(*map(to_stored, arrays))
    return [np.asarray(result).reshape(variable.aval.shape) for result, variable in zip(results, equation.outvars)]


class _Translation(Source):
    def copy_in(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(jaxpr.invars, inputs))
        values.update((v, self.constant(on_host(c, v.aval.dtype))) for v, c in zip(jaxpr.constvars, constants))

        def read(atoms: Any) -> list[Value]:
            return [self.constant(on_host(a.val, a.aval.dtype)) if hasattr(a, "val") else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._equation(equation, read(equation.invars))))
        return read(jaxpr.outvars)

    def _equation(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            return self.copy_in(settings[CALLS[name]], operands)
        if name == "custom_linear_solve":
            lengths = settings["const_lengths"]
            own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.copy_in(settings["jaxprs"].solve, own + operands[sum(lengths) :])
        if name in UNCHANGED:
            return operands
        if name == "cond" and operands[0].constant is not None:
            return self.copy_in(settings["branches"][operands[0].constant], operands[1:])
        if name == "cond":
            which, given = operands[0], _variable(operands[1:])
            branches = self.name([Function(branch, operands[1:]) for branch in settings["branches"]])
            return self._results(equation, f"{branches}[{which.name}].run({listed(given)})", [which, *given])
        if name == "scan" or (name == "while" and not settings["cond_jaxpr"].out_avals[0].shape):
            return self._loop(equation, operands)
        if equation.primitive is python_call:
            return self._call(equation, settings["function"], operands)
        if name in KNOWN and all(atom.aval.dtype in _PLAIN for atom in (*equation.invars, *equation.outvars)):
            if len(equation.outvars) == 1 and (result := self._without_wholes(equation, operands)):
                return [result]
            if equation.outvars and (results := self._by_rule(equation, operands)):
                return results

        def by_jax(*arrays: Any) -> list[Any]:
            with jax.core.eval_context(), jax.debug_nans(False):
                return [np.asarray(a, v.aval.dtype) for a, v in zip(bind(equation, *arrays), equation.outvars)]

        return self._call(equation, by_jax, operands, JAX_WORK)

    def _elementwise(self, equation: Any, operands: list[Value]) -> Value | None:
        operands = list(map(self.least, operands))
        name, (first, *_), dtype = equation.primitive.name, operands, equation.outvars[0].aval.dtype
        shapes, given = {value.shape for value in operands} - {()}, equation.invars[0].aval.dtype
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        if (text := arithmetic.formula(equation, scalars=not shape)) is None:
            return None
        if name == "convert_element_type" and given == dtype:
            return first
        known = [None if value.shape else value.constant for value in operands]
        for side in (0, 1) if name in ("mul", "and", "or") and given.kind in "bf" else (1,) * (name == "div"):
            if known[side] == (name != "or"):
                return operands[1 - side]
            if known[side] is not None and given.kind == "b":
                return operands[side]
        if name == "select_n" and len({value.name for value in operands[1:]}) == 1:
            return operands[1]
        chooses = name == "select_n" and not first.shape and given.kind == "b"
        if chooses and first.constant is not None:
            return operands[1 + int(first.constant)]
        if chooses:
            text, operands = "{2} if {0} else {1}", [first, *(self.whole(value, shape) for value in operands[1:])]
        elif shape:
            # Beside an array, NumPy first makes an array of a scalar.
            operands = [
                v if v.shape or v.constant is None else self.line(f"array({v.name})", [v], ()) for v in operands
            ]
        elif given.kind == "b" and name == "convert_element_type":
            text, operands = "{1} if {0} else {2}", [first, self.constant(dtype.type(1)), self.constant(dtype.type(0))]
        else:
            text = _ON_BOOLEANS.get(name, text) if given.kind == "b" else text + "[()]" * ("where" in text)
        return self.line(text.format(*(value.name for value in operands)), operands, shape)

    def _without_wholes(self, equation: Any, operands: list[Value]) -> Value | None:
        """For what can work on its operands as they are stored."""
        name, settings, result = equation.primitive.name, equation.params, equation.outvars[0].aval
        if result.size == 0 or not operands:
            return None if result.size else self.constant(np.zeros(result.shape, result.dtype))
        if name in arithmetic.ELEMENTWISE:
            return self._elementwise(equation, operands)
        first, given = operands[0], equation.invars[0].aval
        absent = given.ndim - len(first.shape)
        if not first.shape and name in ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"):
            return first
        if name == "broadcast_in_dim" and list(axes := settings["broadcast_dimensions"]) == sorted(axes):
            sizes = dict(zip(axes[absent:], first.shape))
            return self.whole(first, tuple(sizes.get(axis, 1) for axis in range(min(sizes), result.ndim)))
        if name == "slice" and result.size == 1:
            place = tuple(
                int(start) * (size > 1) for start, size in zip(settings["start_indices"][absent:], first.shape)
            )
            return self.line(f"{first.name}[{place}]", operands, (), SCALAR_WORK - CALL_WORK, name)
        if name in ("concatenate", "stack") and result.size > 1 and all(a.aval.size == 1 for a in equation.invars):
            return self.whole(self.line(f"array([{listed(operands)}])", operands, (result.size,)), result.shape)
        if name.startswith("reduce_") and result.size == 1 and 0 < given.size <= FEW_ENTRIES and RULES[name](equation):
            if given.size == 1:
                return first
            if name in _SEARCHES and first.shape:
                return self.line(f"{first.name}.flat[{first.name}.{_SEARCHES[name]}()]", operands, ())
            if name == "reduce_sum" and result.dtype.kind == "f":
                ones, first = self.name(np.ones(given.size, result.dtype)), self.whole(first, given.shape)
                return self.line(f"{ones}.dot({first.name}.ravel())", [first], ())
        return None

    def _by_rule(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        name, shape = equation.primitive.name, moves.shape_of(equation)
        function = RULES[name](equation) if name in RULES else moves.taking(equation) if name == "gather" else None
        wholes = [self.whole(value, atom.aval.shape) for value, atom in zip(operands, equation.invars)]
        if function is None and name in INDEXED and (places := moves.flat_places(equation)):
            gathers, filler = name == "gather", equation.params.get("fill_value")
            function = moves.gathering(equation, filler) if gathers else moves.scattering(equation)
            moved = shape if gathers else moves.shape_of(equation, 2)
            wholes[1] = self.line(f"{self.name(places)}({wholes[1].name})", wholes[1:2], moved)
        work = MATRIX_WORK * math.prod(shape[:-2]) * (name in ("cholesky", "triangular_solve", "lu"))
        if function is None or equation.primitive.multiple_results:
            return function and self._call(equation, function, operands, work)
        text = f"{self.name(function)}({listed(wholes)})" + f"[{(0,) * len(shape)}]" * (not stored(shape))
        return [self.line(text, wholes, stored(shape), work, name)]

    def _call(self, equation: Any, function: Any, operands: list[Value], work: float = 0) -> list[Value]:
        wholes = [self.whole(value, atom.aval.shape) for value, atom in zip(operands, equation.invars)]
        text = f"{self.name(function)}({listed(wholes)})"
        ready = all(variable.aval.size != 1 for variable in equation.outvars)
        return self._results(equation, text if ready else f"map(to_stored, {text})", wholes, work)

    def _results(self, equation: Any, text: str, read: list[Value], work: float = 0) -> list[Value]:
        return self.results(text, read, [v.aval.shape for v in equation.outvars], work, bool(equation.effects))

    def _loop(self, equation: Any, operands: list[Value]) -> list[Value]:
        settings, is_scan = equation.params, equation.primitive.name == "scan"
        split, carried = settings.get("cond_nconsts", 0), len(equation.outvars)
        count, carried = scan_parts(equation) if is_scan else (len(operands) - carried, carried)
        body = Function(settings["jaxpr" if is_scan else "body_jaxpr"], operands[split:count], carried)
        test = equation if is_scan else Function(settings["cond_jaxpr"], operands[:split])
        shapes = [atom.aval.shape for atom in equation.invars[count:]]
        carry = list(map(self.whole, operands[count : count + carried], map(stored, shapes)))
        sequences = list(map(self.whole, operands[count + carried :], shapes[carried:]))
        groups = _variable(operands[split:count]), carry, sequences if is_scan else _variable(operands[:split])
        function = self.name(functools.partial(_scan if is_scan else _while, test, body))
        text = f"{function}({', '.join(f'[{listed(group)}]' for group in groups)})"
        return self._results(equation, text, sum(groups, []))


def _variable(values: Sequence[Value]) -> list[Value]:
    return [value for value in values if value.constant is None]


def _while(test: Function, body: Function, fixed: list[Any], carry: list[Any], tested: list[Any]) -> list[Any]:
    state = carry
    while test.run(*tested, *state)[0]:
        state = body.run(*fixed, *(body.own(carry) if state is carry else state))
    return state


def _scan(equation: Any, body: Function, fixed: list[Any], carry: list[Any], sequences: list[Any]) -> list[Any]:
    stacks = [np.empty(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars[len(carry) :]]
    carry = body.own(carry)
    for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        carry = body.run(*fixed, *carry, *[to_stored(sequence[step]) for sequence in sequences])
        for stack in reversed(stacks):
            stack[step] = carry.pop()
    return carry + list(map(to_stored, stacks))
