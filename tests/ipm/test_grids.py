"""Published power grids, against their published costs and Ipopt's counts of iterations."""

import numpy as np
import pytest

import jaxipm
from benchmarks.grid_models import Grid
from jaxipm import Status

pytestmark = pytest.mark.slow


def test_outages_that_cannot_be_served_are_infeasible_in_about_the_iterations_of_ipopt():
    """Without branch 183 a load is an island. The others overload lines, and restoration meets stiff rows."""
    grid, ipopt = Grid("118_ieee"), {6: 229, 8: 210, 132: 161, 183: 43}
    switches = 1 - np.eye(len(grid.all_on))[[0, *ipopt]]
    solutions = jaxipm.solve_batch(grid.problem(), grid.start, switches, in_axes=(None, 0), executor="numpy")
    assert solutions.status.tolist() == [Status.SOLVED] + [Status.INFEASIBLE] * 4
    assert (solutions.iterations[1:] <= 1.3 * np.array([*ipopt.values()])).all()
