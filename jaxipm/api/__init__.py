"""From the user's arguments to flat jobs, and from their results to a `Solution`."""

from jaxipm.api.calls import solve, solve_batch

__all__ = ["solve", "solve_batch"]
