"""The iteration log and the recorded history."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.ipm.iterate.current import Iterate
from jaxipm.ipm.steps.method import StepReport
from jaxipm.model.job import Result
from jaxipm.options import Options
from jaxipm.status import RUNNING, StepKind

COLUMNS = (
    "objective", "stationarity", "feasibility", "complementarity",
    "mu", "shift", "primal_step", "dual_step", "kind",
)  # fmt: skip
"""A history row holds these, and then x."""

HEADINGS = ("stationar.", "feasibil.", "complem.", "mu", "shift", "primal step", "dual step")


def no_step(options: Options, like: Array) -> StepReport | None:
    if not (options.verbose or options.history):
        return None
    zero = jnp.zeros_like(like)
    return StepReport(lanes.codes(like, StepKind.START), primal_length=zero, dual_length=zero, shift=zero)


def blank_history(options: Options, x: Array) -> Array | None:
    shape = (options.history, len(COLUMNS) + x.shape[0], x.shape[1])
    return jnp.full(shape, jnp.nan, x.dtype) if options.history else None


def record(
    options: Options, iterate: Iterate, mu: Array, last: StepReport | None, result: Result, occupied: Array
) -> Result:
    """Log and store the current iterate, with the step that led to it."""
    model = iterate.model
    if last is None:
        return result
    scale, iterations = model.scales.objective, result.iterations
    step = [mu / scale, last.shift, last.primal_length, last.dual_length, last.kind.astype(scale.dtype)]
    numbers = jnp.stack([iterate.point.objective / scale, *iterate.optimality.residuals, *step])
    running = occupied & (result.status == RUNNING)
    if options.verbose:
        jax.debug.callback(_print_rows, model.job.member, iterations, numbers, running)
    if result.history is None:
        return result
    row = jnp.concatenate([numbers, iterate.x * model.scales.x_unit])
    slot = jnp.where(running, iterations, options.history)
    return result._replace(history=result.history.at[slot, :, jnp.arange(len(slot))].set(row.T, mode="drop"))


def _print_rows(members: np.ndarray, iterations: np.ndarray, numbers: np.ndarray, running: np.ndarray) -> None:
    members, iterations, numbers = np.asarray(members), np.asarray(iterations), np.asarray(numbers)
    in_batch = len(members) > 1
    for lane in np.flatnonzero(np.asarray(running) & (members >= 0)):
        if members[lane] == 0 and iterations[lane] == 0:
            headings = "".join(f"{heading:>12}" for heading in HEADINGS)
            print(f"{'member ' * in_batch}iter {'objective':>16}{headings}  kind")
        objective, *rest, kind = numbers[:, lane]
        member = f"{members[lane]:6d} " if in_batch else ""
        columns = "".join(f"{value:12.2e}" for value in rest)
        print(f"{member}{iterations[lane]:4d} {objective:16.8e}{columns}  {StepKind(int(kind)).label}", flush=True)
