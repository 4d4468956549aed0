"""From the names in the options to the strategies of an iteration. What is not chosen is never traced."""

import dataclasses

from jaxipm.barrier.monotone import Schedule, monotone_rule, superlinear_schedule
from jaxipm.barrier.quality import quality_rule
from jaxipm.context import Method
from jaxipm.hessian.exact import ExactHessian
from jaxipm.hessian.strategy import Hessian
from jaxipm.model.flat import FlatProblem
from jaxipm.options import Options
from jaxipm.steps.filter import FilterMethod

RULES = {"quality": quality_rule, "monotone": monotone_rule}


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    flat: FlatProblem
    options: Options
    hessian: Hessian
    method: Method
    adaptive: bool
    schedule: Schedule

    @classmethod
    def of(cls, flat: FlatProblem, options: Options) -> "Plan":
        method = FilterMethod(RULES[options.barrier])
        return cls(flat, options, ExactHessian(), method, options.barrier != "monotone", superlinear_schedule)
