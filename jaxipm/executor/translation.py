"""A jaxpr as a Python function of NumPy calls, a line for each equation. What has no rule is left to JAX.

NumPy costs about as much for one number as for a thousand, so the translation spares calls. Constants are folded, a
broadcast is not made until something needs it, and an array of one entry is a NumPy scalar.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive, Var

from jaxipm.arrays.jaxprs import bind, scan_parts
from jaxipm.executor import arithmetic, moves

CALLS = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
"""Their bodies are copied in."""
UNCHANGED = ("stop_gradient", "copy", "optimization_barrier", "name")
SCATTERS = ("scatter", "scatter-add", "scatter-sub")
RULES = moves.MOVES | arithmetic.COMPUTATIONS
KNOWN = {*CALLS, *UNCHANGED, *SCATTERS, *RULES, *arithmetic.ELEMENTWISE, "gather", "cond", "while", "scan"}
SCALAR_WORK, CALL_WORK, ENTRY_WORK, MATRIX_WORK, JAX_WORK = 0.06, 0.7, 0.001, 4.0, 30.0
"""In about microseconds: a line on scalars, one on arrays, an entry of those, a call of LAPACK, and one of JAX."""
LARGE = 4096
"""Entries from which an array is freed as soon as it can be, so that the next one finds its memory in the cache."""

_PLAIN = frozenset(map(np.dtype, arithmetic.DTYPES))

python_call = Primitive("python_call")
"""`function(*arrays)`, with results of the types `results`. Only this executor can run it."""
python_call.multiple_results = True
python_call.def_abstract_eval(lambda *_, function, results: results)


class _Meter(threading.local):
    work = 0.0
    """What this thread has done that compiled code would mostly be spared. It is counted, and never timed."""


meter = _Meter()


class Value(NamedTuple):
    name: str
    shape: tuple[int, ...]
    """As it is stored, which broadcasts to its true shape. It is () if it has one entry."""
    constant: Any = None


class _Line(NamedTuple):
    made: list[Value]
    text: str
    read: Sequence[Value]
    work: float
    effect: bool


def stored(shape: Sequence[int]) -> tuple[int, ...]:
    return () if math.prod(shape) == 1 else tuple(shape)


def to_stored(array: Any) -> Any:
    return array.flat[0] if isinstance(array, np.ndarray) and array.size == 1 else array


def spread(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    whole = np.empty(shape, array.dtype)
    whole[...] = array
    return whole


def on_host(array: Any, dtype: Any) -> Any:
    return to_stored(np.asarray(array, dtype))


class Function:
    """Its arguments are the `fixed` values that are not constants, and then the rest of the jaxpr's inputs.

    It is translated when first called, so that a branch that is never taken costs nothing.
    """

    def __init__(self, jaxpr: Any, fixed: Sequence[Value] = (), carried: int = 0) -> None:
        self._plan = jaxpr, fixed, carried

    @functools.cached_property
    def _translated(self) -> tuple[Callable[..., Any], list[int]]:
        with np.errstate(all="ignore"):
            return _Source().finish(*self._plan)

    @functools.cached_property
    def run(self) -> Callable[..., Any]:
        return self._translated[0]

    def own(self, carry: Sequence[Any]) -> list[Any]:
        """The first carry of a loop, with copies of the arrays that this body updates in place."""
        return [array.copy() if i in self._translated[1] else array for i, array in enumerate(carry)]


@functools.lru_cache(maxsize=1024)
def _alone(equation: Any) -> Function:
    given, made = [Var(atom.aval) for atom in equation.invars], equation.outvars
    types = dict(in_avals=[v.aval for v in given], out_avals=[v.aval for v in made])
    body = dict(constvars=(), invars=given, eqns=[equation.replace(invars=given)], outvars=made)
    return Function(SimpleNamespace(**types, **body))


@np.errstate(all="ignore")
def evaluate(equation: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    results = _alone(equation).run(*map(to_stored, arrays))
    return [np.asarray(result).reshape(variable.aval.shape) for result, variable in zip(results, equation.outvars)]


class _Source:
    def __init__(self) -> None:
        self.scope: dict[str, Any] = dict(arithmetic.NAMESPACE, spread=spread, to_stored=to_stored, meter=meter)
        self.lines: list[_Line] = []
        self.known: dict[Any, Any] = {}
        self.count, self.updates, self.copies = 0, set[str](), set[str]()

    def finish(self, jaxpr: Any, fixed: Sequence[Value], carried: int) -> tuple[Callable[..., Any], list[int]]:
        inputs = [self.new(v.shape) if v.constant is None else self.constant(v.constant) for v in fixed]
        inputs += [self.new(stored(aval.shape)) for aval in jaxpr.in_avals[len(fixed) :]]
        results = [self.whole(v, stored(aval.shape)) for v, aval in zip(self.copy_in(jaxpr, inputs), jaxpr.out_avals)]
        needed, lines = {value.name for value in results}, []
        for line in reversed(self.lines):
            if line.effect or any(value.name in needed for value in line.made):
                last = {v.name for v in line.read if v.name not in needed and math.prod(v.shape) >= LARGE}
                lines.append((line, last - self.scope.keys()))
                needed.update(value.name for value in line.read)
        lines.reverse()
        pairs = zip(inputs[len(fixed) :][:carried], results)
        updates = {i: self._last_update(*pair, [line for line, _ in lines], results) for i, pair in enumerate(pairs)}
        texts = [f"def run({', '.join(v.name for v in inputs if v.constant is None)}):"]
        for line, last in lines:
            text = f"{line.text[:-1]}, in_place=True)" if any(line is one for one in updates.values()) else line.text
            texts.append(f" {text}" + f"; del {', '.join(last)}" * bool(last))
        texts.append(f" meter.work += {CALL_WORK + sum(line.work for line, _ in lines)}")
        exec("\n".join([*texts, f" return [{', '.join(value.name for value in results)}]"]), self.scope)
        return self.scope["run"], [i for i, line in updates.items() if line]

    def _last_update(self, before: Value, after: Value, lines: list[_Line], results: list[Value]) -> _Line | None:
        """The line that makes a loop's next carry from the last, if nothing else can hold a view of either."""
        if after.name not in self.updates or [
            value.name for value in results if value.name in (before.name, after.name)
        ] != [after.name]:
            return None
        *reads, last = [
            line for line in lines if any(v.name in (before.name, after.name) for v in (*line.read, *line.made))
        ]
        sound = last.made[0].name == after.name and [v.name == before.name for v in last.read].count(True) == 1
        return (
            last
            if sound and last.read[0].name == before.name and all(line.made[0].name in self.copies for line in reads)
            else None
        )

    def new(self, shape: tuple[int, ...]) -> Value:
        self.count += 1
        return Value(f"v{self.count}", shape)

    def name(self, thing: Any) -> str:
        self.scope[name := self.new(()).name] = thing
        return name

    def constant(self, array: Any) -> Value:
        if not isinstance(array, np.generic):
            return Value(self.name(array), array.shape, array)
        if (key := (array.dtype, array.tobytes())) not in self.known:
            self.known[key] = Value(self.name(array), (), array)
        return self.known[key]

    def line(self, text: str, read: Sequence[Value], shape: tuple[int, ...]) -> Value:
        """One result that depends on nothing but what is read."""
        if text not in self.known:
            if all(value.constant is not None for value in read):
                self.known[text] = self.constant(eval(text, self.scope))
            else:
                made, sizes = self.new(shape), [math.prod(value.shape) for value in (Value("", shape), *read)]
                work = CALL_WORK + ENTRY_WORK * max(sizes) if shape or "(" in text else SCALAR_WORK
                self.lines.append(_Line([made], f"{made.name} = {text}", read, work, effect=False))
                self.known[text] = made
        return self.known[text]

    def whole(self, value: Value, shape: tuple[int, ...]) -> Value:
        if value.shape == shape:
            return value
        if math.prod(value.shape) == math.prod(shape):
            return self.line(
                f"{value.name}.reshape({shape})" if value.shape else f"{value.name}[{(None,) * len(shape)}]",
                [value],
                shape,
            )
        return self.line(f"spread({value.name}, {shape})", [value], shape)

    def copy_in(self, jaxpr: Any, inputs: list[Value]) -> list[Value]:
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(jaxpr.invars, inputs))
        values.update((v, self.constant(on_host(c, v.aval.dtype))) for v, c in zip(jaxpr.constvars, constants))

        def read(atoms: Any) -> list[Value]:
            return [self.constant(on_host(a.val, a.aval.dtype)) if hasattr(a, "val") else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self.equation(equation, read(equation.invars))))
        return read(jaxpr.outvars)

    def equation(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            return self.copy_in(settings[CALLS[name]], operands)
        if name == "custom_linear_solve":
            lengths = settings["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            return self.copy_in(
                settings["jaxprs"].solve, operands[first : first + lengths.solve] + operands[sum(lengths) :]
            )
        if name in UNCHANGED:
            return operands
        if name == "cond":
            return self.branch(equation, *operands)
        if name == "scan" or (name == "while" and not settings["cond_jaxpr"].out_avals[0].shape):
            return self.loop(equation, operands)
        if equation.primitive is python_call:
            return self.call(equation, settings["function"], operands, work=0)
        plain = all(atom.aval.dtype in _PLAIN for atom in (*equation.invars, *equation.outvars))
        if plain and (results := self.shortcut(equation, operands) or self.by_rule(equation, operands)):
            return results

        def by_jax(*arrays: Any) -> list[Any]:
            with jax.core.eval_context(), jax.debug_nans(False):
                return [on_host(a, v.aval.dtype) for a, v in zip(bind(equation, *arrays), equation.outvars)]

        return self.call(equation, by_jax, operands, JAX_WORK)

    def shortcut(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        """For what needs no operand made whole."""
        name, names = equation.primitive.name, [value.name for value in operands]
        if name not in KNOWN or len(equation.outvars) != 1:
            return None
        result, first = equation.outvars[0].aval, operands[0] if operands else None
        if result.size == 0:
            return [self.constant(np.zeros(result.shape, result.dtype))]
        if name in arithmetic.ELEMENTWISE:
            shapes = {value.shape for value in operands} - {()}
            shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
            if name == "convert_element_type" and equation.invars[0].aval.dtype == result.dtype:
                return operands
            if (text := arithmetic.formula(equation, scalars=not shape)) is None:
                return None
            if name == "select_n" and not operands[0].shape:
                if operands[0].constant is not None:
                    return [operands[1 + int(operands[0].constant)]]
                operands = [operands[0], *(self.whole(value, shape) for value in operands[1:])]
                return [self.line("{2} if {0} else {1}".format(*(value.name for value in operands)), operands, shape)]
            return [
                self.line((text if shape or "where" not in text else f"{text}[()]").format(*names), operands, shape)
            ]
        if first is None:
            return None
        given = equation.invars[0].aval.shape
        if not first.shape and name in ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"):
            return operands
        if name.startswith("reduce_") and math.prod(given) == 1:
            return operands
        if name == "slice" and result.size == 1:
            starts = equation.params["start_indices"][len(given) - len(first.shape) :]
            return [
                self.line(f"{first.name}[{tuple(int(i) * (n > 1) for i, n in zip(starts, first.shape))}]", operands, ())
            ]
        if name == "broadcast_in_dim" and list(axes := equation.params["broadcast_dimensions"]) == sorted(axes):
            sizes = dict(zip(axes[len(given) - len(first.shape) :], first.shape))
            shape = tuple(sizes.get(axis, 1) for axis in range(min(sizes), result.ndim))
            return [self.whole(first, shape)]
        return None

    def by_rule(self, equation: Any, operands: list[Value]) -> list[Value] | None:
        name, work = equation.primitive.name, 0.0
        function = RULES[name](equation) if name in RULES else moves.taking(equation) if name == "gather" else None
        wholes = [self.whole(value, atom.aval.shape) for value, atom in zip(operands, equation.invars)]
        if function is None and name in ("gather", *SCATTERS) and (places := moves.flat_places(equation)):
            gathers = name == "gather"
            function = (
                moves.gathering(equation, equation.params["fill_value"]) if gathers else moves.scattering(equation)
            )
            wholes[1] = self.line(
                f"{self.name(places)}({wholes[1].name})", wholes[1:2], moves.shape_of(equation, None if gathers else 2)
            )
        if function is None:
            return None
        if name in ("cholesky", "triangular_solve", "lu"):
            work = MATRIX_WORK * math.prod(moves.shape_of(equation, 0)[:-2])
        if equation.primitive.multiple_results:
            return self.results(equation, f"{self.name(function)}({', '.join(v.name for v in wholes)})", wholes, work)
        shape = moves.shape_of(equation)
        text = f"{self.name(function)}({', '.join(value.name for value in wholes)})"
        made = self.line(text if stored(shape) else f"{text}[{(0,) * len(shape)}]", wholes, stored(shape))
        if made.constant is None:
            self.lines[-1] = self.lines[-1]._replace(work=self.lines[-1].work + work)
        if name == "gather" or (name == "dynamic_update_slice" and made.shape):
            (self.copies if name == "gather" else self.updates).add(made.name)
        return [made]

    def call(self, equation: Any, function: Callable[..., Any], operands: list[Value], work: float) -> list[Value]:
        wholes = [self.whole(value, atom.aval.shape) for value, atom in zip(operands, equation.invars)]
        return self.results(equation, f"{self.name(function)}({', '.join(v.name for v in wholes)})", wholes, work)

    def results(
        self, equation: Any, text: str, read: Sequence[Value], work: float = 0, ready: bool = False
    ) -> list[Value]:
        """Several, which are `ready` if they come as they are stored."""
        made = [self.new(stored(variable.aval.shape)) for variable in equation.outvars]
        text = text if ready or all(value.shape for value in made) else f"map(to_stored, {text})"
        work += CALL_WORK + 0.2 * CALL_WORK * len(made) * (not ready)
        self.lines.append(
            _Line(made, f"[{', '.join(v.name for v in made)}] = {text}", read, work, bool(equation.effects))
        )
        return made

    def branch(self, equation: Any, which: Value, *operands: Value) -> list[Value]:
        branches = equation.params["branches"]
        if which.constant is not None:
            return self.copy_in(branches[which.constant], list(operands))
        functions, given = self.name([Function(branch, operands) for branch in branches]), _variable(operands)
        text = f"{functions}[{which.name}].run({', '.join(value.name for value in given)})"
        return self.results(equation, text, [which, *given], ready=True)

    def loop(self, equation: Any, operands: list[Value]) -> list[Value]:
        settings = equation.params
        if equation.primitive.name == "while":
            split, carried = settings["cond_nconsts"], len(equation.outvars)
            count = split + settings["body_nconsts"]
            test, body = (
                Function(settings["cond_jaxpr"], operands[:split]),
                Function(settings["body_jaxpr"], operands[split:count], carried),
            )
            function: Any = functools.partial(
                _while, test, body, len(_variable(operands[:split])), len(_variable(operands[:count]))
            )
        else:
            count, carried = scan_parts(equation)
            body = Function(settings["jaxpr"], operands[:count], carried)
            function = functools.partial(_scan, equation, body, len(_variable(operands[:count])), carried)
        shapes = [atom.aval.shape for atom in equation.invars[count:]]
        shapes = [*map(stored, shapes[:carried]), *shapes[carried:]]
        given = _variable(operands[:count]) + list(map(self.whole, operands[count:], shapes))
        return self.results(equation, f"{self.name(function)}({', '.join(v.name for v in given)})", given, ready=True)


def _variable(values: Sequence[Value]) -> list[Value]:
    return [value for value in values if value.constant is None]


def _while(test: Function, body: Function, split: int, count: int, *arrays: Any) -> Sequence[Any]:
    tested, fixed, carry = arrays[:split], arrays[split:count], arrays[count:]
    if not test.run(*tested, *carry)[0]:
        return carry
    state = body.run(*fixed, *body.own(carry))
    while test.run(*tested, *state)[0]:
        state = body.run(*fixed, *state)
    return state


def _scan(equation: Any, body: Function, count: int, carried: int, *arrays: Any) -> list[Any]:
    fixed, carry, sequences = arrays[:count], body.own(arrays[count : count + carried]), arrays[count + carried :]
    stacks = [np.empty(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars[carried:]]
    for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        carry = body.run(*fixed, *carry, *[to_stored(sequence[step]) for sequence in sequences])
        for stack in reversed(stacks):
            stack[step] = carry.pop()
    return carry + list(map(to_stored, stacks))
