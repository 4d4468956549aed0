"""The patterns of the Jacobian and of the Lagrangian's Hessian.

They are read off the derivatives' own jaxprs, as the dependence of a product on its vector. Custom derivative rules
and stopped gradients are then already accounted for, and only linear primitives need a rule.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxipm.arrays.precision import solver_settings
from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.program import equations
from jaxipm.model.sparsity.facts import Fact, TooDense, Unions, sizes
from jaxipm.model.sparsity.flow import Walk
from jaxipm.unstable import eval_context


def jacobian_pattern(flat: FlatProblem, budget: float) -> sparse.csr_array:
    """Raises `TooDense` if it has more than `budget` entries."""

    def product(vector: Array, x: Array, y: Array, parameters: Parameters) -> Array:
        return jax.vjp(lambda x: flat.rows(x, parameters), x)[1](vector)[0]

    def forward(vector: Array, x: Array, y: Array, parameters: Parameters) -> Array:
        return jax.jvp(lambda x: flat.rows(x, parameters), (x,), (vector,))[1]

    pattern = sparse.csr_array(_dependence(flat, product, flat.row_count, budget).T)
    # JAX's transpose of a broadcast ignores a permutation of the axes, so the two modes then reach different entries.
    row_equations = (one for name in ("eq", "ineq") for one in equations(flat.programs[name].jaxpr))
    broadcast_axes = (one.params.get("broadcast_dimensions", ()) for one in row_equations)
    permutes = any((np.diff(axes) < 0).any() for axes in broadcast_axes)
    return pattern + _dependence(flat, forward, flat.x.size, budget) if permutes else pattern


def hessian_pattern(flat: FlatProblem, budget: float) -> sparse.csr_array:
    def product(vector: Array, x: Array, y: Array, parameters: Parameters) -> Array:
        return jax.jvp(jax.grad(lambda x: flat.lagrangian(x, parameters, 1.0, y)[0]), (x,), (vector,))[1]

    pattern = _dependence(flat, product, flat.x.size, budget)
    return sparse.csr_array(pattern + pattern.T)


def _dependence(flat: FlatProblem, product: Callable[..., Array], length: int, budget: float) -> sparse.csr_array:
    vectors = [jax.ShapeDtypeStruct((size,), flat.dtype) for size in (length, flat.x.size, flat.row_count)]
    with eval_context(), solver_settings():
        program: Any = jax.make_jaxpr(product)(*vectors, flat.parameter_shapes())
    seeds = np.fromiter((frozenset((i,)) for i in range(length)), object, length)
    facts = [Fact((length,), seeds), *(Fact(vector.shape) for vector in vectors[1:])]
    for name, shapes in sorted(flat.parameter_shapes().items()):
        supports = flat.programs[name].captured_supports() if name in flat.programs else {}
        facts += [Fact(shape.shape, support=supports.get(i)) for i, shape in enumerate(shapes)]
    sets = Walk(Unions(length, budget)).through(program, facts)[0].sets()
    ends = np.append(0, sizes(sets).cumsum())
    if ends[-1] > budget:
        raise TooDense
    columns = np.fromiter(itertools.chain.from_iterable(sets), np.int32, ends[-1])
    entries = np.ones(len(columns), bool)
    return sparse.csr_array((entries, columns, ends), (len(sets), length)).sorted_indices()
