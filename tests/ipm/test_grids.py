"""Published power grids, against their published costs and Ipopt's counts of iterations."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.grid_models import JAX, PUBLISHED, Grid
from jaxipm import Status
from jaxipm.model import scaling

pytestmark = pytest.mark.slow


def test_outages_that_cannot_be_served_are_infeasible_in_about_the_iterations_of_ipopt():
    """Without branch 183 a load is an island. The others overload lines, and restoration meets stiff rows.

    Without 184 the violation levels off in a curved valley, long before restoration's KKT error is small.
    """
    grid, ipopt = Grid("118_ieee"), {6: 229, 8: 210, 132: 161, 183: 43, 184: 455}
    switches = 1 - np.eye(len(grid.all_on))[[0, *ipopt]]
    solutions = jaxipm.solve_batch(grid.problem(), grid.start, switches, in_axes=(None, 0), executor="numpy")
    assert solutions.status.tolist() == [Status.SOLVED] + [Status.INFEASIBLE] * len(ipopt)
    assert (solutions.iterations[1:] <= 1.3 * np.array([*ipopt.values()])).all()


@pytest.mark.parametrize(
    "name, ipopt", [("89_pegase", 39), ("89_pegase__api", 52), ("240_pserc__api", 138), ("1354_pegase", 41)]
)
def test_stiff_grids_take_fewer_iterations_than_ipopt(name, ipopt):
    grid = Grid(name)
    solution = jaxipm.solve(grid.problem(), grid.start, grid.all_on, executor="numpy")
    assert solution.status == Status.SOLVED and solution.iterations <= ipopt
    np.testing.assert_allclose(solution.objective, PUBLISHED[name], rtol=1e-4)


def test_the_dual_regularisation_gives_way_to_rows_that_trade_their_multipliers(monkeypatch):
    """Scaled by their gradients alone, the limits at both ends of a stiff line get multipliers of 1e5."""
    scales = scaling.function_scales
    monkeypatch.setattr(scaling, "function_scales", lambda *sizes: scales(*sizes[:-1], 0 * sizes[-1]))
    grid = Grid("89_pegase")
    assert jaxipm.solve(grid.problem(), grid.start, grid.all_on, executor="numpy", max_iter=200).success


def test_a_complex_admittance_matrix_keeps_its_pattern(capsys):
    grid = Grid("118_ieee")
    admittance, ends = np.diag(grid.shunt), (grid.sources, grid.sinks)
    for values, places in zip(grid.admittances, itertools.product(ends, ends)):
        np.add.at(admittance, places, values)

    def balances(x, on):
        voltage = x["vm"] * jnp.exp(1j * x["va"])
        made = jnp.zeros(grid.buses, complex).at[grid.generators].add(x["pg"] + 1j * x["qg"])
        surplus = made - grid.load - voltage * jnp.conj(admittance @ voltage)
        return surplus.real, surplus.imag

    cost, bounds = functools.partial(grid.cost, JAX), (grid.lower, grid.upper)
    real, by_matrix = (
        jaxipm.solve(jaxipm.Problem(cost, rows, bounds=bounds), grid.start, grid.all_on, verbose=True)
        for rows in (functools.partial(grid.balances, JAX), balances)
    )
    first, second = (line for line in capsys.readouterr().out.splitlines() if line.startswith("linear solver"))
    assert by_matrix.success and "sparse" in second and first.split(";")[2] == second.split(";")[2]
    np.testing.assert_allclose(by_matrix.objective, real.objective, rtol=1e-8)
