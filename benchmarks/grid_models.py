"""AC optimal power flow on PGLib-OPF's grids, stated once for JAX and for CasADi. data/README.md has the credit."""

import lzma
import pathlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxipm

DATA = pathlib.Path(__file__).parent / "data" / "pglib"
PUBLISHED = {
    "14_ieee": 2.1781e3,
    "89_pegase": 1.0729e5,
    "89_pegase__api": 1.2957e5,
    "118_ieee": 9.7214e4,
    "118_ieee__api": 2.4961e5,
    "240_pserc__api": 4.6922e6,
    "300_ieee": 5.6522e5,
    "1354_pegase": 1.2588e6,
    "1888_rte": 1.4025e6,
    "2000_goc": 9.7343e5,
}
"""The AC costs of PGLib-OPF's baseline, to five digits."""
FLOWS = ("pf", "qf", "pt", "qt")
"""The active and reactive power that enters a branch at its `from` and at its `to` end."""


class Algebra(NamedTuple):
    sin: Callable
    cos: Callable
    sum: Callable
    at_buses: Callable[[Any, np.ndarray, int], Any]
    """Adds up values at their buses, given the number of buses."""


JAX = Algebra(jnp.sin, jnp.cos, jnp.sum, lambda values, buses, count: jnp.zeros(count).at[buses].add(values))


class Grid:
    """A MATPOWER case in polar form and per unit. Its one argument is a switch, 1 or 0, for each branch.

    With `flow_variables`, the branches' flows are variables too, as in PowerModels.
    """

    def __init__(self, name: str, flow_variables: bool = False) -> None:
        text = re.sub("%.*", "", lzma.decompress((DATA / f"pglib_opf_case{name}.m.xz").read_bytes()).decode())
        tables = dict(re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.S))
        bus, gen, cost, branch = (
            np.loadtxt(tables[key].replace(";", "").splitlines(), ndmin=2)
            for key in ("bus", "gen", "gencost", "branch")
        )
        base = float(re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[1])
        cost, gen, branch = cost[gen[:, 7] > 0], gen[gen[:, 7] > 0], branch[branch[:, 10] > 0]
        by_number = np.argsort(bus[:, 0])
        self.generators, self.sources, self.sinks = (
            by_number[np.searchsorted(bus[by_number, 0], numbers)] for numbers in (gen[:, 0], *branch[:, :2].T)
        )
        self.buses, self.all_on, self.flow_variables = len(bus), np.ones(len(branch)), flow_variables
        self.load, self.shunt = (bus[:, 2] + 1j * bus[:, 3]) / base, (bus[:, 4] + 1j * bus[:, 5]) / base
        self.prices = cost[:, 4] * base**2, cost[:, 5] * base, cost[:, 6].sum()

        series = 1 / (branch[:, 2] + 1j * branch[:, 3])
        tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
        own = series + 0.5j * branch[:, 4]
        self.admittances = own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own

        rating, angles = np.where(branch[:, 5] > 0, branch[:, 5] / base, np.inf), np.radians(branch[:, 11:13].T)
        none, swing = np.full(len(branch), -np.inf), np.where(bus[:, 1] == 3, 0, np.inf)
        self.row_limits = dict(angle=angles[0], sf=none, st=none), dict(angle=angles[1], sf=rating**2, st=rating**2)
        self.lower = dict(va=-swing, vm=bus[:, 12], pg=gen[:, 9] / base, qg=gen[:, 4] / base)
        self.upper = dict(va=swing, vm=bus[:, 11], pg=gen[:, 8] / base, qg=gen[:, 3] / base)
        self.start = dict(va=np.zeros(len(bus)), vm=np.ones(len(bus)))
        self.start |= {key: (self.lower[key] + self.upper[key]) / 2 for key in ("pg", "qg")}
        for key in FLOWS if flow_variables else ():
            self.lower[key], self.upper[key], self.start[key] = -rating, rating, np.zeros(len(branch))

    def cost(self, xp: Algebra, x: dict[str, Any], on: Any) -> Any:
        return xp.sum(x["pg"] ** 2 * self.prices[0] + x["pg"] * self.prices[1]) + self.prices[2]

    def _flows(self, xp: Algebra, x: dict[str, Any], on: Any) -> dict[str, Any]:
        near, far, angle = x["vm"][self.sources], x["vm"][self.sinks], x["va"][self.sources] - x["va"][self.sinks]
        along, across = near * far * xp.cos(angle), near * far * xp.sin(angle)
        ff, ft, tf, tt = self.admittances
        flows = dict(
            pf=near**2 * ff.real + along * ft.real + across * ft.imag,
            qf=-(near**2) * ff.imag - along * ft.imag + across * ft.real,
            pt=far**2 * tt.real + along * tf.real - across * tf.imag,
            qt=-(far**2) * tt.imag - along * tf.imag - across * tf.real,
            angle=angle,
        )
        return {key: value * on for key, value in flows.items()}

    def balances(self, xp: Algebra, x: dict[str, Any], on: Any) -> dict[str, Any]:
        physical = self._flows(xp, x, on)
        flows = x if self.flow_variables else physical

        def surplus(kind: str) -> Any:
            made = xp.at_buses(x[f"{kind}g"], self.generators, self.buses)
            ends = (flows[f"{kind}f"], self.sources), (flows[f"{kind}t"], self.sinks)
            return made - sum(xp.at_buses(*end, self.buses) for end in ends)

        rows = dict(
            p=surplus("p") - self.load.real - x["vm"] ** 2 * self.shunt.real,
            q=surplus("q") - self.load.imag + x["vm"] ** 2 * self.shunt.imag,
        )
        return rows | {key: x[key] - physical[key] for key in FLOWS if self.flow_variables}

    def loadings(self, xp: Algebra, x: dict[str, Any], on: Any) -> dict[str, Any]:
        flows = self._flows(xp, x, on) | (x if self.flow_variables else {})
        return dict(
            angle=flows["angle"], sf=flows["pf"] ** 2 + flows["qf"] ** 2, st=flows["pt"] ** 2 + flows["qt"] ** 2
        )

    def problem(self) -> jaxipm.Problem:
        functions = (lambda x, on, f=f: f(JAX, x, on) for f in (self.cost, self.balances, self.loadings))
        return jaxipm.Problem(*functions, bounds=(self.lower, self.upper), ineq_bounds=self.row_limits)

    def ipopt(self) -> Callable[[np.ndarray], tuple[str, float, int]]:
        """A function from the switches to Ipopt's status, cost and iterations, with its default options."""
        import casadi

        def at_buses(values: Any, buses: np.ndarray, count: int) -> Any:
            ones = casadi.Sparsity.triplet(count, len(buses), buses.tolist(), list(range(len(buses))))
            return casadi.DM(ones, 1) @ values

        xp = Algebra(casadi.sin, casadi.cos, casadi.sum1, at_buses)
        x = {key: casadi.SX.sym(key, len(value)) for key, value in self.start.items()}
        on = casadi.SX.sym("on", len(self.all_on))
        balances, loadings = (casadi.vertcat(*f(xp, x, on).values()) for f in (self.balances, self.loadings))
        model = dict(x=casadi.vertcat(*x.values()), p=on, f=self.cost(xp, x, on), g=casadi.vertcat(balances, loadings))
        solver = casadi.nlpsol("opf", "ipopt", model, dict(print_time=False, ipopt=dict(print_level=0, sb="yes")))
        x0, lbx, ubx = (np.concatenate([tree[key] for key in x]) for tree in (self.start, self.lower, self.upper))
        lbg, ubg = (np.concatenate([np.zeros(balances.numel()), *side.values()]) for side in self.row_limits)

        def solve(on: np.ndarray) -> tuple[str, float, int]:
            found = solver(x0=x0, p=on, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
            return solver.stats()["return_status"], float(found["f"]), solver.stats()["iter_count"]

        return solve
