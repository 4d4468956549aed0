"""A batched, differentiable interior-point solver for smooth nonlinear programs.

Only the names in `__all__` are public.
"""

from jaxipm import plot
from jaxipm.api import solve, solve_batch
from jaxipm.compat.scipy_minimize import minimize
from jaxipm.problem import Problem
from jaxipm.solution import Solution
from jaxipm.status import Status

__all__ = ["Problem", "Solution", "Status", "minimize", "plot", "solve", "solve_batch"]
