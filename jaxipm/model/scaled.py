"""The scaled problem in lanes: values and derivatives of the user's functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.precision import Precision
from jaxipm.arrays.static_arguments import traced_once
from jaxipm.backends.selection import backend
from jaxipm.linalg.dense import DenseCurvature, DenseMatrix, is_fused
from jaxipm.linalg.operators import Curvature, Operator
from jaxipm.linalg.shared import SharedMatrix
from jaxipm.linalg.sparse import SparseCurvature, SparseMatrix
from jaxipm.model import derivatives
from jaxipm.model.box import Box
from jaxipm.model.cones import ConeInputs, ConeLayout, WithCones, components_along, lagrangian_slopes
from jaxipm.model.derivatives import first_order, lagrangian_gradient, second_order, second_products
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.influence import varying_rows
from jaxipm.model.job import Job, vmap_axes
from jaxipm.model.scaling import Scales
from jaxipm.model.sharing import sharing


class FirstDerivatives(NamedTuple):
    gradient: Array
    """∇f. It is zero at fixed variables, as the columns of the Jacobian are."""
    jacobian: Operator
    lagrangian_gradient: Array
    """weight·∇f − Jᵀy. It is not zeroed at fixed variables."""


def in_scaled_units(*first: Array, scales: Scales, free: Array) -> tuple[Array, ...]:
    gradient, jacobian, of_lagrangian = first
    return (
        jnp.where(free, gradient * scales.x_unit * scales.objective, 0),
        jnp.where(free, jacobian * scales.x_unit * scales.rows[:, None], 0),
        of_lagrangian * scales.x_unit,
    )


def hessian_in_scaled_units(hessian: Array, scales: Scales, free: Array) -> Array:
    return jnp.where(free & free[:, None], hessian * scales.x_unit * scales.x_unit[:, None], 0)


def _dense_first(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array, y: Array, scales: Scales, free: Array
) -> tuple[Array, ...]:
    gradient, jacobian = first_order(flat, x, parameters)
    return in_scaled_units(gradient, jacobian, weight * gradient - y @ jacobian, scales=scales, free=free)


def _dense_second(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array, y: Array, scales: Scales, free: Array
) -> tuple[Array, ...]:
    *first, hessian = second_order(flat, x, parameters, weight, y)
    hessian = hessian_in_scaled_units(hessian, scales, free)
    return *in_scaled_units(*first, scales=scales, free=free), hessian


def _dense_hessian(
    flat: FlatProblem, x: Array, parameters: Parameters, weight: Array, y: Array, scales: Scales, free: Array
) -> Array:
    return hessian_in_scaled_units(second_products(flat, x, parameters, weight, y)[1], scales, free)


def _gradients(flat: FlatProblem, x: Array, parameters: Parameters, weight: Array, y: Array) -> tuple[Array, Array]:
    return derivatives.objective_gradient(flat, x, parameters), lagrangian_gradient(flat, x, parameters, weight, y)


def in_each_lane(
    function: Callable[..., Any], flat: FlatProblem, batched: tuple[bool, ...], x: Array, parameters: Any, *others: Any
) -> Any:
    """`function(flat, x, parameters, *others)`. `batched` tells which leaves of the parameters have a batch axis."""
    parameter_axes = vmap_axes(jax.tree.unflatten(jax.tree.structure(parameters), batched))
    axes = (-1, parameter_axes, *[-1] * len(others))
    return backend().map_model(functools.partial(function, flat), flat, axes, x, parameters, *others)


_in_each_lane = traced_once("function", "flat", "batched")(in_each_lane)


@dataclasses.dataclass(frozen=True)
class Model:
    """min f(x) subject to r(v) = c(x) − (0, s) = 0 and v = (x, s) in the box."""

    flat: FlatProblem
    job: Job
    """The job is in lanes, except for its parameters: those keep their batch axis first, or are shared."""
    batched_parameters: Any
    scales: Scales
    box: Box
    cone_inputs: ConeInputs | None = None
    """Without these, any norms are evaluated as the user wrote them."""
    share: Array | None = None
    """How much of the residuals' own curvature the Hessian of a sum of squares includes. None means all."""

    @classmethod
    def of(cls, flat: FlatProblem, job: Job, batched_parameters: Any, scales: Scales, box: Box) -> "Model":
        if flat.known_limits.none_fixed:
            # A mask that is a constant costs nothing at run time.
            box = dataclasses.replace(box, free=jnp.ones_like(box.free))
        if not flat.known_limits.finite.any():
            box = dataclasses.replace(box, paired=jnp.zeros_like(box.paired))
        return (flat.model_type or cls)(flat, job, batched_parameters, scales, box)

    def with_units(self, factors: Array) -> "Model":
        """The same model with each variable's unit multiplied by its factor."""
        scales = self.scales._replace(x_unit=self.scales.x_unit * factors)
        box = self.box.scaled(jnp.concatenate([1 / factors, jnp.ones_like(scales.rows[self.eq_count :])]))
        return dataclasses.replace(self, scales=scales, box=box)

    def with_function_scales(self, factors: Array) -> "Model":
        """The same model with the objective multiplied by the first factor, and the rows by the others."""
        scales = self.scales._replace(objective=self.scales.objective * factors[0], rows=self.scales.rows * factors[1:])
        box = self.box.scaled(jnp.concatenate([jnp.ones_like(scales.x_unit), factors[1 + self.eq_count :]]))
        return dataclasses.replace(self, scales=scales, box=box)

    def with_cones(self, inputs: ConeInputs) -> "Model":
        return dataclasses.replace(self, cone_inputs=inputs)

    def with_share(self, share: Array) -> "Model":
        return dataclasses.replace(self, share=share)

    @property
    def cone_layout(self) -> ConeLayout:
        assert self.flat.cones is not None
        return self.flat.cones

    @property
    def n(self) -> int:
        return self.flat.x.size

    @property
    def eq_count(self) -> int:
        return self.flat.eq.size

    @property
    def acceptable_tol(self) -> Array:
        return self.job.acceptable_tol

    @property
    def precision(self) -> Precision:
        return self.flat.precision

    @property
    def x_pairs(self) -> slice:
        """The positions of the variables among the bounded entries. All the slacks follow them."""
        return slice(self.box.bounded.size - self.flat.ineq.size)

    @property
    def slack_pairs(self) -> slice:
        return slice(self.x_pairs.stop, None)

    @property
    def x_box(self) -> Box:
        return self.box.part(slice(self.n), self.x_pairs)

    @property
    def slack_box(self) -> Box:
        return self.box.part(slice(self.n, None), self.slack_pairs)

    @property
    def units(self) -> Array:
        """The factors that take each entry of v to the user's units."""
        return lanes.joined(self.scales.x_unit, 1 / self.scales.rows[self.eq_count :])

    @property
    def per_unit(self) -> Array:
        """The reciprocal of `units`."""
        return lanes.joined(self.scales.per_x_unit, self.scales.rows[self.eq_count :])

    @property
    def can_keep_matrices(self) -> bool:
        """Whether the derivatives are stored with the lane axis last, as a lane's state must be.

        A model that is evaluated outside the program gives its gradient only together with its Jacobian.
        """
        flat = self.flat
        return flat.model_type is None and (flat.is_sparse or is_fused(self.n * max(self.n, flat.row_count)))

    def on_rows(self, slack_values: Array) -> Array:
        """Extend values on the `ineq` rows with zeros for the `eq` rows."""
        zeros = jnp.zeros((*slack_values.shape[:-2], self.eq_count, slack_values.shape[-1]), slack_values.dtype)
        return jnp.concatenate([zeros, slack_values], -2)

    def residual(self, v: Array, rows: Array) -> Array:
        return rows - self.on_rows(v[self.n :])

    def violation(self, rows: Array) -> Array:
        """By how much each row misses its limits."""
        return lanes.joined(jnp.abs(rows[: self.eq_count]), self.slack_box.violation(rows[self.eq_count :]))

    def objective(self, x: Array) -> Array:
        return self.scales.objective * self._each(FlatProblem.objective, x)

    def rows(self, x: Array) -> Array:
        return self.scales.rows * self._each(FlatProblem.rows, x)

    def values(self, x: Array) -> tuple[Array, Array]:
        x = lanes.keep(x)
        return self.objective(x), self.rows(x)

    def varying_rows(self, x: Array) -> Array:
        """A mask of the rows that may depend on a free variable, even if their gradient is zero at x."""
        return self._each(varying_rows, x, self.x_box.free.astype(x.dtype)) > 0

    def first_derivatives(self, x: Array, weight: Array, y: Array) -> FirstDerivatives:
        if self.flat.is_sparse:
            gradient, products = self._first_products(x)
            weight, y = self._user_weights(weight, y)
            of_lagrangian = weight * gradient - self._jacobian(products).transposed_times(y)
            return self._scaled_first_derivatives(gradient, products, of_lagrangian)

        gradient, jacobian, of_lagrangian = self._each(
            _dense_first, x, *self._user_weights(weight, y), self.scales, self.x_box.free
        )
        return FirstDerivatives(gradient, DenseMatrix.of(jacobian), of_lagrangian)

    def with_known_jacobian(self, x: Array, weight: Array, y: Array, jacobian: Operator) -> FirstDerivatives:
        gradient, of_lagrangian = self._each(_gradients, x, *self._user_weights(weight, y))
        gradient = jnp.where(self.x_box.free, gradient * self.scales.x_unit * self.scales.objective, 0)
        return FirstDerivatives(gradient, jacobian, of_lagrangian * self.scales.x_unit)

    def second_derivatives(self, x: Array, weight: Array, y: Array) -> tuple[FirstDerivatives, Curvature]:
        """The first derivatives, and the Hessian of weight·f − yᵀc."""
        if self.flat.is_sparse:
            weight, y = self._user_weights(weight, y)
            *first_products, products = self._each(second_order, x, weight, y)
            return self._scaled_first_derivatives(*first_products), self._sparse_curvature(products)
        if x.shape[-1] > 1 and sharing(self.flat, self.batched_parameters).jacobian:
            return self._with_shared_jacobian(x, *self._user_weights(weight, y))

        gradient, jacobian, of_lagrangian, hessian = self._each(
            _dense_second, x, *self._user_weights(weight, y), self.scales, self.x_box.free
        )
        matrix = DenseMatrix.of(jacobian)
        first = FirstDerivatives(gradient, matrix, of_lagrangian)
        if matrix.small:  # The stop test and the step read these many times.
            first = jax.tree.map(lanes.keep, first)
        return first, DenseCurvature(DenseMatrix.of(hessian))

    def _with_shared_jacobian(self, x: Array, weight: Array, y: Array) -> tuple[FirstDerivatives, Curvature]:
        """`second_derivatives` with one Jacobian for all lanes. `weight` and `y` are in the user's units."""
        scales, free = self.scales, self.x_box.free
        batched = self.batched_parameters
        first_member = jax.tree.map(lambda leaf, has: leaf[0] if has else leaf, self.job.parameters, batched)

        def once(derivative: Callable[..., Array]) -> Array:
            return derivative(self.flat, jnp.zeros_like(x[:, 0]), first_member)

        entries = once(derivatives.jacobian)
        gradient = self._each(derivatives.objective_gradient, x)
        units = jnp.where(free, scales.x_unit, 0)
        first = FirstDerivatives(
            jnp.where(free, gradient * scales.x_unit * scales.objective, 0),
            SharedMatrix(entries, scales.rows, units),
            (weight * gradient - entries.T @ y) * scales.x_unit,
        )
        if sharing(self.flat, batched).hessian:
            return first, DenseCurvature(SharedMatrix(once(derivatives.objective_hessian), weight * units, units))
        hessian = self._each(_dense_hessian, x, weight, y, scales, free)
        return first, DenseCurvature(DenseMatrix.of(hessian))

    @property
    def _free_units(self) -> Array:
        """The factors that scale a derivative's columns. They are zero at fixed variables."""
        return jnp.where(self.x_box.free, self.scales.x_unit, 0)

    def _first_products(self, x: Array) -> tuple[Array, Array]:
        return self._each(first_order, x)

    def _sparse_curvature(self, products: Array) -> SparseCurvature:
        colouring, units = self.flat.sparsity.hessian, self._free_units

        def unscaled() -> SparseCurvature:
            return SparseCurvature(SparseMatrix.of(colouring.pattern, products, colouring.places))

        # Most models need no units, and scaling a sparse matrix's columns takes a tenth of a pass.
        return backend().either(units != 1, lambda: unscaled().scaled(units), unscaled)

    def _jacobian(self, products: Array) -> SparseMatrix:
        colouring = self.flat.sparsity.jacobian
        return SparseMatrix.of(colouring.pattern, products, colouring.places)

    def _scaled_first_derivatives(self, gradient: Array, products: Array, of_lagrangian: Array) -> FirstDerivatives:
        scales, units = self.scales, self._free_units
        jacobian = backend().either(
            units != 1,
            lambda: self._jacobian(products).scaled(scales.rows, units),
            lambda: self._jacobian(products).scaled(scales.rows),
        )
        return FirstDerivatives(
            jnp.where(self.x_box.free, gradient * scales.x_unit * scales.objective, 0),
            jacobian,
            of_lagrangian * scales.x_unit,
        )

    def gradient_error(self, x: Array, y: Array) -> Array | float:
        """How far the Lagrangian's gradient may be off, beyond rounding. Only finite differences have such an error."""
        return 0.0

    def lagrangian_gradient(self, x: Array, weight: Array, y: Array) -> Array:
        gradient = functools.partial(lagrangian_gradient, self.flat)
        # Callers differentiate this, so it uses JAX's own `vmap` and not the back end's map.
        each = jax.vmap(gradient, (0, vmap_axes(self.batched_parameters), 0, 0))
        weight, y = self._user_weights(weight, y)
        return self.scales.x_unit * each((x * self.scales.x_unit).T, self.job.parameters, weight, y.T).T

    def cone_components(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """The components of the cones, and their derivative along a direction, in the user's units."""
        return self._each(components_along, x, direction * self.scales.x_unit)

    def lagrangian_slopes(self, x: Array, weight: Array, y: Array) -> tuple[Array, Array]:
        """The Lagrangian's gradient in x, and in the squared softenings of the cones."""
        gradient, slopes = self._each(lagrangian_slopes, x, *self._user_weights(weight, y))
        return self.scales.x_unit * gradient, slopes

    def hessian_times(self, x: Array, weight: Array, y: Array) -> Callable[[Array], Array]:
        return jax.linearize(lambda x: self.lagrangian_gradient(x, weight, y), x)[1]

    def _user_weights(self, weight: Array, y: Array) -> tuple[Array, Array]:
        return weight * self.scales.objective, y * self.scales.rows

    def _each(self, function: Callable[..., Any], x: Array, *others: Any) -> Any:
        batched = tuple(jax.tree.leaves(self.batched_parameters))
        if self.cone_inputs is not None:
            function, others = WithCones(function), (*others, *self.cone_inputs)
        if self.share is not None:
            function, others = derivatives.WithShare(function), (*others, self.share)
        return _in_each_lane(function, self.flat, batched, x * self.scales.x_unit, self.job.parameters, *others)
