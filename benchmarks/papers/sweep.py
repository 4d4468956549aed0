"""Running a setting on a set of problems, in processes of their own. Results are kept, so a sweep resumes."""

import argparse
import json
import os
import queue
import subprocess
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks import cutest, cutest_large, cutest_set, padded, timing
from benchmarks.papers import fallbacks, generated

Options = dict[str, Any]
Outcomes = dict[str, dict[str, Any]]

SMALL = [name for name in cutest_set.ROWS if cutest.room(name) == padded.SIZES[0]]
LARGE = "A0NSDSDS BDEXP EXPLIN OPTCDEG2 QUDLIN TORSION1".split()
"""Large problems with limits that the defaults verify in time. Each compiles for each setting, so they are few."""


class Task(NamedTuple):
    source: str
    """One of "small", "programs", "domains", or the name of a large problem."""
    options: Options
    needs: str | None

    @property
    def path(self) -> Path:
        words = [self.source, *(f"{name}={value}" for name, value in sorted(self.options.items()))]
        return cutest_set.RUNS / "papers" / ".".join(filter(None, ["-".join(words), self.needs, "json"]))


class Problems(NamedTuple):
    sources: list[str]
    prefix: str = ""
    """Of the names that count."""
    needs: str | None = None
    """With "limits" or "rows", only problems with bounds or inequalities count, or only those with inequalities."""


SETS = {
    "small": Problems(["small"]),
    "small with limits": Problems(["small"], needs="limits"),
    "small with inequalities": Problems(["small"], needs="rows"),
    "large": Problems(LARGE),
    **{name: Problems(["programs"], name) for name in generated.PROGRAMS},
    "undefined outside": Problems(["domains"]),
}


def _small_rows(needs: str | None) -> list[str]:
    def has(name: str) -> bool:
        rows = int(cutest_set.ROWS[name]["ineq"]) > 0
        return rows or (needs == "limits" and cutest_set.has_bounds(name))

    return [name for name in SMALL if needs is None or has(name)]


def _solve(task: Task) -> Any:
    """The outcomes, or the one of a large problem. The process is its own, so it may be set up freely."""
    jax.config.update("jax_enable_x64", True)
    options = fallbacks.installed(task.options)
    if task.source in LARGE:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {cutest.UNOPTIMISED}".strip()
        return cutest_large.in_this_process(task.source, "jaxipm", **options)
    if task.source == "small":
        return [cutest.solve_row(name, options, pad=True, float32=False) for name in _small_rows(task.needs)]
    return (generated.programs if task.source == "programs" else generated.with_domains)(options)


def _run(task: Task, cores: queue.Queue) -> None:
    core = cores.get()
    command = [sys.executable, "-m", __spec__.name, json.dumps([core, *task])]
    try:
        if task.source in LARGE:
            outcome = cutest_large.outcome_of(command, task.source, "jaxipm")
            if outcome["status"] == "error":  # A crash says nothing of the setting, and must not be kept as its result.
                raise RuntimeError(f"{task} crashed: {outcome['error']}")
            found = json.dumps([outcome])
        else:
            environment = os.environ | (cutest.SPARE_THREADS if task.source == "small" else {})
            found = subprocess.check_output(command, env=environment, text=True).splitlines()[-1]
    finally:
        cores.put(core)
    task.path.write_text(found)


def sweep(plan: dict[str, dict[str, Options]], description: str | None) -> dict[str, dict[str, Outcomes]]:
    """For each set that the command line chooses, the outcomes under each of its settings."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--without", nargs="*", default=[], choices=list(plan), help="sets to leave out")
    parser.add_argument("--fresh", action="store_true", help="forget earlier results")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    given, cores = parser.parse_args(), queue.Queue()
    plan = {name: settings for name, settings in plan.items() if name not in given.without}
    tasks = {
        (task := Task(source, options, SETS[name].needs)).path: (task, cores)
        for name, settings in plan.items()
        for options in settings.values()
        for source in SETS[name].sources
    }
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    (cutest_set.RUNS / "papers").mkdir(parents=True, exist_ok=True)
    for core in range(given.workers):
        cores.put(core)
    with ThreadPool(given.workers) as pool:
        pool.starmap(_run, [task for path, task in tasks.items() if given.fresh or not path.exists()], chunksize=1)

    def outcomes(problems: Problems, options: Options) -> Outcomes:
        files = (json.loads(Task(source, options, problems.needs).path.read_text()) for source in problems.sources)
        return {one["name"]: one for found in files for one in found if one["name"].startswith(problems.prefix)}

    return {name: {k: outcomes(SETS[name], options) for k, options in plan[name].items()} for name in plan}


if __name__ == "__main__":
    core, *task = json.loads(sys.argv[1])
    timing.use_cores(1, first=core)
    print(json.dumps(_solve(Task(*task))))
