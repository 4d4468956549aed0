"""The installed SciPy's tests of SLSQP and trust-constr, with `jaxipm.minimize` in the place of SciPy's.

    python -m benchmarks.scipy_tests [pytest's arguments]

A test that never calls `minimize` is not counted.
"""

import collections
import importlib.util
import sys
from typing import Any

import pytest
from scipy import optimize

import jaxipm

MODULES = ("test_slsqp", "test_minimize_constrained", "test_constraint_conversion")


class Substitute:
    """A pytest plugin."""

    def __init__(self) -> None:
        self.calls, self.outcomes = 0, collections.defaultdict(list)

    def minimize(self, *given: Any, **named: Any) -> Any:
        self.calls += 1
        return jaxipm.minimize(*given, **named)

    def pytest_runtest_setup(self) -> None:
        self.calls = 0

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" and self.calls and not report.skipped:
            module, _, name = report.nodeid.rpartition("/")[2].partition(".py::")
            reason = None if report.passed else str(getattr(report.longrepr, "reprcrash", report.longrepr))
            self.outcomes[module].append((name, reason))


def main() -> None:
    substitute = Substitute()
    optimize.minimize = substitute.minimize
    paths = [importlib.util.find_spec(f"scipy.optimize.tests.{module}").origin for module in MODULES]
    pytest.main(
        [
            "-q",
            "--tb=no",
            "--no-summary",
            "--noconftest",
            "-c",
            "/dev/null",
            "-p",
            "no:cacheprovider",
            "--rootdir",
            paths[0].rpartition("/")[0],
            *paths,
            *sys.argv[1:],
        ],
        [substitute],
    )
    for module, outcomes in substitute.outcomes.items():
        failures = [(name, reason) for name, reason in outcomes if reason]
        print(f"{module}: {len(outcomes) - len(failures)} of {len(outcomes)} pass")
        alike = collections.defaultdict(list)
        for name, reason in failures:
            alike[name.partition("[")[0], " ".join(reason.rpartition(".py:")[2].split())[:200]].append(name)
        for (name, reason), cases in alike.items():
            print(f"  {name}{f' ({len(cases)} cases)' * (len(cases) > 1)}: line {reason}")


if __name__ == "__main__":
    main()
