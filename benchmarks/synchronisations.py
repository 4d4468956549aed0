"""What one pass asks of a GPU's host, counted in the CUDA lowering. It needs no GPU, and times nothing.

    python -m benchmarks.synchronisations [--every-test]

The pass counted is the usual one: the first factorisation has the right inertia, one correction is enough, the first
trial point is accepted, and no rare work is wanted. `--every-test` keeps the tests that a CPU makes.
"""

import collections
import sys
from typing import Any

import jax
from jax.extend.mlir import ir

import jaxipm
from benchmarks import structured, timing
from benchmarks.families import FAMILIES
from jaxipm.arrays import lanes

MEMBERS = 2**18


def _operations(region: Any) -> list[Any]:
    return [view.operation for block in region.blocks for view in block.operations]


class Module:
    def __init__(self, module: Any) -> None:
        self.functions = {op.attributes["sym_name"].value: op for op in _operations(module.operation.regions[0])}

    def inlined(self, region: Any) -> list[Any]:
        found = []
        for op in _operations(region):
            is_call = op.name == "func.call"
            found += self.inlined(self.functions[op.attributes["callee"].value].regions[0]) if is_call else [op]
        return found

    def size(self, op: Any) -> int:
        return 1 + sum(self.size(inner) for region in op.regions for inner in self.inlined(region))

    def largest_loop(self, region: Any) -> Any:
        return max((op for op in self.inlined(region) if op.name == "stablehlo.while"), key=self.size).regions[1]

    def trips(self, loop: Any) -> int | None:
        """Of a loop that compares its counter with a constant, which XLA runs without reading it."""
        test = [op for op in self.inlined(loop.regions[0]) if op.name != "stablehlo.constant"]
        if [op.name for op in test] != ["stablehlo.compare", "stablehlo.return"]:
            return None
        limit = test[0].operands[1]
        if isinstance(limit.owner, ir.Block):
            limit = loop.operands[ir.BlockArgument(limit).arg_number]
        limit = limit.owner
        if isinstance(limit, ir.Block) or limit.operation.name != "stablehlo.constant":
            return None
        return ir.IntegerAttr(ir.DenseElementsAttr(limit.attributes["value"]).get_splat_value()).value

    def count(self, region: Any, first_trips: int) -> collections.Counter:
        """`first_trips` is 1 if a loop that must run once is entered by a test, and 0 if that trip comes before it."""
        counts: collections.Counter = collections.Counter()
        for op in self.inlined(region):
            if op.name == "stablehlo.while":
                known = self.trips(op)
                counts["predicates"] += 0 if known else 1 + first_trips
                counts["steps"] += known or 0
                for _ in range(known or first_trips):
                    counts += self.count(op.regions[1], first_trips)
            counts["predicates"] += op.name in ("stablehlo.case", "stablehlo.if")
            counts["solver"] += op.name in ("stablehlo.custom_call", "stablehlo.cholesky", "stablehlo.triangular_solve")
            counts["products"] += op.name == "stablehlo.dot_general"
        return counts


def count_pass(family: Any, every_test: bool) -> list[int]:
    problem, shape = family.problem(), jax.ShapeDtypeStruct((MEMBERS, family.parameters(1).shape[1]), float)
    traced = jax.jit(lambda p: jaxipm.solve_batch(problem, family.x0, p, in_axes=(None, 0))).trace(shape)
    lowered = traced.lower(lowering_platforms=("cuda",))
    module = Module(lowered.compiler_ir())
    counts = module.count(module.largest_loop(module.largest_loop(module.functions["main"].regions[0])), every_test)
    return [counts["predicates"] + 1, counts["solver"], counts["products"], counts["steps"]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lanes.on_cpu = lambda: False
    if every_test := "--every-test" in sys.argv:
        lanes.when_any_cheaply, lanes.repeat = lanes.when_any, jax.lax.while_loop
    timing.print_header("family", "predicates read", "factor and solve calls", "matrix products", "counted loop steps")
    cases = {name: FAMILIES[name] for name in ("hs71", "arm", "portfolio")} | {"unicycle(50)": structured.unicycle()}
    for name, family in cases.items():
        timing.print_row(name, *count_pass(family, every_test))
