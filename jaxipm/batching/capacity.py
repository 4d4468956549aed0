"""How much memory a lane needs, and so how many lanes to run."""

from jaxipm.arrays import lanes
from jaxipm.model.flat import FlatProblem
from jaxipm.options import Options

MATRIX_COPIES = 6
"""The Hessian, its factor and the temporaries that stand beside them."""
CPU_LANES = 32
"""More lanes share each kernel launch, but wait longer for one another's backtracks and retries."""
CPU_TINY_LANES, TINY_SIZE = 128, 8
"""The smallest problems are bound by launches, and rarely backtrack."""
CPU_CACHE_BYTES = 8 * 2**20
"""One core's share of a typical last-level cache."""
ACCELERATOR_LANES = 8192
ACCELERATOR_BYTES = 2**30
"""Thousands of lanes to fill the device, in a small part of any device's memory. Neither has been tuned."""


def lane_bytes(flat: FlatProblem, options: Options) -> int:
    """An estimate of the matrices that one problem needs."""
    n, m = flat.x.size, flat.row_count
    if options.matrix_free:
        columns = m + 2 * options.lbfgs_memory * (options.hessian == "lbfgs") + 1
        return MATRIX_COPIES * flat.dtype.itemsize * columns * (n + columns)
    return MATRIX_COPIES * flat.dtype.itemsize * (n + m) ** 2


def check_fits(flat: FlatProblem, options: Options) -> None:
    needed = lane_bytes(flat, options)
    if needed <= options.memory_limit:
        return
    advice = (
        "Every mode stores the Jacobian densely, so state simple limits as bounds rather than rows"
        if options.matrix_free
        else "Use hessian='lbfgs', 'hvp' or 'finite-difference', which form no n-by-n array"
    )
    raise ValueError(
        f"With hessian={options.hessian!r}, {flat.x.size:,} variables and {flat.row_count:,} rows need about "
        f"{needed / 2**30:,.3g} GiB of dense matrices, over memory_limit ({options.memory_limit / 2**30:,.3g} GiB). "
        f"{advice}; or raise the option memory_limit (in bytes) if the machine has the room."
    )


def lane_count(flat: FlatProblem, options: Options, batch_size: int) -> int:
    """A CPU wants lanes that stay in its cache; an accelerator wants thousands."""
    most, budget = ACCELERATOR_LANES, ACCELERATOR_BYTES
    if lanes.on_cpu():
        most, budget = (CPU_TINY_LANES if flat.x.size + flat.row_count <= TINY_SIZE else CPU_LANES, CPU_CACHE_BYTES)
    fitting = max(1, int(min(budget, options.memory_limit)) // lane_bytes(flat, options))
    return max(1, min(most, 1 << (fitting.bit_length() - 1), batch_size))
