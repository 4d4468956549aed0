"""One problem's numbers as flat vectors: what goes into a solve, and what comes out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxipm.arrays.precision import Precision
from jaxipm.model.flat import Parameters
from jaxipm.status import RUNNING


class Duals(NamedTuple):
    rows: Array
    lower: Array
    upper: Array


class WarmPoint(NamedTuple):
    x: Array
    duals: Duals
    usable: Array
    cones: Array | None = None
    """The dual vectors of any cones."""


class Job(NamedTuple):
    """In a batch, each leaf either has a leading batch axis or is shared; a `Job` of booleans says which."""

    member: Array
    """The position in the batch."""
    x0: Array
    lower: Array
    """Limits of x followed by those of the `ineq` rows."""
    upper: Array
    parameters: Parameters
    tol: Array
    max_iter: Array
    warm: WarmPoint | None
    kept: Array | None
    """The `ineq` rows that feasible mode keeps satisfied."""
    x_scale: Array | None
    """The sizes that the user gave for x, with zero where there is none."""
    violation_tol: Array | None
    first_mu: Array | None
    """These two are in the user's units."""

    @property
    def acceptable_tol(self) -> Array:
        return jnp.maximum(Precision.of(self.x0.dtype).acceptable_tol, self.tol)


class Answer(NamedTuple):
    """A point in the user's units."""

    x: Array
    objective: Array
    rows: Array
    duals: Duals


class Best(NamedTuple):
    answer: Answer
    residuals: Array
    """Stationarity, feasibility and complementarity."""
    barrier_curvature: Array
    """Σ: multiplier over distance to the limit, for x and the `ineq` rows."""
    cones: Any = None
    """`ConeDuals`, if the problem has cones."""


class Result(NamedTuple):
    best: Best
    status: Array
    iterations: Array
    evaluations: Array
    """How many times the functions' values were computed."""
    fault: Array
    fault_row: Array
    history: Array | None


def take(jobs: Job, batched: Job, members: Array) -> Job:
    """Some members of a batch, still with their batch axis first."""
    return jax.tree.map(lambda leaf, has: leaf.at[members].get(mode="clip") if has else leaf, jobs, batched)


def to_lanes(tree: Any, batched: Any, count: int) -> Any:
    """Move the batch axis last, and broadcast shared leaves along it."""

    def move(leaf: Array, has: bool) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if has else jnp.broadcast_to(leaf[..., None], (*leaf.shape, count))

    return jax.tree.map(move, tree, batched)


def in_lanes(jobs: Job, batched: Job, count: int) -> Job:
    """`to_lanes` for a job. The parameters keep their batch axis first, for `vmap`."""
    moved = to_lanes(jobs._replace(parameters={}), batched._replace(parameters={}), count)
    return moved._replace(parameters=jobs.parameters)


def members_first(result: Result) -> Result:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)


def cut_short(result: Result, status: ArrayLike) -> Result:
    """Give `status` to members that are still running. Their last step is not counted: its point was never tested."""
    running = result.status == RUNNING
    return result._replace(status=jnp.where(running, status, result.status), iterations=result.iterations - running)


def vmap_axes(batched: Any) -> Any:
    return jax.tree.map(lambda has: 0 if has else None, batched)
