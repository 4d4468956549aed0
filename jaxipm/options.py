"""The options of `solve` and `solve_batch`, declared once."""

import dataclasses
import difflib
import math
from typing import Any

import jax
import numpy as np

from jaxipm.unstable import Tracer

HESSIANS = ("exact", "bfgs", "sr1", "lbfgs", "hvp", "finite-difference")
"""A stored solution names its mode by the place in here."""
SWITCHED = ("feasible", "smoothing", "x_scale", "violation_tol", "first_mu")
"""Whether these options are given shapes the compiled program, and their values do not."""


def _choice(*values: str) -> Any:
    return dataclasses.field(default=values[0], metadata={"choices": values})


@dataclasses.dataclass(frozen=True)
class Options:
    """docs/options.md describes each field, and a test holds that page to this class."""

    tol: Any = None
    max_iter: Any = 3000
    method: str = _choice("filter", "hybrid", "trust-region", "short-step")
    barrier: str = _choice("conditional-mpc", "quality", "monotone", "loqo", "probing", "mpc")
    hessian: str = _choice("auto", *HESSIANS)
    lbfgs_memory: int = 6
    start: str = _choice("auto", "plain", "affine-1", "affine-2")
    feasible: Any = False
    smoothing: Any = 0
    verbose: bool = False
    history: int = 0
    memory_limit: float = 8 * 2**30
    linear_solver: str = _choice("auto", "dense", "sparse")
    lanes: int | None = None
    globalisation: str = _choice("kkt-error", "filter")
    executor: str = _choice("auto", "numpy", "xla")
    target: str = _choice("auto", "cpu", "gpu")
    retries: bool = True
    x_scale: Any = None
    smoothed: bool = False
    safeguards: str = _choice("all", "few")
    unconverged_derivatives: bool = False
    lift: bool = True
    violation_tol: Any = None
    first_mu: Any = None

    def split(self) -> tuple["Options", dict[str, Any]]:
        """Separate what shapes the compiled program from the numbers that only pass through it.

        In the first part, those of `SWITCHED` are reduced to whether they are on. In the second, a `tol` of 0
        stands for the default of the dtype.
        """
        numbers = {
            "tol": 0.0 if self.tol is None else self.tol,
            "max_iter": self.max_iter,
            "feasible": None if self.feasible is False else self.feasible,
            "smoothing": self.smoothing if is_traced(self.smoothing) or self.smoothing else None,
            "x_scale": self.x_scale,
            "violation_tol": self.violation_tol,
            "first_mu": self.first_mu,
        }
        switches = {name: numbers[name] is not None for name in SWITCHED}
        switches["smoothed"] = self.smoothed and switches["smoothing"]
        # Feasible mode keeps the user's own rows satisfied, and evaluates the objective only where they are.
        switches["lift"] = self.lift and not switches["feasible"]
        return dataclasses.replace(self, tol=None, max_iter=None, **switches), numbers  # type: ignore[arg-type]

    @property
    def matrix_free(self) -> bool:
        return self.hessian in ("lbfgs", "hvp", "finite-difference")


FIELDS = {field.name: field for field in dataclasses.fields(Options)}
OTHER_NAMES = {"maxiter": "max_iter", "disp": "verbose", "print_level": "verbose", "mu_strategy": "barrier"}
OTHER_NAMES |= {"constr_viol_tol": "violation_tol", "mu_init": "first_mu"}
LARGEST_COUNT = 2**31 - 1
"""Counts are 32-bit integers."""


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def parse_options(given: dict[str, Any]) -> Options:
    """Check keyword options, and return them with plain Python numbers in place of concrete arrays."""
    return Options(**{name: _checked(name, value) for name, value in given.items()})


def _checked(name: str, value: Any) -> Any:
    if name not in FIELDS:
        if name in ("in_axes", "devices", "progress", "workers"):
            raise TypeError(f"{name!r} is an argument of solve_batch; call that for a batch of problems.")
        hint = _nearest(OTHER_NAMES.get(name, name), list(FIELDS))
        raise TypeError(f"Unknown option {name!r}.{hint} The options are: {', '.join(FIELDS)}.")
    if choices := FIELDS[name].metadata.get("choices"):
        if not isinstance(value, str) or value not in choices:
            hint = _nearest(str(value), choices)
            raise ValueError(f"{name}={value!r} is not known.{hint} Use one of {', '.join(map(repr, choices))}.")
        return value
    match name:
        case "tol" | "violation_tol" | "first_mu":
            return None if value is None else checked_positive(name, value)
        case "smoothing":
            return _number(name, value, "0 or a positive barrier value", lowest=0)
        case "memory_limit":
            return _number(name, _static(name, value), "a positive number of bytes", lowest=1, finite=False)
        case "max_iter":
            return LARGEST_COUNT if _is_huge(value) else _count(name, value, lowest=0)
        case "history":
            return _count(name, _static(name, value), lowest=0)
        case "lanes":
            return None if value is None else checked_count(name, value)
        case "lbfgs_memory":
            return checked_count(name, value)
        case "x_scale":
            return checked_sizes(name, value)
        case "verbose" | "retries" | "smoothed" | "unconverged_derivatives" | "lift":
            if not isinstance(value, (bool, np.bool_, int)):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
            return bool(value)
        case _:
            if value is None or isinstance(value, str):
                raise TypeError(f"feasible must be True, False or a mask over the rows of ineq, not {value!r}.")
            return bool(value) if isinstance(value, np.bool_) else value


def checked_seconds(name: str, value: Any) -> Any:
    return _number(name, value, "a number of seconds, at least 0", lowest=0, finite=False)


def checked_positive(name: str, value: Any) -> Any:
    return _number(name, value, "a positive number", lowest=math.ulp(0))


def checked_sizes(name: str, value: Any) -> Any:
    for leaf in jax.tree.leaves(value):
        sizes = leaf if is_traced(leaf) else np.asarray(leaf)
        if sizes.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold a typical size for each variable, shaped like x0, not {leaf!r}.")
        if not is_traced(leaf) and not ((sizes > 0) & np.isfinite(sizes)).all():
            raise ValueError(f"{name} must be positive and finite, not {leaf!r}. None leaves a size to the solver.")
    return value


def checked_count(name: str, value: Any) -> int:
    return _count(name, _static(name, value), lowest=1)


def _nearest(word: str, known: Any) -> str:
    matches = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def _static(name: str, value: Any) -> Any:
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays and cannot be traced. Pass a Python number.")
    return value


def _is_huge(value: Any) -> bool:
    """Whether it is one number beyond any count. NumPy has no type for the largest of Python's integers."""
    if is_traced(value) or isinstance(value, int):
        return isinstance(value, int) and value > LARGEST_COUNT
    array = np.asarray(value)
    return array.shape == () and array.dtype.kind in "iuf" and float(array) > LARGEST_COUNT


def _number(name: str, value: Any, wanted: str, lowest: float, finite: bool = True) -> Any:
    array = value if is_traced(value) else np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if is_traced(value):
        return value
    number = float(array)
    if not number >= lowest or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return number


def _count(name: str, value: Any, lowest: int) -> Any:
    wanted = f"a whole number, at least {lowest}"
    number = _number(name, value, wanted, lowest)
    if is_traced(number):
        return number
    if not number.is_integer():
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return min(int(number), LARGEST_COUNT)
