"""Sparse families: trajectories, a chain, a grid and a power network, each stated once for JAX and for CasADi.

Their functions take `xp`: `jax.numpy`, or NumPy on arrays that hold CasADi's scalar expressions.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxipm

INF = np.inf


class Stages(NamedTuple):
    """Optimal control by multiple shooting. The functions take a row for each step."""

    steps: int
    states: int
    controls: int
    advance: Callable
    cost: Callable
    clearance: Callable


class Structured(NamedTuple):
    objective: Callable
    eq: Callable
    ineq: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    """Parameters are uniform within this of the centre."""
    stages: Stages | None = None

    def parameters(self, size: int, seed: int = 0) -> np.ndarray:
        return self.centre + self.spread * np.random.default_rng(seed).uniform(-1, 1, (size, len(self.centre)))

    def problem(self) -> jaxipm.Problem:
        functions = (f and functools.partial(f, jnp) for f in (self.objective, self.eq, self.ineq))
        return jaxipm.Problem(*functions, bounds=(self.lower, self.upper))


def _trajectory(stages: Stages, lowest: Any, highest: Any, first: Any, centre: Any, spread: Any) -> Structured:
    """Each step has its controls and then the state that they lead to. The parameters are the first state."""

    def parts(x: Any) -> tuple[Any, Any]:
        table = x.reshape(stages.steps, -1)
        return table[:, : stages.controls], table[:, stages.controls :]

    def defects(xp: Any, x: Any, p: Any) -> Any:
        controls, after = parts(x)
        return (after - stages.advance(xp, xp.concatenate([p[None], after[:-1]]), controls)).ravel()

    def every_step(controls: Any, state: float) -> np.ndarray:
        return np.tile(np.concatenate([controls, np.full(stages.states, state)]), stages.steps)

    return Structured(
        lambda xp, x, p: stages.cost(*parts(x)).sum(),
        defects,
        lambda xp, x, p: stages.clearance(parts(x)[1]),
        every_step(lowest, -INF),
        every_step(highest, INF),
        every_step(first, 0.0),
        np.asarray(centre, float),
        np.asarray(spread, float),
        stages,
    )


def _outside_pillar(state: Any) -> Any:
    return (state[:, 0] - 1) ** 2 + state[:, 1] ** 2 - 0.09


def unicycle(steps: int = 50) -> Structured:
    dt = 2 / steps

    def advance(xp: Any, state: Any, control: Any) -> Any:
        speed, heading = control[:, 0], state[:, 2]
        return state + dt * xp.stack([speed * xp.cos(heading), speed * xp.sin(heading), control[:, 1]], 1)

    def cost(control: Any, state: Any) -> Any:
        return dt * ((state[:, 0] - 2) ** 2 + state[:, 1] ** 2 + 0.1 * (control**2).sum(1))

    stages = Stages(steps, 3, 2, advance, cost, _outside_pillar)
    return _trajectory(stages, [-1.5, -2], [1.5, 2], [0, 0], [0, 0.275, 0], [0.3, 0.225, 0.5])


def quadrotor(steps: int = 25) -> Structured:
    """Position, velocity, Euler angles and body rates, driven by thrust and three torques; the midpoint rule."""
    dt, gravity = 2 / steps, 9.81
    goal, hover = np.pad([2.0, 0, 1], (0, 9)), np.array([gravity, 0, 0, 0])
    weights = np.repeat([1, 0.1], [3, 9])

    def rate(xp: Any, state: Any, control: Any) -> Any:
        (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = (
            xp.sin(state[:, 6:9]).T,
            xp.cos(state[:, 6:9]).T,
        )
        (p, q, r), (thrust, *torques) = state[:, 9:].T, control.T
        turning = q * sin_roll + r * cos_roll
        accelerations = [
            thrust * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
            thrust * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
            thrust * cos_roll * cos_pitch - gravity,
        ]
        angles = [p + turning * sin_pitch / cos_pitch, q * cos_roll - r * sin_roll, turning / cos_pitch]
        spins = [torques[0] - 0.8 * q * r, torques[1] + 0.8 * p * r, torques[2]]
        return xp.stack([*state[:, 3:6].T, *accelerations, *angles, *spins], 1)

    def advance(xp: Any, state: Any, control: Any) -> Any:
        return state + dt * rate(xp, state + dt / 2 * rate(xp, state, control), control)

    def cost(control: Any, state: Any) -> Any:
        return dt * ((weights * (state - goal) ** 2).sum(1) + 0.01 * ((control - hover) ** 2).sum(1))

    stages = Stages(steps, 12, 4, advance, cost, _outside_pillar)
    centre, spread = np.pad([0, 0.275], (0, 10)), [0.3, 0.225, 0.3] + [0.2] * 9
    return _trajectory(stages, [0, -10, -10, -10], [20, 10, 10, 10], hover, centre, spread)


def rocket(steps: int = 400) -> Structured:
    """Goddard's rocket by the trapezoid rule. The free final time is a dense column. p is the final mass."""

    def defects(xp: Any, x: Any, p: Any) -> Any:
        duration, table = x[:1], x[1:].reshape(steps + 1, 4)
        height, speed, mass, thrust = table.T
        drag = 310 * speed**2 * xp.exp(-500 * (height - 1))
        rates = xp.stack([speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust], 1)
        misses = table[1:, :3] - table[:-1, :3] - (rates[1:] + rates[:-1]) * (duration / steps) / 2
        return xp.concatenate([misses.ravel(), table[0, :3] - np.array([1, 0, 1]), mass[-1:] - p])

    time = np.linspace(0, 1, steps + 1)
    guess = np.column_stack([np.ones_like(time), time * (1 - time), 1 - 0.4 * time, np.full_like(time, 1.75)])
    lower, upper = np.append(0, [[1, 0, 0.5, 0]] * (steps + 1)), np.append(INF, [[INF, INF, 1, 3.5]] * (steps + 1))
    return Structured(
        lambda xp, x, p: -x[-4], defects, None, lower, upper, np.append(1, guess), np.array([0.6]), np.array([0.02])
    )


def chain(links: int = 1000) -> Structured:
    """A hanging chain: heights and then slopes. Its length, p, is a dense row."""

    def midpoints(values: Any) -> Any:
        return (values[1:] + values[:-1]) / 2

    def energy(xp: Any, x: Any, p: Any) -> Any:
        height, slope = x.reshape(2, -1)
        return midpoints(height * xp.sqrt(1 + slope**2)).sum() / links

    def shape(xp: Any, x: Any, p: Any) -> Any:
        height, slope = x.reshape(2, -1)
        length = midpoints(xp.sqrt(1 + slope**2)).sum(keepdims=True) / links
        rises = height[1:] - height[:-1] - midpoints(slope) / links
        return xp.concatenate([rises, height[:1] - 1, height[-1:] - 3, length - p])

    along = np.linspace(0, 1, links + 1)
    x0 = np.concatenate([8 * along * (along / 2 - 0.25) + 1, 8 * (along - 0.25)])
    return Structured(
        energy, shape, None, np.full_like(x0, -INF), np.full_like(x0, INF), x0, np.array([4.0]), np.array([0.3])
    )


def heat(side: int = 50) -> Structured:
    """Control of −Δy + y³ = u on a square grid, with limits on both. p scales the target."""
    area, cells = 1 / (side + 1) ** 2, side * side
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    target = np.outer(wave, wave).ravel()

    def misfit(xp: Any, x: Any, p: Any) -> Any:
        return area * (((x[:cells] - target * p[:1]) ** 2).sum() + 1e-3 * (x[cells:] ** 2).sum()) / 2

    def balance(xp: Any, x: Any, p: Any) -> Any:
        y, u = x.reshape(2, side, side)
        framed = xp.pad(y, 1)
        neighbours = framed[2:, 1:-1] + framed[:-2, 1:-1] + framed[1:-1, 2:] + framed[1:-1, :-2]
        return (4 * y - neighbours + area * (y**3 - u)).ravel()

    lower, upper, x0 = (np.repeat(pair, cells) for pair in ([-INF, 0], [0.5, 10], [0.1, 1.0]))
    return Structured(misfit, balance, None, lower, upper, x0, np.array([1.0]), np.array([0.2]))


def power_flow(buses: int = 118) -> Structured:
    """AC optimal power flow in polar form, on an IEEE case from PYPOWER. p scales each bus's load."""
    from pypower import idx_bus, idx_cost, idx_gen
    from pypower.ext2int import ext2int
    from pypower.makeYbus import makeYbus

    case = ext2int(getattr(importlib.import_module(f"pypower.case{buses}"), f"case{buses}")())
    bus, generator, base = case["bus"], case["gen"], case["baseMVA"]
    admittance = makeYbus(base, bus, case["branch"])[0].tocoo()
    near, far, conductance, susceptance = admittance.row, admittance.col, admittance.data.real, admittance.data.imag
    sites, cuts = generator[:, idx_gen.GEN_BUS].astype(int), np.cumsum([len(bus), len(bus), len(generator)])
    quadratic, linear, fixed = case["gencost"][:, idx_cost.COST : idx_cost.COST + 3].T

    def by_bus(xp: Any, places: np.ndarray, values: Any) -> Any:
        if xp is jnp:
            return jnp.zeros(len(bus), values.dtype).at[places].add(values)
        totals = np.zeros(len(bus), object)
        np.add.at(totals, places, values)
        return totals

    def cost(xp: Any, x: Any, p: Any) -> Any:
        power = base * x[cuts[1] : cuts[2]]
        return (quadratic * power**2 + linear * power + fixed).sum()

    def balance(xp: Any, x: Any, p: Any) -> Any:
        angle, voltage, real, reactive = xp.split(x, cuts)
        product, difference = voltage[near] * voltage[far], angle[near] - angle[far]
        cos, sin = xp.cos(difference), xp.sin(difference)
        flows = product * (conductance * cos + susceptance * sin), product * (conductance * sin - susceptance * cos)
        parts = zip(flows, (real, reactive), (idx_bus.PD, idx_bus.QD))
        return xp.concatenate([by_bus(xp, near, f) - by_bus(xp, sites, g) + p * bus[:, d] / base for f, g, d in parts])

    swing = np.where(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, 0, INF)
    least, most = (
        generator[:, c].T.ravel() / base for c in ([idx_gen.PMIN, idx_gen.QMIN], [idx_gen.PMAX, idx_gen.QMAX])
    )
    lower, upper = np.hstack([-swing, bus[:, idx_bus.VMIN], least]), np.hstack([swing, bus[:, idx_bus.VMAX], most])
    x0 = np.hstack([np.zeros(len(bus)), np.ones(len(bus)), (least + most) / 2])
    return Structured(cost, balance, None, lower, upper, x0, np.ones(len(bus)), np.full(len(bus), 0.1))
