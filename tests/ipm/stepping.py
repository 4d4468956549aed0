"""One problem's iteration, a step at a time."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm.api import calls, concrete
from jaxipm.api.packing import pack
from jaxipm.arrays.bundle import Packed
from jaxipm.ipm import iteration
from jaxipm.ipm.plan import Plan
from jaxipm.model.scaled import Model
from jaxipm.stepping.functions import TracedFunctions
from jaxipm.stepping.padding import COMMON_SIZES, Sizes
from jaxipm.stepping.shared import SharedStepper

FIRST_SLACK = COMMON_SIZES[0]


class Stepper:
    """Use it under jit."""

    def __init__(self, problem, x0, *args, **options):
        (parameters, inputs, numbers), flat, settings = calls.prepare(problem, x0, args, None, options)
        shared = jax.tree.map(lambda _: False, inputs)
        job, batched = pack(flat, parameters, inputs, shared, numbers, jnp.zeros((1,), np.int32))
        self.job = jax.tree.map(lambda leaf: leaf[..., None], job)._replace(
            member=job.member, parameters=job.parameters
        )
        self.plan, self.batched = Plan.of(flat, settings), batched.parameters

    def init(self):
        return iteration.init(self.plan, self.job, self.batched)

    def step(self, state):
        return iteration.step(self.plan, self.job, self.batched, state, jnp.ones(1, bool))

    def iterate(self, state):
        return iteration.look_around(
            self.plan, Model(self.plan.flat, self.job, self.batched, state.scales, state.box), state
        )[0]


def iterate_after(steps, problem, x0, *args, **options):
    """The local model after some iterations, or at the start for None."""
    stepper = Stepper(problem, x0, *args, **options)
    state = stepper.init()
    if steps is not None:
        state = jax.lax.fori_loop(0, steps, lambda _, state: stepper.step(state), state)
    return stepper.iterate(state)


def start_and_step(problem, x0, **options):
    """The first state, and a compiled step."""
    stepper = Stepper(problem, np.asarray(x0, float), **options)
    return jax.jit(stepper.init)(), jax.jit(stepper.step)


def start_and_shared_step(problem, x0, **options):
    """The same on the program that all small problems share. The state is padded: v has slacks from `FIRST_SLACK`."""
    call, flat, settings = calls.prepare(problem, np.asarray(x0, float), (), None, options)
    job = concrete._job(call, flat, settings.hessian)
    stepper = SharedStepper(Sizes.of(flat), settings, job, TracedFunctions(flat, job.parameters, True))
    return _opened(stepper._state), lambda state: _opened(stepper._run(_packed(state))[0])


_opened, _packed = jax.jit(Packed.open), jax.jit(lambda state: Packed.of(state, float))
