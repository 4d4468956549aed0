"""The checks of tests/model/test_random_programs.py on many programs.

    python -m benchmarks.random_programs COUNT [--log FILE] [--again]

Each seed's outcome is added to the log, and a later run goes on from there. `--again` repeats those with a fault.
"""

import argparse
import collections
import gc
import json
import os
import pathlib
import subprocess
import tempfile

import jax

from tests.model.test_random_programs import CHECKS, Case, NoReference
from tests.support import ROOT, quick_compile_flags

KEPT_PROGRAMS = 25
"""Each compiled program maps memory pages, of which a process may hold only so many."""


def _headline(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:160]}"


def outcome(seed: int) -> dict:
    try:
        case = Case(seed)
    except NoReference as error:
        return dict(faults={}, skipped=_headline(error))
    faults = {}
    for check in CHECKS:
        try:
            check(case)
        except Exception as error:
            faults[check.__name__] = _headline(error)
    return dict(faults=faults, kind=case.kind, recipe=case.program.recipe)


def read(log: pathlib.Path) -> dict[int, dict]:
    """The last record of each seed."""
    return {record["seed"]: record for record in map(json.loads, log.read_text().splitlines())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", type=int)
    parser.add_argument(
        "--log", type=pathlib.Path, default=pathlib.Path(tempfile.gettempdir(), "random_programs.jsonl")
    )
    parser.add_argument("--again", action="store_true")
    given = parser.parse_args()
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {quick_compile_flags()}".strip()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)
    commit = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=ROOT, capture_output=True, text=True).stdout
    code = f"{commit.strip() or 'no commit'}, JAX {jax.__version__}"
    with given.log.open("a", buffering=1) as log:
        done = read(given.log)
        seeds = [seed for seed in range(given.count) if seed not in done or (given.again and done[seed]["faults"])]
        for i, seed in enumerate(seeds, 1):
            # This record stands if XLA aborts the process.
            print(json.dumps(dict(seed=seed, code=code, faults={"process": "ended here"})), file=log)
            print(json.dumps(dict(seed=seed, code=code, **outcome(seed))), file=log)
            if i % KEPT_PROGRAMS == 0:
                jax.clear_caches()
    records = read(given.log).values()
    for record in records:
        if record["faults"]:
            print(record)
    verdicts = (
        (r["code"], "faulty" if r["faults"] else "no reference" if "skipped" in r else "agree") for r in records
    )
    for (code, verdict), count in sorted(collections.Counter(verdicts).items()):
        print(f"{code}: {count} {verdict}")
    raise SystemExit(any(record["faults"] for record in records))


if __name__ == "__main__":
    main()
