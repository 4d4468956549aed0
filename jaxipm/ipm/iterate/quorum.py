"""Work that only a few lanes want is put off, on a back end where all the lanes would have to wait for it.

A lane that is put off keeps its state and takes the pass again, so its iterates are those of a single solve. Lanes wait
for three kinds of work: a better direction, further trials, and a retry. If the quorum is under a third of those that
run, they cannot all be waiting in vain.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm.backends.selection import backend


def quorum_of(running: Array) -> Array | None:
    """What each lane adds to the quorum for rare work or a further trial. None if nothing is ever put off."""
    share = backend().tuning.quorum_share
    return None if share is None else share * running.astype(jnp.float32)


def served(wanted: Array, quorum: Array | None) -> Array:
    """What to ask a back end's loop or branch on: the `wanted` lanes, or one flag for whether they are enough."""
    return wanted if quorum is None else jnp.sum(wanted - quorum) > 0
