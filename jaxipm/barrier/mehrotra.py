"""Mehrotra's probing and his corrector (Nocedal, Wächter and Waltz, section 3)."""

import jax.numpy as jnp

from jaxipm.barrier.rule import Proposal
from jaxipm.kkt.newton import Newton
from jaxipm.model.box import longest_step, signed


def mpc_rule(newton: Newton) -> Proposal:
    context = newton.context
    box, point, mean = context.model.box, context.point, context.mean_product
    affine, centring = newton.affine_and_centring()
    dgap, dz = signed(affine.dv), newton.dz(affine.dv, jnp.zeros_like(mean))
    gap = point.gap + box.longest_step(point.gap, affine.dv, 1.0) * dgap
    z = point.z + longest_step(point.z, dz, 1.0) * dz
    sigma = (box.mean(gap * z) / mean) ** 3
    return Proposal(sigma * mean, (affine, centring), corrector=-dgap * dz)


def probing_rule(newton: Newton) -> Proposal:
    return mpc_rule(newton)._replace(corrector=None)


def conditional_mpc_rule(newton: Newton) -> Proposal:
    return mpc_rule(newton)._replace(conditional=True)
