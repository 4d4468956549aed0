"""The user's functions, restated on flat vectors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays.caches import Cache
from jaxipm.arrays.jaxprs import holds_refs
from jaxipm.arrays.precision import Precision
from jaxipm.model.cones import ConeInputs, ConeLayout
from jaxipm.model.forward_only import reversible
from jaxipm.model.known_limits import KnownLimits
from jaxipm.model.program import Program
from jaxipm.model.trees import TreeLayout

FUNCTIONS = ("objective", "eq", "ineq")

Parameters = dict[str, list[Any]]
"""Every array that the functions read besides x: the leaves of `args`, and what each function has captured.
A lifted problem also has "lifted": its masks, followed by any `ConeInputs`.
For the Hessian of a sum of squares there may be a "share": how much of the residuals' own curvature it includes."""


@dataclasses.dataclass(frozen=True, eq=False)
class FlatProblem:
    """Pure functions of a flat x and explicit parameters. The rows are `eq` followed by `ineq`."""

    x: TreeLayout
    eq: TreeLayout
    ineq: TreeLayout
    objective_dtype: np.dtype
    dtype: np.dtype
    programs: dict[str, Program]
    """The `FUNCTIONS` of (x, *args), "limits" of (*args), "residuals" for a sum of squares, and any that
    `lifting/restate` adds."""
    limits_read_args: bool
    known_limits: KnownLimits
    sparsity: Any = None
    """A `Sparsity`, if the derivatives are taken by colouring."""
    model_type: Any = None
    """The subclass of `Model` to use, if the evaluations come from somewhere other than `programs`."""
    cache: Cache = dataclasses.field(default_factory=Cache)
    """It holds all that is traced or compiled for this problem. Copies with another `sparsity` share it."""
    cones: ConeLayout | None = None
    lifting: Any = None
    """A `Lifting`, if this is not the problem that the user stated."""

    @property
    def is_sparse(self) -> bool:
        return self.sparsity is not None and self.sparsity.stored_sparse

    @property
    def is_sum_of_squares(self) -> bool:
        return "residuals" in self.programs

    def parameter_shapes(self) -> Parameters:
        """The shapes of the parameters that the `FUNCTIONS` read."""
        args = self.programs["objective"].argument_shapes()[len(self.x.shapes) :]
        names = FUNCTIONS + ("residuals",) * self.is_sum_of_squares
        shapes = {name: self.programs[name].captured_shapes() for name in names}
        if not self.lifting:
            return {"args": args, **shapes}
        count = len(args) - self.lifting.mask_count - len(ConeInputs._fields) * bool(self.cones)
        return {"args": args[:count], "lifted": args[count:], **shapes}

    @property
    def precision(self) -> Precision:
        return Precision.of(self.dtype)

    @property
    def row_count(self) -> int:
        return self.eq.size + self.ineq.size

    @functools.cached_property
    def has_refs(self) -> bool:
        return any(holds_refs(self.programs[name].jaxpr) for name in FUNCTIONS)

    @property
    def has_effects(self) -> bool:
        return any(program.jaxpr.effects for program in self.programs.values())

    @property
    def can_be_mapped(self) -> bool:
        """Whether one more `vmap` over the functions is safe, and shows in no side effect."""
        return not (self.has_effects or self.has_refs or any(one.uses("callback") for one in self.programs.values()))

    def objective(self, x: Array, parameters: Parameters) -> Array:
        if "share" in parameters:  # The gradient and the Hessian can then share one evaluation of the residuals.
            return jnp.sum(self.residuals(x, parameters) ** 2) / 2
        return jnp.asarray(self.call("objective", x, parameters)[0]).astype(self.dtype)

    def residuals(self, x: Array, parameters: Parameters) -> Array:
        return self.eq.ravel(self.call("residuals", x, parameters), self.dtype)

    def rows(self, x: Array, parameters: Parameters) -> Array:
        leaves = self.call("eq", x, parameters) + self.call("ineq", x, parameters)
        return self.eq.ravel(leaves, self.dtype)

    def lagrangian(
        self, x: Array, parameters: Parameters, weight: Array | float, y: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """weight·f − yᵀc, and the pair (f, c)."""
        if "share" in parameters:
            # At x this has the Hessian JᵀJ + share·Σ rᵢ∇²rᵢ, and the gradient share·∇f.
            residuals = self.residuals(x, parameters)
            objective = jnp.sum((residuals - (1 - parameters["share"][0]) * jax.lax.stop_gradient(residuals)) ** 2) / 2
        else:
            objective = self.objective(x, parameters)
        rows = self.rows(x, parameters)
        return weight * objective - jnp.sum(y * rows), (objective, rows)

    def limits(self, parameters: Parameters) -> list[Array]:
        """The lower and the upper limits of x, each followed by those of the `ineq` rows."""
        parts = self.programs["limits"](parameters["limits"], *parameters["args"])
        return [jnp.concatenate(parts[:2]), jnp.concatenate(parts[2:])]

    def call(self, name: str, x: Array, parameters: Parameters) -> list[Array]:
        program: Callable[..., list[Array]] = self.programs[name]
        if self.programs[name].uses("while"):
            program = reversible(program)
        leaves = jax.tree.leaves(self.x.unravel(x))
        return program(parameters[name], *leaves, *parameters["args"], *parameters.get("lifted", ()))
