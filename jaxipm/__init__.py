"""A batched, differentiable interior-point solver for smooth nonlinear programs.

Only the names in `__all__` are public.
"""

from jaxipm import plot
from jaxipm.api import solve, solve_batch
from jaxipm.api.covariance import covariance
from jaxipm.api.multistart import Multistart, multistart
from jaxipm.api.warm_start import WarmStart
from jaxipm.compat.scipy_minimize import minimize
from jaxipm.problem import Problem
from jaxipm.solution import Solution
from jaxipm.status import Status

__version__ = "0.3.0"
__all__ = [
    "Multistart", "Problem", "Solution", "Status", "WarmStart",
    "covariance", "minimize", "multistart", "plot", "solve", "solve_batch",
]  # fmt: skip
