"""SciPy's ways of calling: its order of arguments, its options and its callbacks."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from jaxipm.options import FIELDS
from jaxipm.solution import Iteration

F = TypeVar("F", bound=Callable[..., Any])

SCIPY_METHODS = {
    "bfgs", "cg", "cobyla", "cobyqa", "dogleg", "l-bfgs-b", "nelder-mead", "newton-cg", "powell", "slsqp",
    "tnc", "trust-constr", "trust-exact", "trust-krylov", "trust-ncg",
}  # fmt: skip
SCIPY_ORDER = "method jac hess hessp bounds constraints tol callback options".split()
"""After fun, x0 and args."""
RENAMED = {"maxiter": "max_iter", "disp": "verbose"}
TOLERANCES = ("ftol", "gtol")
READ_ELSEWHERE = ("eps", "finite_diff_rel_step", "max_time")
WITHOUT_EFFECT = (
    "xtol iprint barrier_tol sparse_jacobian factorization_method workers initial_constr_penalty initial_tr_radius "
    "initial_barrier_parameter initial_barrier_tolerance"
).split()
"""The options of SLSQP and trust-constr that steer nothing that this solver has."""
DEFAULT_TOL, TIGHTEST_TOL = 1e-8, 1e-12
"""SciPy's tolerances are on progress, and are often set far below what a KKT error can reach."""


def also_in_scipys_order(minimize: F) -> F:
    """The fourth argument is `bounds` in our order and `method` in SciPy's, and no value can be both but None."""

    @functools.wraps(minimize)
    def call(*given: Any, **named: Any) -> Any:
        later = given[3:]
        is_function = [isinstance(value, str | bool) or callable(value) for value in later]
        if len(later) > 4 or any(is_function) or (later and later[0] is None and "bounds" in named):
            if len(later) > len(SCIPY_ORDER):
                raise TypeError(f"minimize takes at most {3 + len(SCIPY_ORDER)} positional arguments.")
            return minimize(*given[:3], **dict(zip(SCIPY_ORDER, later)), **named)
        return minimize(*given, **named)

    return cast(F, call)


def read_options(given: dict[str, Any], hess: Any) -> dict[str, Any]:
    """Those of `solve`."""
    from scipy import optimize

    settings = {RENAMED.get(name, name): value for name, value in given.items() if value is not None}
    if given.get("disp") or given.get("verbose"):
        settings["verbose"] = True
    if str(settings.get("method")).lower() in SCIPY_METHODS or callable(settings.get("method")):
        del settings["method"]
    if asked := [settings[name] for name in TOLERANCES if name in settings]:
        settings.setdefault("tol", max(min(DEFAULT_TOL, *asked), TIGHTEST_TOL))
    if isinstance(hess, str):
        settings.setdefault("hessian", "finite-difference")
    elif isinstance(hess, optimize.HessianUpdateStrategy):
        settings.setdefault("hessian", "sr1" if isinstance(hess, optimize.SR1) else "bfgs")
    if unknown := [name for name in settings if name not in (*FIELDS, *TOLERANCES, *READ_ELSEWHERE, *WITHOUT_EFFECT)]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", optimize.OptimizeWarning, stacklevel=5)
    return {name: value for name, value in settings.items() if name in FIELDS}


def read_callback(callback: Any, method: Any, earlier: int) -> Callable[[Iteration], Any] | None:
    """SciPy calls after each step: with x, with a result if the parameter is so named, or with both.

    The count goes on from the steps of any `earlier` solve.
    """
    from scipy import optimize

    if not callable(callback):
        return callback
    try:
        signature = inspect.signature(callback)
    except ValueError:  # A built-in without a signature.
        signature = inspect.signature(lambda x: None)

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    trust_constr = str(method).lower() == "trust-constr"
    wants_result = set(signature.parameters) == {"intermediate_result"}
    wants_both = takes(2) and (trust_constr or not takes(1))

    def show(iteration: Iteration) -> Any:
        if iteration.number == 0:
            return False
        x, residuals = np.array(iteration.x), iteration.residuals
        state = optimize.OptimizeResult(
            x=x,
            fun=iteration.objective,
            nit=earlier + iteration.number,
            niter=earlier + iteration.number,
            optimality=residuals.stationarity,
            constr_violation=residuals.feasibility,
            barrier_parameter=iteration.mu,
        )
        if wants_result:
            return callback(intermediate_result=state) and trust_constr
        if wants_both:
            return bool(callback(x, state))
        callback(x)
        return False

    return show
