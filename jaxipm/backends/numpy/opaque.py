"""A model whose functions are not in the program, so that one trace of the iteration serves every problem of a shape.

The NumPy executor calls out to Python for each evaluation, which may run another trace or the user's own NumPy code.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxipm.backends.numpy.interpreter.translation import python_call
from jaxipm.linalg.dense import DenseCurvature, DenseMatrix
from jaxipm.linalg.operators import Curvature
from jaxipm.model import cones, derivatives
from jaxipm.model.flat import FlatProblem
from jaxipm.model.influence import varying_rows
from jaxipm.model.known_limits import KnownLimits
from jaxipm.model.scaled import FirstDerivatives, Model, hessian_in_scaled_units, in_scaled_units
from jaxipm.model.trees import TreeLayout
from jaxipm.unstable import ShapedArray

RECENT_OUTLINES = 32
"""The iteration stays traced for so many shapes, even if no problem of that shape is left."""

QUESTIONS: dict[str, Callable[..., Any]] = {
    "objective": FlatProblem.objective,
    "rows": FlatProblem.rows,
    "varying_rows": varying_rows,
    "first_order": derivatives.first_order,
    "hessian": lambda *inputs: derivatives.second_products(*inputs)[1],
    "lagrangian_gradient": derivatives.lagrangian_gradient,
    "hessian_times": derivatives.hessian_times,
    "cone_components": cones.components_along,
    "lagrangian_slopes": cones.lagrangian_slopes,
}
QUESTIONS |= {f"{name} with cones": cones.WithCones(function) for name, function in QUESTIONS.items()}
QUESTIONS["hessian of squares"] = derivatives.WithShare(QUESTIONS["hessian"])


class Functions(Protocol):
    def answer(self, question: str, x: np.ndarray, *others: np.ndarray) -> Any:
        """Evaluate one of the `QUESTIONS`, with the lane axis last and in the user's units."""
        ...


_functions = contextvars.ContextVar[Functions]("functions")


@contextlib.contextmanager
def answered_by(functions: Functions) -> Iterator[None]:
    token = _functions.set(functions)
    try:
        yield
    finally:
        _functions.reset(token)


def outline(flat: FlatProblem) -> FlatProblem:
    """The problem without its functions. The same shapes and kinds of limit give the same object."""
    sizes = flat.x.size, flat.eq.size, flat.ineq.size
    known = flat.known_limits
    shape = sizes, flat.dtype, known.finite.tobytes(), known.none_fixed, flat.model_type or OpaqueModel, flat.cones
    # No two problems have the same `Sparsity`, so only dense ones can share an outline.
    found = flat.cache.get(_outline, *shape, flat.sparsity) if flat.is_sparse else flat.cache.get(_shared, *shape, None)
    return found[0]


def _outline(
    sizes: Any, dtype: np.dtype, finite: bytes, none_fixed: bool, kind: Any, layout: Any, sparsity: Any
) -> tuple[FlatProblem, Any]:
    """The outline, and a reference that keeps its cache alive. That cache has the traces of the iteration."""
    x, eq, ineq = (TreeLayout.of(jax.ShapeDtypeStruct((size,), dtype)) for size in sizes)
    known = KnownLimits(x.size, np.frombuffer(finite, bool).reshape(2, -1), none_fixed)
    flat = FlatProblem(x, eq, ineq, dtype, dtype, {}, False, known, sparsity, kind, cones=layout)
    return flat, flat.cache.hold()


_shared = functools.lru_cache(RECENT_OUTLINES)(_outline)


def _answer(question: str, dtype: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    answer = _functions.get().answer(question, *arrays)
    return [np.asarray(part, dtype) for part in (answer if isinstance(answer, tuple) else [answer])]


@dataclasses.dataclass(frozen=True)
class OpaqueModel(Model):
    def objective(self, x: Array) -> Array:
        return self.scales.objective * self._ask("objective", [()], x)[0]

    def rows(self, x: Array) -> Array:
        count = self.flat.row_count
        return self.scales.rows * (self._ask("rows", [(count,)], x)[0] if count else 1)

    def varying_rows(self, x: Array) -> Array:
        return self._ask("varying_rows", [(self.flat.row_count,)], x, self.x_box.free.astype(x.dtype))[0] > 0

    def first_derivatives(self, x: Array, weight: Array, y: Array) -> FirstDerivatives:
        if self.flat.is_sparse:
            return super().first_derivatives(x, weight, y)
        gradient, jacobian = self._ask("first_order", [(self.n,), (self.flat.row_count, self.n)], x)
        weight, y = self._user_weights(weight, y)
        unscaled = gradient, jacobian, weight * gradient - DenseMatrix.of(jacobian).transposed_times(y)
        gradient, jacobian, of_lagrangian = in_scaled_units(*unscaled, scales=self.scales, free=self.x_box.free)
        return FirstDerivatives(gradient, DenseMatrix.of(jacobian), of_lagrangian)

    def second_derivatives(self, x: Array, weight: Array, y: Array) -> tuple[FirstDerivatives, Curvature]:
        shape = (self.flat.sparsity.hessian.count * self.n,) if self.flat.is_sparse else (self.n, self.n)
        first = self.first_derivatives(x, weight, y)
        question, *share = ("hessian",) if self.share is None else ("hessian of squares", self.share)
        (hessian,) = self._ask(question, [shape], x, *self._user_weights(weight, y), *share)
        if self.flat.is_sparse:
            return first, self._sparse_curvature(hessian)
        return first, DenseCurvature(DenseMatrix.of(hessian_in_scaled_units(hessian, self.scales, self.x_box.free)))

    def lagrangian_gradient(self, x: Array, weight: Array, y: Array) -> Array:
        return self.scales.x_unit * self._ask("lagrangian_gradient", [(self.n,)], x, *self._user_weights(weight, y))[0]

    def hessian_times(self, x: Array, weight: Array, y: Array) -> Callable[[Array], Array]:
        unit, weights = self.scales.x_unit, self._user_weights(weight, y)
        return lambda vector: unit * self._ask("hessian_times", [(self.n,)], x, *weights, unit * vector)[0]

    def cone_components(self, x: Array, direction: Array) -> Any:
        shapes = [(self.cone_layout.components.size,)] * 2
        return self._ask("cone_components", shapes, x, direction * self.scales.x_unit)

    def lagrangian_slopes(self, x: Array, weight: Array, y: Array) -> tuple[Array, Array]:
        shapes = [(self.n,), (self.cone_layout.count,)]
        gradient, slopes = self._ask("lagrangian_slopes", shapes, x, *self._user_weights(weight, y))
        return self.scales.x_unit * gradient, slopes

    def _first_products(self, x: Array) -> Any:
        colouring = self.flat.sparsity.jacobian
        count = colouring.count * self.flat.row_count + len(colouring.whole_rows) * self.n
        return self._ask("first_order", [(self.n,), (count,)], x)

    def _ask(self, question: str, shapes: Sequence[tuple[int, ...]], x: Array, *others: Array) -> list[Array]:
        results = tuple(ShapedArray((*shape, x.shape[-1]), x.dtype) for shape in shapes)
        if self.cone_inputs is not None:
            question, others = f"{question} with cones", (*others, *self.cone_inputs)
        function = functools.partial(_answer, question, x.dtype)
        return python_call.bind(x * self.scales.x_unit, *others, function=function, results=results)
