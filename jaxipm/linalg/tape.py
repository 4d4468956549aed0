"""Irregular arithmetic as a loop of identical steps, driven by integer tables.

Every value is `start − Σ terms`, where a term reads earlier values. A step makes values from a fixed number of terms
each, so the program is the same few kernels whatever the pattern, and vectorises across the lanes. A CPU runs a
`serial_tape`, and an accelerator a `wide_tape`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array, lax

from jaxipm.arrays.subset import gather

CONSTANTS = (0.0, 1.0, -1.0)
"""They come first among a tape's inputs."""
ZERO, ONE, MINUS_ONE = range(3)


class Form(NamedTuple):
    """What the integers of a step mean."""

    linked: int
    """So many operands of a term are values. Any others are passed through, like the settings."""
    idle: tuple[int, ...]
    """A term that is zero."""
    minus: tuple[int, ...]
    """A term that is minus its first operand."""
    plain: tuple[int, ...]
    """The settings with which a step gives `start − Σ terms` as it is."""


class Sums(NamedTuple):
    """Values to be made. They are numbered on from the inputs."""

    level: np.ndarray
    """From 1. A value reads only inputs and values of lower levels."""
    turn: np.ndarray
    """Likewise, but in the order that keeps most in the cache when values are made one by one."""
    start: np.ndarray
    settings: np.ndarray
    """(values, settings): how each is finished."""
    owner: np.ndarray
    """The value that each term belongs to, counted from the first that is made."""
    terms: np.ndarray
    """(terms, operands)."""

    def needed(self, form: Form) -> np.ndarray:
        """The other values are just their starts, which must be inputs."""
        return (np.bincount(self.owner, minlength=len(self.level)) > 0) | (self.settings != form.plain).any(1)


class Step(NamedTuple):
    """Each integer is a scalar, or a vector on a wide tape."""

    start: Array
    settings: list[Array]
    terms: list[list[Array]]

    @classmethod
    def of(cls, integers: list[Array], form: Form) -> "Step":
        first, size = 1 + len(form.plain), len(form.idle)
        return cls(integers[0], integers[1:first], [integers[i : i + size] for i in range(first, len(integers), size)])


Evaluate = Callable[[Array, Step], Array]
"""From the values so far to those that a step makes."""


class Tape(Protocol):
    @property
    def slots(self) -> np.ndarray:
        """Where each input and each value is found afterwards."""
        ...

    @property
    def length(self) -> int: ...

    def run(self, values: Array, evaluate: Evaluate) -> Array:
        """`values` begins with the inputs, and is at least `length` long."""
        ...


def take(array: Array, place: Array) -> Array:
    if place.ndim:
        return gather(array, place)
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)
