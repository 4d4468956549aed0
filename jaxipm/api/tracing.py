"""Tracing a `Problem` to programs, so that compiled code is looked up by what the functions compute.

Each new `Problem` is traced, and so sees the globals, attributes and closed-over arrays of the moment. A trace
that matches an earlier one takes over its `FlatProblem`, whose cache holds the compiled solver.
"""

import dataclasses
import inspect
import itertools
import os
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays.caches import Cache
from jaxipm.arrays.forks import to_device
from jaxipm.arrays.precision import solver_settings
from jaxipm.lifting.restate import restate
from jaxipm.model.fingerprint import ByIdentity, hashable
from jaxipm.model.flat import FUNCTIONS, FlatProblem, Parameters
from jaxipm.model.known_limits import KnownLimits
from jaxipm.model.program import Recording, equations, is_float
from jaxipm.model.trees import TreeLayout, as_arrays
from jaxipm.problem import Problem, SumOfSquares, limit_pair, split_arrays
from jaxipm.runtime import interrupts
from jaxipm.runtime.devices import without_mesh
from jaxipm.runtime.packing import Inputs
from jaxipm.unstable import holds_tracers, outside_any_trace

ARRAY_TYPES = jax.Array, np.ndarray, np.number

LONG_TRACE = 1000
"""From this many equations, a function and its derivatives take longer to trace than the solver, so we warn."""

SMALL_SIZE, SMALL_TRACE, SMALL_DATA = 100, 200, 2**14
"""A problem counts as small, so that its traces take little memory, up to this many variables and rows, this many
equations, and this many entries in one array."""

_traces: weakref.WeakKeyDictionary[Problem, dict[Hashable, tuple[FlatProblem, Parameters, Any]]] = (
    weakref.WeakKeyDictionary()
)
"""Each problem's traces, by input types. The third item keeps the flat problem's cache entries alive as long as the
`Problem`."""
_fingerprints: weakref.WeakKeyDictionary[FlatProblem, Hashable] = weakref.WeakKeyDictionary()
"""The flat problems, oldest first. An entry lasts as long as a `Problem` uses it, or its cache is a recent one."""
_lock = threading.Lock()


def _renew_lock() -> None:
    """Replace the lock after a fork, since the thread that held it does not exist in the child."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A part of an argument that is handed to the user's functions as it is, and never traced."""

    key: Any

    @property
    def value(self) -> Any:
        return self.key.value if isinstance(self.key, ByIdentity) else self.key


def _with_statics_restored(tree: Any) -> Any:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda node: node.value if is_static(node) else node, tree, is_leaf=is_static)


def read_arguments(problem: Any, x0: Any, args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Check the types of a call's arguments, and return `x0` and `args` as pytrees of arrays."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxipm.Problem, not a {type(problem).__name__}. Wrap it: Problem(objective)."
        )

    def read(arg: Any, name: str) -> Any:
        # An argument that holds a function is a model, whose Python numbers may be sizes and switches.
        if any(map(callable, jax.tree.leaves(arg))):
            return jax.tree.map(lambda leaf: leaf if isinstance(leaf, ARRAY_TYPES) else _Static(hashable(leaf)), arg)
        return as_arrays(arg, name)

    return as_arrays(x0, "x0"), tuple(read(arg, f"args[{i}]") for i, arg in enumerate(args))


def without_statics(inputs: Inputs) -> Inputs:
    """After tracing only the arrays matter, so a new function that computes the same compiles nothing."""
    return inputs._replace(args=tuple(jax.tree.leaves(inputs.args)))


def flatten_problem(
    problem: Problem, x0: Any, args: tuple[Any, ...], axes: tuple[int | None, ...] | None = None, lift: bool = False
) -> tuple[FlatProblem, Parameters]:
    """Trace the problem at one member's shapes, and return it with its captured values. The caller adds "args".

    `axes` gives the batch axis, if any, of each leaf of (x0, args). With `lift`, any kinks are lifted.
    """
    leaves, structure = jax.tree.flatten((x0, args))
    types = tuple(map(_member_type, leaves, axes or [None] * len(leaves)))
    key = structure, types, jax.dtypes.canonicalize_dtype(np.float64), lift
    traces = _traces.setdefault(problem, {})
    if key in traces:
        return traces[key][:2]
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    with without_mesh():
        flat, parameters = _trace(problem, lift, *jax.tree.unflatten(structure, shapes))
    entries = flat.cache.renew()
    # A tracer dies with its trace, so a problem that holds one is traced each time.
    if not holds_tracers(parameters):
        if outside_any_trace() and jax.device_count() == 1:
            # The limits are moved now, or else each call would copy them to the device again.
            parameters["limits"] = to_device(parameters["limits"])
        traces[key] = flat, parameters, entries
    return flat, parameters


def _member_type(leaf: Any, axis: int | None) -> tuple[tuple[int, ...], Any, bool]:
    if type(leaf) is np.ndarray and leaf.dtype.kind == "f":  # `typeof` is slow on this usual case.
        shape, dtype, weak = leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    else:
        aval = jax.typeof(leaf)
        shape, dtype, weak = aval.shape, aval.dtype, aval.weak_type
    return shape if axis is None else shape[:axis] + shape[axis + 1 :], dtype, weak


def _trace(problem: Problem, lift: bool, x0: Any, args: tuple[Any, ...]) -> tuple[FlatProblem, Parameters]:
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(x0)):
        raise TypeError("x0 is complex. Use its real and imaginary parts as separate variables.")
    x = TreeLayout.of(x0)
    if x.size == 0:
        raise ValueError("x0 holds no numbers. Give a starting value for at least one variable.")
    recordings, outputs = {}, {}
    if isinstance(problem.objective, SumOfSquares):
        recordings["residuals"], residuals = _record_function("residuals", problem.objective.residuals, x, args)
        if not TreeLayout.of(residuals).size:
            raise ValueError("residuals returned no numbers. Return the differences between the model and the data.")
    for name in FUNCTIONS:
        recordings[name], outputs[name] = _record_function(name, getattr(problem, name), x, args)
        interrupts.check()
    if getattr(outputs["objective"], "shape", None) != ():
        raise ValueError(
            f"objective must return a scalar, but it returned {TreeLayout.of(outputs['objective']).describe()}. "
            "Reduce it to one number, with jnp.sum for instance."
        )
    # The coarsest type that x or a result passes through limits the accuracy of the whole solve.
    results = [leaf for leaf in jax.tree.leaves(outputs) if leaf.size and is_float(leaf)]
    dtype = min(x.dtypes + TreeLayout.of(results).dtypes, key=lambda dtype: dtype.itemsize)
    objective, eq, ineq = (TreeLayout.of(outputs[name]) for name in FUNCTIONS)
    recordings["limits"] = _record_limits(problem, x, ineq, dtype, args)
    limits_read_args = callable(problem.bounds) or callable(problem.ineq_bounds)
    known = KnownLimits.nothing(x.size, ineq.size)
    outline, stated = FlatProblem(x, eq, ineq, objective.dtypes[0], dtype, {}, limits_read_args, known), recordings
    if lift:
        outline, recordings = restate(outline, stated)
    if not limits_read_args:
        outline = dataclasses.replace(outline, known_limits=outline.known_limits.read(recordings["limits"]))
    flat = _reuse_or_create(outline, recordings, stated)
    return flat, {name: recording.captured(flat.programs[name]) for name, recording in recordings.items()}


def _reuse_or_create(
    outline: FlatProblem, recordings: dict[str, Recording], stated: dict[str, Recording]
) -> FlatProblem:
    """Return an earlier flat problem that these recordings fit, or else a new one.

    A float written in a function is compiled in, where XLA can simplify with it. Once it has been seen to
    change it becomes an input, so that a loop over its values compiles twice and no more. What is known of the limits
    is treated in the same way.
    """
    shapes = outline.x, outline.eq, outline.ineq, outline.objective_dtype, outline.dtype, outline.limits_read_args
    fingerprint = (
        shapes,
        outline.lifting,
        outline.cones,
        tuple(recording.fingerprint() for recording in recordings.values()),
    )
    fingerprint = hash(fingerprint), fingerprint  # type: ignore[assignment]
    known = outline.known_limits
    with _lock:
        matches = [flat for flat, other in _fingerprints.items() if other == fingerprint]
        for flat in matches:
            fits = all(trace.fits(flat.programs[name]) for name, trace in recordings.items())
            if fits and flat.known_limits.covers(known):
                return flat
        earlier = matches[-1].programs if matches else {}
        if not matches:
            _warn_of_length(stated)
        programs = {
            name: trace.program(earlier.get(name), sparse=name in FUNCTIONS) for name, trace in recordings.items()
        }
        if not all(flat.known_limits.covers(known) for flat in matches):
            known = KnownLimits.nothing(outline.x.size, outline.ineq.size)
        cache = Cache(_is_small(outline, recordings))
        flat = dataclasses.replace(outline, programs=programs, known_limits=known, cache=cache)
        _fingerprints[flat] = fingerprint
    return flat


def _is_small(outline: FlatProblem, recordings: dict[str, Recording]) -> bool:
    all_equations = [equation for name in FUNCTIONS for equation in equations(recordings[name].jaxpr)]
    largest = max((getattr(atom.aval, "size", 0) for equation in all_equations for atom in equation.invars), default=0)
    size = outline.x.size + outline.row_count
    return size <= SMALL_SIZE and len(all_equations) <= SMALL_TRACE and largest <= SMALL_DATA


def _warn_of_length(recordings: dict[str, Recording]) -> None:
    def length(jaxpr: Any) -> int:
        return sum(length(one.params["jaxpr"]) if one.primitive.name == "jit" else 1 for one in jaxpr.eqns)

    count, name = max((length(recording.jaxpr), name) for name, recording in recordings.items())
    if count >= LONG_TRACE:
        # Code that is run by `exec` may have no module name.
        modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe()))
        own_frames = len(list(itertools.takewhile(lambda module: module.startswith("jaxipm."), modules)))
        warnings.warn(
            f"{name} traces to {count:,} operations, so it is slow to differentiate and to compile. If a Python loop "
            "repeats one step, write the step once and map it: jax.vmap(step)(states[:-1], controls) - states[1:]. "
            "Use jax.lax.scan if each step needs the last one's result. See 'Loops' in docs/modelling.md.",
            stacklevel=1 + own_frames,
        )


def _record_function(name: str, function: Any, x: TreeLayout, args: tuple[Any, ...]) -> tuple[Recording, Any]:
    arrays, rebuild = split_arrays(function)

    def call(arrays: list[Array], x: Any, args: tuple[Any, ...]) -> Any:
        if function is None:
            return None
        result = _call_user(name, rebuild(arrays), "x, *args", x, *args)
        if result is None:
            raise TypeError(f"{name} returned None. End it with a return statement; () stands for no rows.")
        return jax.tree.map(lambda leaf: _real(name, leaf), result)

    return Recording.of(call, arrays, x.abstract(), args)


def _record_limits(
    problem: Problem, x: TreeLayout, ineq: TreeLayout, dtype: np.dtype, args: tuple[Any, ...]
) -> Recording:
    arrays, rebuild = split_arrays((problem.bounds, problem.ineq_bounds))

    def limits(arrays: list[Array], args: tuple[Any, ...]) -> list[Array]:
        """The lower limits of x and of the rows, and then the upper ones."""
        lowers, uppers = [], []
        blocks = ("bounds", x, "x", None), ("ineq_bounds", ineq, "ineq", 0.0)
        for pair, (name, layout, target, default) in zip(rebuild(arrays), blocks):
            if callable(pair):
                pair = as_arrays(limit_pair(name, _call_user(name, pair, "*args", *args)), name)
            lower, upper = (default, None) if pair is None else pair
            lowers.append(layout.broadcast(lower, -jnp.inf, dtype, f"{name}[0]", target))
            uppers.append(layout.broadcast(upper, jnp.inf, dtype, f"{name}[1]", target))
        return lowers + uppers

    with solver_settings():
        return Recording.of(limits, arrays, args)[0]


def _real(name: str, leaf: Any) -> Array:
    try:
        array = jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(f"{name} returned a {type(leaf).__name__}. Return arrays or numbers.") from None
    if array.dtype == bool:
        raise TypeError(f"{name} returned booleans. Return the difference a - b in place of a comparison.")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} returned complex numbers. Return real and imaginary parts separately.")
    return array


def _call_user(name: str, function: Callable[..., Any], form: str, *inputs: Any) -> Any:
    """Call one of the user's functions on tracers, and explain the usual mistakes."""
    try:
        return function(*_with_statics_restored(inputs))
    except Exception as error:
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(cause, jax.errors.TracerBoolConversionError) for cause in causes):
            raise TypeError(
                f"{name} branches in Python on a traced value (if, while, max, min). "
                "Use jnp.where, jnp.maximum or jax.lax.cond."
            ) from error
        conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
        if any(isinstance(cause, conversions) for cause in causes):
            raise TypeError(
                f"{name} hands a traced value to NumPy, math or float(), or uses one as a size. Write it with "
                "jax.numpy (jnp.sin for np.sin, jnp.array for np.array), and close over sizes."
            ) from error
        if isinstance(error, TypeError) and not _accepts(function, inputs):
            raise TypeError(
                f"{name} is called as {name}({form}), here with {len(inputs)} argument(s), which it does not "
                "accept. Every function of a Problem receives all of args."
            ) from error
        error.add_note(f"Raised by {name}, called with {TreeLayout.of(inputs).describe()}.")
        raise


def _accepts(function: Callable[..., Any], inputs: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*inputs)
    except TypeError:
        return False
    except ValueError:  # Some built-ins have no signature.
        pass
    return True
