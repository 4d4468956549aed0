"""Fewer directional derivatives for problems whose variables mostly do not meet.

Columns of the Hessian and Jacobian that share no row can be had from one product (Curtis, Powell and Reid).
The pattern is found by sending NaN through the linearised functions: arithmetic passes it on whatever the
numbers are, so the pattern holds everywhere. That fails where values steer the computation, as in `where` or
`max`, and such functions are treated as dense.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.model.flat import FlatProblem, Parameters
from jaxipm.model.program import equations, is_float

FEWEST_VARIABLES = 30
"""Below this, the probe takes longer to compile than it saves."""
MOST_COLOURS = 16

PASSES_NAN_ON = frozenset(
    "add add_any sub mul div neg square integer_pow pow sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc "
    "dot_general reduce_sum cumsum broadcast_in_dim reshape squeeze transpose rev slice pad concatenate split "
    "stack unstack tile dynamic_slice dynamic_update_slice gather scatter-add scatter select_n "
    "convert_element_type copy jit pjit".split()
)


class Colouring(NamedTuple):
    seeds: np.ndarray
    """For each colour, 1 at its variables."""
    hessian: np.ndarray
    """Where an entry may be nonzero."""
    jacobian: np.ndarray

    def expand(self, products: Array, pattern: np.ndarray) -> Array:
        """The matrix whose products with the seeds are given."""
        colours = np.where(pattern, self.seeds.argmax(0), -1).astype(products.dtype)
        matrix = jnp.zeros(pattern.shape, products.dtype)
        for colour, product in enumerate(products):
            matrix = jnp.where(jnp.asarray(colours) == colour, product[:, None], matrix)
        return matrix


def with_colouring(flat: FlatProblem, parameters: Parameters) -> FlatProblem:
    """`parameters` may hold shapes and tracers in place of arrays."""
    pattern = _pattern(flat, parameters) if flat.x.size >= FEWEST_VARIABLES else None
    if pattern is None:
        return flat
    n = flat.x.size
    taken: list[np.ndarray] = []
    seeds = np.zeros((MOST_COLOURS, n), flat.dtype)
    for variable, column in enumerate(pattern.T):
        colour = next((i for i, rows in enumerate(taken) if not np.any(rows & column)), len(taken))
        if colour == min(MOST_COLOURS, n // 3):
            return flat
        if colour == len(taken):
            taken.append(np.zeros_like(column))
        taken[colour] |= column
        seeds[colour, variable] = 1
    return dataclasses.replace(flat, colouring=Colouring(seeds[: len(taken)], pattern[:n], pattern[n:]))


def _pattern(flat: FlatProblem, parameters: Parameters) -> np.ndarray | None:
    """The Hessian's pattern above the Jacobian's, or None if it could depend on values."""
    leaves = jax.tree.leaves(parameters)
    if any(not is_float(leaf) and isinstance(leaf, (jax.core.Tracer, jax.ShapeDtypeStruct)) for leaf in leaves):
        return None

    def reached(seed: Array, x: Array, y: Array, parameters: Parameters) -> Array:
        first = jax.grad(lambda x: flat.lagrangian(x, parameters, 1.0, y), has_aux=True)
        _, (hessian, (_, rows)) = jax.jvp(first, (x,), (seed,))
        return jnp.concatenate([hessian, rows])

    # Stand-ins for the numbers can only add to the pattern, by making NaN of their own.
    stand_ins = jax.tree.map(lambda a: np.full(a.shape, 0.7, a.dtype) if is_float(a) else np.asarray(a), parameters)
    n = flat.x.size
    x, y = np.linspace(0.3, 0.9, n, dtype=flat.dtype), np.ones(flat.row_count, flat.dtype)
    inputs = np.diag(np.full(n, np.nan, flat.dtype)), x, y, stand_ins
    with jax.core.eval_context(), jax.debug_nans(False):
        probe = jax.jit(jax.vmap(reached, (0, None, None, None))).trace(*inputs)
        for equation in equations(probe.jaxpr):
            reads_floats = any(is_float(variable.aval) for variable in equation.invars)
            only_floats = all(is_float(variable.aval) for variable in equation.outvars)
            if reads_floats and not (only_floats and equation.primitive.name in PASSES_NAN_ON):
                return None
        return np.isnan(np.asarray(probe.lower().compile()(*inputs))).T
