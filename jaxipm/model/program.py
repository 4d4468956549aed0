"""One of the user's functions as a jaxpr, kept separate from the numbers that it read when it was traced."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays.jaxprs import inner_jaxprs, shaped
from jaxipm.arrays.staging import try_trace
from jaxipm.model import fingerprint
from jaxipm.model.snapshot import snapshot
from jaxipm.unstable import Literal, Tracer, Var, eval_jaxpr

SMALLEST_SPARSE = 64
"""A captured matrix with fewer entries counts as dense. Using its zeros is not worth a recompilation when they move."""
ORDINARY = frozenset(
    "abs acos add and asin atan atan2 broadcast_in_dim concatenate cond convert_element_type cos cosh cumsum div "
    "dot_general dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota jit le log log1p "
    "logistic lt max min mul ne neg not or pad pow reduce_max reduce_min reduce_prod reduce_sum reshape rev rsqrt scan "
    "scatter-add select_n sin sinh slice split sqrt square squeeze stack sub tan tanh tile transpose unstack".split()
)
"""These primitives have derivatives of every order in both modes. For any other, only tracing a derivative can tell."""


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, and of those nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    jaxpr: Any
    """It has no constants. Its inputs are the numbers that the function read, and then its arguments."""
    baked: dict[int, Any]
    """The numbers that are compiled in, keyed by position. The others are given to each call, as `captured`."""
    number_count: int
    supports: dict[int, np.ndarray]
    """For each captured matrix that is mostly zero, a mask of where it may be nonzero, keyed by position."""

    def _captured_positions(self) -> list[int]:
        return [i for i in range(self.number_count) if i not in self.baked]

    def captured_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [shaped(self.jaxpr.invars[i].aval) for i in self._captured_positions()]

    def captured_supports(self) -> dict[int, np.ndarray]:
        return {k: self.supports[i] for k, i in enumerate(self._captured_positions()) if i in self.supports}

    def argument_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [shaped(variable.aval) for variable in self.jaxpr.invars[self.number_count :]]

    def __call__(self, captured: list[Any], *arguments: Any) -> list[Array]:
        return list(eval_jaxpr(self.jaxpr, [], *self.inputs(captured, *arguments)))

    def inputs(self, captured: list[Any], *arguments: Any) -> list[Any]:
        given = iter([*captured, *arguments])
        return [self.baked[i] if i in self.baked else next(given) for i in range(len(self.jaxpr.invars))]

    def uses(self, *words: str) -> bool:
        """Whether the name of any primitive in it holds one of the words."""
        return any(word in name for name in self._primitives for word in words)

    @property
    def is_ordinary(self) -> bool:
        return self._primitives <= ORDINARY

    @functools.cached_property
    def _primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A fresh trace. The caller decides which of its scalars are compiled in."""

    jaxpr: Any
    numbers: list[Any]
    """What the function read: closed-over arrays, the floats written in it, and its own pytree leaves."""
    indices: frozenset[int]
    """The positions of concrete arrays of integers or booleans. They give the problem its structure."""
    scalars: frozenset[int]
    """The positions of the floats written in it."""

    @classmethod
    def of(cls, function: Callable[..., Any], leaves: list[Any], *arguments: Any) -> tuple["Recording", Any]:
        """Trace `function(leaves, *arguments)`. Returns the shapes of its result too."""
        with jax.default_matmul_precision("highest"):
            # JAX remembers traces by function, and a new wrapper is a new function.
            traced, result = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(leaves, *arguments)
        variables: list[Any] = list(traced.jaxpr.constvars)
        numbers = list(traced.consts)
        scalars = set()

        def lift(atom: Any) -> Any:
            aval = atom.aval
            if not isinstance(atom, Literal) or not (aval.shape or is_float(aval)):
                return atom
            if not aval.shape:
                scalars.add(len(numbers))
            variables.append(Var(aval))
            numbers.append(np.asarray(atom.val, aval.dtype))
            return variables[-1]

        lifted = [equation.replace(invars=list(map(lift, equation.invars))) for equation in snapshot(traced).eqns]
        jaxpr = traced.jaxpr.replace(constvars=[], invars=[*variables, *traced.jaxpr.invars], eqns=lifted)
        # NumPy arrays are copied, so that a later edit in place cannot change part of a cached program.
        numbers = [np.array(n, v.aval.dtype) if _is_on_host(n) else n for n, v in zip(numbers, variables)]
        indices = (i for i, n in enumerate(numbers) if isinstance(n, np.ndarray | jax.Array) and _is_index(n))
        return cls(jaxpr, numbers + leaves, frozenset(indices), frozenset(scalars)), result

    def fingerprint(self) -> Hashable:
        """A key that is equal for recordings that differ in nothing but their floats."""
        indices = tuple((i, fingerprint.of_array(self.numbers[i])) for i in sorted(self.indices))
        has_rules = any(map(fingerprint.has_custom_rule, equations(self.jaxpr)))
        rules = _rules_fingerprint(self.jaxpr) if has_rules else None
        return fingerprint.of_jaxpr(self.jaxpr), indices, self.scalars, rules

    def agreement(self, program: Program) -> set[int]:
        """The scalars that `program` has compiled in with the values that they have here."""
        return {
            i for i in self.scalars & program.baked.keys() if program.baked[i].tobytes() == self.numbers[i].tobytes()
        }

    def fits(self, program: Program) -> bool:
        within = all(
            i in self.supports and not (self.supports[i] & ~mask).any() for i, mask in program.supports.items()
        )
        return within and self.agreement(program) == self.scalars & program.baked.keys()

    @functools.cached_property
    def supports(self) -> dict[int, np.ndarray]:
        known = ((i, n) for i, n in enumerate(self.numbers) if not isinstance(n, Tracer))
        matrices = ((i, n) for i, n in known if jnp.issubdtype(n.dtype, jnp.inexact))
        masks = (
            (i, np.asarray(matrix) != 0)
            for i, matrix in matrices
            if matrix.ndim >= 2 and matrix.size >= SMALLEST_SPARSE
        )
        return {i: mask for i, mask in masks if mask.mean() <= 0.5}

    def program(self, earlier: Program | None, sparse: bool) -> Program:
        """The program for this trace. What has changed since `earlier` is taken to vary, so recompiling soon stops."""
        scalars = self.scalars if earlier is None else self.agreement(earlier)
        baked = {i: np.asarray(self.numbers[i]) for i in (*self.indices, *scalars)}
        supports = self.supports if sparse else {}
        if earlier is not None:
            supports = {i: mask | earlier.supports[i] for i, mask in supports.items() if i in earlier.supports}
        return Program(self.jaxpr, baked, len(self.numbers), supports)

    def captured(self, program: Program) -> list[Any]:
        # An edit in place must not put a nonzero where the program expects none.
        numbers = [np.array(n) if i in program.supports and _is_on_host(n) else n for i, n in enumerate(self.numbers)]
        return [number for i, number in enumerate(numbers) if i not in program.baked]


def _is_on_host(value: Any) -> bool:
    return not isinstance(value, jax.Array) and hasattr(value, "__array__")


def _is_index(array: Any) -> bool:
    return not isinstance(array, Tracer) and any(jnp.issubdtype(array.dtype, k) for k in (jnp.integer, bool))


def _rules_fingerprint(jaxpr: Any) -> Hashable:
    """The fingerprint of the highest derivative that can be traced, since custom derivative rules read values too.

    A rule with `symbolic_zeros` may act differently for each set of zero tangents, so its program equals no other.
    """
    shapes = [shaped(variable.aval) for variable in jaxpr.invars]
    floats = {i: shape for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)}

    def total(floats: dict[int, Array], inputs: list[Array]) -> Array:
        results = eval_jaxpr(jaxpr, [], *(floats.get(i, value) for i, value in enumerate(inputs)))
        return jnp.sum(jnp.array([jnp.sum(result).astype(float) for result in results if is_float(result)]))

    def forward(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda floats, inputs: jax.jvp(lambda floats: function(floats, inputs), (floats,), (floats,))[1]

    def has_symbolic_zeros(jaxpr: Any) -> bool:
        return any(equation.params.get("symbolic_zeros") for equation in equations(jaxpr))

    if has_symbolic_zeros(jaxpr):
        return fingerprint.ByIdentity(jaxpr)
    for derivative in forward(jax.grad(total)), forward(forward(total)), jax.grad(total):
        # A failure is not an error, since the solver may never differentiate with respect to the input that caused it.
        with contextlib.suppress(Exception), jax.default_matmul_precision("highest"):
            traced, error = try_trace(derivative, floats, shapes)
            if error is None and not has_symbolic_zeros(traced):
                return fingerprint.of_jaxpr(traced.jaxpr), tuple(map(fingerprint.of_array, traced.consts))
    return fingerprint.ByIdentity(jaxpr)
