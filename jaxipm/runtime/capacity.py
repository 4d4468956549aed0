"""How much memory a lane needs, and so how many lanes to run."""

import functools
import math

from jaxipm.backends.selection import backend
from jaxipm.ipm.trace import COLUMNS
from jaxipm.kkt.elimination import elimination_for
from jaxipm.model.flat import FlatProblem
from jaxipm.options import LARGEST_COUNT, Options
from jaxipm.runtime.threads import usable_cores
from jaxipm.sensitivity.blocks import Blocks

MATRIX_COPIES = 6
"""A lane holds about this many matrices at once: the Hessian, its factor and their temporaries."""
VECTOR_COPIES = 100
"""A lane holds about this many vectors: the iteration's state, its temporaries and those of the Krylov fallback."""
HISTORY_COPIES = 3
"""A running lane holds this many copies of its history, besides the one in the result."""
MOST_BLOCKS, CALL_BYTES = 32, 32 * 2**20
"""One call of a compiled solver takes at most this many blocks (a member for each lane), and about this many bytes of
inputs and results. Long calls are better, because lanes idle at the end of each."""
BLOCKS_FOR_A_RUN = 4
"""A batch is cut into r runs if it has this many blocks times r². Idle lanes then cost a single core about 5%."""
TAIL_OVER_MEAN = 8
"""A batch's slowest member is taken to need this many times the mean passes. The dense families have from 2 to 30."""
LEAST_NARROWING = 4
"""Refilling makes each pass dearer and the program longer, so lanes are given up only if this many times too many."""


def dense_bytes(flat: FlatProblem, options: Options) -> int:
    """An estimate of the memory that one problem's dense matrices need."""
    n, m = flat.x.size, flat.row_count
    if options.matrix_free:
        columns = m + 2 * options.lbfgs_memory * (options.hessian == "lbfgs") + 1
        return MATRIX_COPIES * flat.dtype.itemsize * columns * (n + columns)
    return MATRIX_COPIES * flat.dtype.itemsize * (n + m) ** 2


def sparse_bytes(flat: FlatProblem, options: Options) -> int:
    """An estimate of one sparse problem's memory: the factor, the derivatives' products, and the vectors."""
    jacobian, hessian, _ = flat.sparsity
    size = flat.x.size + flat.row_count
    factor = elimination_for(jacobian.pattern, hessian and hessian.pattern, lanes=1).analysis.numbers
    products = jacobian.count + len(jacobian.whole_rows) + (hessian.count if hessian else 0)
    vectors = VECTOR_COPIES + MATRIX_COPIES * (products + 2 * options.lbfgs_memory * (options.hessian == "lbfgs"))
    return int(flat.dtype.itemsize * (factor + vectors * size))


def history_bytes(flat: FlatProblem, options: Options) -> int:
    """The memory for one member's history."""
    return flat.dtype.itemsize * options.history * (len(COLUMNS) + flat.x.size)


def pair_bytes(flat: FlatProblem, options: Options) -> int:
    """The memory for one lane's L-BFGS pairs, and for the square matrices of their products."""
    columns = 2 * options.lbfgs_memory * (options.hessian == "lbfgs")
    return MATRIX_COPIES * flat.dtype.itemsize * columns * (flat.x.size + columns)


def require_memory(flat: FlatProblem, options: Options, members: int) -> None:
    """Raises if `history` or `lbfgs_memory` needs more memory than is allowed."""
    # A limit below the default is a way to ask for fewer lanes. It does not mean that the results must fit in it.
    limit = max(options.memory_limit, Options.memory_limit)
    if (needed := (members + HISTORY_COPIES) * history_bytes(flat, options)) > limit:
        asked = f"history={options.history:,}" + f" for {members:,} members" * (members > 1)
        advice = "Record fewer iterates (a run has at most max_iter + 1), or watch them with a callback"
    elif (needed := pair_bytes(flat, options)) > limit and options.lbfgs_memory > Options.lbfgs_memory:
        asked = f"lbfgs_memory={options.lbfgs_memory:,}"
        advice = "Keep fewer pairs; 5 to 50 are usual"
    else:
        return
    raise ValueError(
        f"With {flat.x.size:,} variables, {asked} needs {needed / 2**30:,.1f} GiB, which is over memory_limit. "
        f"{advice}; or raise the option memory_limit (in bytes) if the machine has the room."
    )


def lane_count(flat: FlatProblem, options: Options, batch_size: int, shared_jacobian: bool = False) -> int:
    """The back end's number if it fits its budget, `memory_limit` and the batch; or else a power of two that does.

    Where lanes are dear, it is nearer to the number that finishes the batch soonest.
    """
    if options.lanes is not None:
        return max(1, min(options.lanes, batch_size))
    n, size = flat.x.size, flat.x.size + flat.row_count
    itemsize = flat.dtype.itemsize
    limits = backend().tuning.lane_limits(flat.is_sparse, size + (flat.cones.components.size if flat.cones else 0))
    if flat.is_sparse:
        needed = sparse_bytes(flat, options)
    elif shared_jacobian:
        needed = itemsize * n * max(MATRIX_COPIES * n, 2 * flat.row_count)
    else:
        needed = dense_bytes(flat, options) + VECTOR_COPIES * itemsize * size * limits.counts_vectors
    fitting = max(1, int(min(limits.budget, options.memory_limit)) // needed)
    if recorded := HISTORY_COPIES * history_bytes(flat, options) + pair_bytes(flat, options):
        fitting = max(1, int(min(fitting, options.memory_limit / recorded)))
    # A batch takes members·mean/lanes + tail passes, each of which costs 1 + lanes/balanced. This makes that least.
    best = math.sqrt(batch_size * limits.balance / needed / TAIL_OVER_MEAN)
    if best < batch_size / LEAST_NARROWING:
        fitting = min(fitting, max(1, int(math.sqrt(2) * best)))
    return max(1, min(limits.most if fitting >= limits.most else 1 << (fitting.bit_length() - 1), batch_size))


def blocks_for(flat: FlatProblem, options: Options) -> Blocks:
    size = flat.x.size + flat.row_count
    return Blocks(functools.partial(lane_count, flat, options), options.target, size, flat.has_effects)


def members_in_a_call(flat: FlatProblem, options: Options, input_bytes: int) -> int:
    """The number of members in each call of a compiled solver that serves batches of any size."""
    count = lane_count(flat, options, LARGEST_COUNT)
    size = flat.x.size + flat.row_count
    each = input_bytes + flat.dtype.itemsize * (4 + options.history) * size
    return count * min(max(CALL_BYTES // (count * each), 2), MOST_BLOCKS)


def members_in_a_run(size: int, count: int, most: int) -> int:
    """The length of the equal runs into which a batch on `count` lanes is cut, so that threads can share them.

    The cut does not depend on the threads, since a matrix product may round a member differently in another lane.
    Lanes idle at the end of each run, so the number of runs grows only with the square root of the blocks, and a
    process with one core makes as few as it can.
    """
    blocks = -(-size // count)
    runs = 2 ** int(math.log2(max(blocks / BLOCKS_FOR_A_RUN, 1)) / 2)
    runs = min(size, MOST_BLOCKS) if count == 1 else max(runs, 2 if blocks >= 2 * BLOCKS_FOR_A_RUN else 1)
    runs = runs if usable_cores() > 1 else 1
    runs *= -(-size // (runs * most))
    return min(-(-blocks // runs) * count, most)
