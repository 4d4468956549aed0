"""Which parts of the method a solve can ever need. The others are not traced, and keep no state."""

from typing import NamedTuple

from jaxipm.model.degrees import degrees
from jaxipm.model.flat import FlatProblem
from jaxipm.options import Options


class Needs(NamedTuple):
    barrier: bool
    """Some limit may be finite."""
    curved_rows: bool
    """Some row is not affine. Only such a row needs a second-order correction, can give the violation a local minimum
    that is not global, or can leave a minimum without multipliers."""
    curvature_check: bool
    """A first-order point may be no minimum, as it always is in a linear program."""
    changing_curvature: bool
    """The Hessian may change with x. Only then can there be an inflection, or a derivative that is not finite at one
    point and finite at another."""
    restoration: bool
    retries: bool
    escape: bool
    """A point that fails the curvature check is left downhill. Otherwise the run soon ends as STALLED."""
    rescue: bool
    """A linear system that refinement cannot solve goes to a slower method."""
    cones: bool
    """The norms are treated as cones, which takes Newton's direction with the exact Hessian."""
    gauss_newton: bool
    """The objective is a sum of squares whose residuals are not affine, and its Hessian is factored."""

    @classmethod
    def of(cls, flat: FlatProblem, options: Options) -> "Needs":
        degree, every = degrees(flat), options.safeguards == "all"
        # Unless the exact Hessian is factored, the search for a way out is itself the check, so it must stay.
        factors_hessian = options.hessian == "exact"
        return cls(
            barrier=bool(flat.known_limits.finite.any()),
            curved_rows=not degree.affine_rows,
            curvature_check=not degree.linear_program,
            changing_curvature=not degree.quadratic_program,
            restoration=every and flat.row_count > 0,
            retries=every and options.retries,
            escape=not degree.linear_program and (every or not factors_hessian),
            rescue=every,
            cones=bool(flat.cones) and factors_hessian and options.method == "filter",
            gauss_newton=flat.is_sum_of_squares and degree.objective > 2 and factors_hessian,
        )
