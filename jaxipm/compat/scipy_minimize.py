"""`minimize`, in the form of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxipm.api import solve
from jaxipm.api.tracing import flatten_problem
from jaxipm.compat.scipy_forms import Rows, bind, evaluate_all, read_bounds, read_constraints
from jaxipm.model.flat import FlatProblem
from jaxipm.options import FIELDS
from jaxipm.problem import Problem
from jaxipm.solution import Solution

SCIPY_METHODS = {
    "bfgs", "cg", "cobyla", "cobyqa", "dogleg", "l-bfgs-b", "nelder-mead", "newton-cg", "powell", "slsqp",
    "tnc", "trust-constr", "trust-exact", "trust-krylov", "trust-ncg",
}  # fmt: skip
RENAMED = {"maxiter": "max_iter", "disp": "verbose"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: dict[str, Any] | None = None,
    *,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    callback: None = None,
    **more_options: Any,
) -> Any:
    """Solve a problem stated as for `scipy.optimize.minimize`, in float64, and return an `OptimizeResult`.

    The functions must be written with `jax.numpy`. This function can also be SciPy's `method=`.

    Args:
        options: `maxiter`, `disp` and the options of `solve`. Others are ignored with a warning, as in SciPy.
        method: one of jaxipm's methods. The names of SciPy's are accepted, and select the default.
        jac: ignored, as JAX supplies exact derivatives; but True means that `fun` returns (value, gradient).
        hess: `BFGS()`, `SR1()` and the names of difference schemes select that `hessian` mode. A function is
            ignored, like `hessp` and the derivatives of constraints.
        callback: must be None, as the solve is one compiled program. The `history` option records the iterates.
    """
    if callback is not None:
        raise ValueError("callback is not supported. Pass options={'history': n} and read result.solution.history.")
    if type(fun).__name__ == "MemoizeJac":  # What SciPy makes of jac=True before it calls a method.
        fun, jac = fun.fun, True  # type: ignore[attr-defined]
    start = np.atleast_1d(np.asarray(x0, float))
    if start.ndim != 1:
        raise ValueError(f"x0 must have one dimension, not shape {start.shape}. jaxipm.solve takes any shape.")
    settings = _settings({"tol": tol, "method": method, **(options or {}), **more_options}, hess)
    with jax.enable_x64(True):
        objective = bind(_first_value if jac is True else _value, fun, args if isinstance(args, tuple) else (args,))
        blocks = read_constraints(constraints, len(start))
        eq, ineq = [b for b in blocks if b.is_equality], [b for b in blocks if not b.is_equality]
        if any(block.keep_feasible.any() for block in ineq):
            settings.setdefault("feasible", tuple(block.keep_feasible for block in ineq))
        problem = Problem(
            objective,
            eq=Partial(evaluate_all, tuple(block.function for block in eq)),
            ineq=Partial(evaluate_all, tuple(block.function for block in ineq)),
            bounds=read_bounds(bounds, len(start)),
            ineq_bounds=(tuple(block.lower for block in ineq), tuple(block.upper for block in ineq)),
        )
        solution = solve(problem, start, **settings)
        return _result(jax.device_get(solution), _gradient(problem, solution.x), blocks)


def _gradient(problem: Problem, x: Array) -> np.ndarray:
    flat, parameters = flatten_problem(problem, x, ())
    return np.array(_compiled_gradient(flat, x, {**parameters, "args": []}))


_compiled_gradient = jax.jit(jax.grad(FlatProblem.objective, 1), static_argnums=0)


def _value(function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Array:
    return jnp.squeeze(jnp.asarray(function(x, *args), float))


def _first_value(function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Array:
    return _value(lambda *inputs: function(*inputs)[0], args, x)


def _settings(given: dict[str, Any], hess: Any) -> dict[str, Any]:
    from scipy import optimize

    settings = {RENAMED.get(name, name): value for name, value in given.items() if value is not None}
    if str(settings.get("method")).lower() in SCIPY_METHODS:
        del settings["method"]
    if isinstance(hess, str):
        settings.setdefault("hessian", "finite-difference")
    elif isinstance(hess, optimize.HessianUpdateStrategy):
        settings.setdefault("hessian", "sr1" if isinstance(hess, optimize.SR1) else "bfgs")
    if unknown := [name for name in settings if name not in FIELDS]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", optimize.OptimizeWarning, stacklevel=3)
    return {name: value for name, value in settings.items() if name in FIELDS}


def _result(solution: Solution, gradient: np.ndarray, blocks: list[Rows]) -> Any:
    from scipy.optimize import OptimizeResult

    eq, ineq = iter(solution.multipliers.eq), iter(solution.multipliers.ineq)
    return OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.objective),
        jac=gradient,
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.iterations),
        maxcv=float(solution.residuals.feasibility),
        multipliers=[np.array(next(eq if block.is_equality else ineq)) for block in blocks],
        solution=solution,
    )
