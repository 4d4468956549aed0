"""When compiling is worth its cost. A unit of work is about a microsecond that NumPy spends and XLA would not.

Work is counted and never timed, so a script takes the same path, and gives the same bits, on every run. Compiling
starts once NumPy has done, or is predicted to do, as much work as compiling costs. At worst that takes about twice as
long as the better choice would have, and no fixed rule does better without knowing the calls to come.
"""

PROGRAM_WORK, EQUATION_WORK = 2e4, 1900.0
"""The fixed cost of compiling a program, and the cost of each equation in it."""
TRACE_WORK = 100.0
"""The cost of tracing an equation and translating it for NumPy."""
SINGLE_FACTOR, BATCH_FACTOR, SPARSE_SHARE = 1.13, 1.65, 0.95
"""Compiling a solver costs `EQUATION_WORK` times a factor for each equation. Sparsity adds its share to the factor."""
USUAL_PASSES = 10
"""A run that has just begun is predicted to take this many passes."""


def trace_cost(equations: int) -> float:
    return TRACE_WORK * equations


def function_cost(equations: int) -> float:
    return PROGRAM_WORK + EQUATION_WORK * equations


def solver_cost(equations: int, is_batch: bool, chance_of_sparse: float) -> float:
    factor = BATCH_FACTOR if is_batch else SINGLE_FACTOR
    return EQUATION_WORK * equations * (factor + SPARSE_SHARE * chance_of_sparse)


def work_to_come(work: float, passes: int, has_ended: bool, runs: float) -> float:
    """The predicted work left in a call. `runs` remain, counting the present one, which has done `work` in `passes`."""
    whole_run = work if has_ended else work * max(1, USUAL_PASSES / passes)
    return runs * whole_run - work
