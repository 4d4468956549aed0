"""Launches, host reads and bytes, from the text of a program that XLA has compiled for a GPU."""

import collections
import dataclasses
import math
import re
from typing import NamedTuple

from benchmarks.trips import Trips

LAUNCH_SECONDS, READ_SECONDS, BYTES_A_SECOND = 5e-6, 10e-6, 2e12
"""The first two are assumed, and the third is an A100's stated bandwidth."""
FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")
CONTROL = ("while", "conditional", "call")
SLICES = ("slice", "dynamic-slice", "gather")
UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
"""These work in place. The number is that of the operand that they write."""

_HEAD = re.compile(r"(ENTRY )?(%\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self) -> list[tuple[int, int]]:
        """The entries of each result, and the bytes of an entry."""
        found = re.findall(r"[a-z](\d*)\[([\d,]*)\]", self.shape)
        return [(math.prod(map(int, filter(None, sizes.split(",")))), int(bits or 8) // 8) for bits, sizes in found]

    @property
    def entries(self) -> int:
        return sum(entries for entries, _ in self.arrays)

    @property
    def bytes(self) -> int:
        return sum(entries * width for entries, width in self.arrays)

    def named(self, attribute: str) -> str:
        return re.search(rf"{attribute}=(%[\w.-]+)", self.attributes)[1]

    @property
    def site(self) -> int:
        """The number that `trips.Sites` gave this loop or branch."""
        if found := re.search(r'op_name="[^"]*site(\d+)/(while|cond)"', self.attributes):
            return int(found[1])
        raise ValueError(f"The compiler made {self.name} by itself, so its trips are not known.")


class Launch(NamedTuple):
    """A kernel, a copy, or a call of a library, which may itself launch several kernels."""

    name: str
    kind: str
    shape: str
    moved: float


@dataclasses.dataclass
class Cost:
    runs: collections.Counter[Launch] = dataclasses.field(default_factory=collections.Counter)
    reads: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How often the host reads the predicate of each loop and branch."""

    @property
    def launches(self) -> int:
        return self.runs.total()

    @property
    def host_reads(self) -> int:
        return self.reads.total()

    @property
    def moved(self) -> float:
        return sum(one.moved * runs for one, runs in self.runs.items())

    @property
    def seconds(self) -> float:
        """An estimate, which leaves out arithmetic and caches."""
        return LAUNCH_SECONDS * self.launches + READ_SECONDS * self.host_reads + self.moved / BYTES_A_SECOND


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := _HEAD.match(line):
                instructions = self.computations[head[2]] = {}
                if head[1]:
                    self.entry = head[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, kind, operands, attributes = found.groups()
                instructions[name] = Instruction(name, shape, kind, re.findall(r"%[\w.-]+", operands), attributes)

    def _length(self, name: str) -> int:
        return sum(
            sum(map(self._length, self._called(one))) if one.kind in CONTROL else one.kind not in FREE
            for one in self.computations[name].values()
        )

    def _called(self, instruction: Instruction) -> list[str]:
        return [name for name in re.findall(r"%[\w.-]+", instruction.attributes) if name in self.computations]

    def main_loops(self) -> list[Instruction]:
        """The longest loop, and then each loop that holds most of the one before."""
        loops, least = [], 0.0
        while True:
            inside = self.computations[loops[-1].named("body") if loops else self.entry].values()
            lengths = {self._length(one.named("body")): one for one in inside if one.kind == "while"}
            if max(lengths, default=0) <= least:
                return loops
            loops.append(lengths[max(lengths)])
            least = max(lengths) / 2

    def trip(self, loop: Instruction) -> Cost:
        """One trip, in which no branch is taken, nor a loop whose length is not known."""
        usual = Cost()
        self._add_body(usual, loop.named("body"), 1, None)
        self._add_body(usual, loop.named("condition"), 1, None)
        usual.reads[loop.name] += 1
        return usual

    def whole(self, trips: Trips) -> Cost:
        """A run of the whole program, whose loops and branches have made these trips."""
        cost = Cost()
        self._add_body(cost, self.entry, 1, trips)
        return cost

    def _add_body(self, cost: Cost, name: str, runs: int, trips: Trips | None) -> None:
        instructions = self.computations[name]
        for one in instructions.values() if runs else ():
            if one.kind == "call":
                self._add_body(cost, one.named("to_apply"), runs, trips)
            elif known := re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes):
                self._add_body(cost, one.named("body"), runs * int(known[1]), trips)
            elif one.kind == "while":
                made = 0 if trips is None else trips[one.site, 0]
                self._add_body(cost, one.named("body"), made, trips)
                self._add_body(cost, one.named("condition"), made + runs, trips)
                cost.reads[one.name] += made + runs
            elif one.kind == "conditional":
                # Case 0 is that of a false predicate, which passes on or makes what the other would have replaced.
                cases = self._called(one)[:: -1 if one.attributes.startswith(", true_computation") else 1]
                for part, case in enumerate(cases):
                    self._add_body(cost, case, runs * (part == 0) if trips is None else trips[one.site, part], trips)
                cost.reads[one.name] += runs
            elif one.kind not in FREE:
                shape = re.sub(r"\{.*?\}|/\*.*?\*/", "", one.shape)
                cost.runs[Launch(one.name, one.kind, shape, self._moved(one, instructions))] += runs

    def _moved(self, launch: Instruction, around: dict[str, Instruction]) -> float:
        """What a kernel writes and what it must read for that, followed back from its results. Caches are ignored."""
        if launch.kind == "fusion":
            inside = self.computations[launch.named("calls")]
        else:
            inside = {name: around[name]._replace(kind="parameter", operands=[]) for name in launch.operands}
            inside[launch.name] = launch
        *_, root = inside.values()
        needed, moved = collections.Counter[str](), 0.0
        for result in [inside[name] for name in root.operands] if root.kind == "tuple" else [root]:
            while result.kind == "bitcast" and result.operands[0] in inside:
                result = inside[result.operands[0]]
            for name in result.operands[1:] if result.kind in UPDATES else [result.name]:
                needed[name] += inside[name].entries
            moved += inside[result.operands[UPDATES[result.kind]]].bytes if result.kind in UPDATES else result.bytes
        for one in reversed(inside.values()):
            share = min(needed[one.name] / max(one.entries, 1), 1)
            moved += share * one.bytes * (one.kind == "parameter")
            for place, name in enumerate(one.operands):
                needed[name] += share * (one if one.kind in SLICES and place == 0 else inside[name]).entries
        return moved
