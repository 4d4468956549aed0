"""What a back end is given, and what it must give back."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxipm.matrix import Matrix
from jaxipm.state import Shift


class Reduced(NamedTuple):
    """The system that is left when slacks and bound multipliers are eliminated:

        (W + diag(diagonal) + δ_w·I)·dx − Jᵀ·dy = b_x
        J·dx + diag(compliance)·dy = b_rows

    An equality has compliance 0, an active inequality nearly 0, and an inactive one a large value.
    """

    curvature: Any
    diagonal: Array
    jacobian: Matrix
    compliance: Array
    typical: Array
    """The size of curvature that this problem can be expected to have, at most 1."""


class Factors(Protocol):
    """A factorisation. It may add a little to the compliance; refinement takes that out again."""

    @property
    def shift(self) -> Array:
        """The δ_w that it used."""
        ...

    @property
    def ok(self) -> Array:
        """Whether the inertia is right."""
        ...

    def solve(self, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        """(dx, dy). The right-hand sides may have one leading axis."""
        ...

    def rescue(self, wanted: Array, b_x: Array, b_rows: Array) -> tuple[Array, Array]:
        """A slower and sturdier solve in the `wanted` lanes; NaN elsewhere, or if there is none."""
        ...

    def negative_curvature(self, wanted: Array) -> Array:
        """In the `wanted` lanes, a dx of negative curvature without δ_w; zero if there is none."""
        ...


Backend = Callable[[Reduced, Shift, Array], Factors]
"""Factors a system. In the lanes of its last argument, it raises δ_w until the inertia is right."""
