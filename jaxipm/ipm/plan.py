"""From the names in the options to the strategies of an iteration. What is not chosen is never traced."""

import dataclasses

from jaxipm.ipm.barrier.loqo import loqo_rule
from jaxipm.ipm.barrier.mehrotra import conditional_mpc_rule, mpc_rule, probing_rule
from jaxipm.ipm.barrier.monotone import (
    MonotoneUpdate,
    hybrid_update,
    monotone_rule,
    short_step_update,
    superlinear_update,
)
from jaxipm.ipm.barrier.progress import ErrorProgress, FilterProgress, Progress
from jaxipm.ipm.barrier.quality import quality_rule
from jaxipm.ipm.hessian.dense_updates import Bfgs, Sr1
from jaxipm.ipm.hessian.exact import ExactHessian
from jaxipm.ipm.hessian.gauss_newton import FIRST_DAMPING, GaussNewton
from jaxipm.ipm.hessian.lbfgs import Lbfgs
from jaxipm.ipm.hessian.products import Products
from jaxipm.ipm.hessian.strategy import Hessian
from jaxipm.ipm.iterate.needs import Needs
from jaxipm.ipm.steps.filter import FilterMethod
from jaxipm.ipm.steps.hybrid import HybridMethod
from jaxipm.ipm.steps.method import Method
from jaxipm.ipm.steps.short_step import ShortStepMethod
from jaxipm.model.flat import FlatProblem
from jaxipm.options import Options

RULES = {
    "quality": quality_rule,
    "monotone": monotone_rule,
    "loqo": loqo_rule,
    "probing": probing_rule,
    "mpc": mpc_rule,
    "conditional-mpc": conditional_mpc_rule,
}
PROGRESS: dict[str, Progress] = {"kkt-error": ErrorProgress(), "filter": FilterProgress()}
AUTO_START = "plain"
"""This start does best in the measurements of docs/experiments.md."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    flat: FlatProblem
    options: Options
    needs: Needs
    hessian: Hessian
    method: Method
    progress: Progress | None
    """The test that keeps the adaptive rule in charge, or None if μ only ever falls monotonically."""
    monotone_update: MonotoneUpdate
    start: str
    watched: bool
    """Whether the state keeps its latest iterate for a driver to show."""

    @classmethod
    def of(cls, flat: FlatProblem, options: Options, watched: bool = False, needs: Needs | None = None) -> "Plan":
        """`needs` must be given if `flat` is only the outline of a problem, without its functions."""
        needs = needs or Needs.of(flat, options)
        hessian = _hessian(options, needs)
        progress = None if options.barrier == "monotone" else PROGRESS[options.globalisation]
        start, monotone_update = AUTO_START, superlinear_update
        method: Method
        if options.method == "trust-region" or isinstance(hessian, Products):
            method = HybridMethod(monotone_rule, direct_steps=False)
        elif options.method == "hybrid":
            method = HybridMethod(RULES[options.barrier], direct_steps=True)
        elif options.method == "short-step":
            method, start = ShortStepMethod(), "affine-1"
            progress, monotone_update = None, short_step_update
        elif needs.barrier:
            method = FilterMethod(RULES[options.barrier])
        else:
            method, progress = FilterMethod(monotone_rule), None
        if isinstance(method, HybridMethod) and not progress:
            monotone_update = hybrid_update
        start = start if options.start == "auto" else options.start
        return cls(flat, options, needs, hessian, method, progress, monotone_update, start, watched)

    @property
    def first_barrier_weight(self) -> float:
        return FIRST_DAMPING if isinstance(self.hessian, GaussNewton) else 1


def _hessian(options: Options, needs: Needs) -> Hessian:
    strategies: dict[str, Hessian] = {
        "exact": GaussNewton() if needs.gauss_newton else ExactHessian(is_constant=not needs.changing_curvature),
        "bfgs": Bfgs(),
        "sr1": Sr1(),
        "lbfgs": Lbfgs(options.lbfgs_memory),
        "hvp": Products(by_differences=False),
        "finite-difference": Products(by_differences=True),
    }
    return strategies[options.hessian]
