"""How often each loop and branch of a JAX program runs.

Each is a *site* with a number. The number is in the name of the compiled instruction too, so the trips of a run on one
device can weigh the code that was compiled for another.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

Trip = tuple[int, int]
"""A run of a (site, part). A loop's one part is its body, and the parts of a branch are its cases."""
Trips = collections.Counter[Trip]

SETTLING_TRIPS = 2
"""The first blocks of a batch fill empty lanes, so they are not typical of the rest."""

PARTS = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
"""For each primitive, the parameter that holds what it runs."""


class Sites:
    """`function(*arguments)`, traced once. The methods take the leaves of arguments that have these shapes."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._structure = jax.tree.structure(shapes)

    def labelled(self, *leaves: Any) -> Any:
        """The function itself, with a name on each site."""
        return self._structure.unflatten(_Walk(lambda site, part: None).run(self._traced, *leaves))

    def logged(self, *leaves: Any) -> tuple[Any, list[Trip]]:
        """Run the function. Returns its result, and its trips in the order in which they began."""
        log: list[Trip] = []
        walk = _Walk(lambda site, part: jax.debug.callback(lambda: log.append((site, part))))
        results = jax.block_until_ready(jax.jit(lambda *leaves: walk.run(self._traced, *leaves))(*leaves))
        jax.effects_barrier()
        return self._structure.unflatten(results), log

    def counted(self, *leaves: Any) -> tuple[Any, Trips]:
        result, log = self.logged(*leaves)
        return result, Trips(log)


def prolonged(log: list[Trip], site: int, total: int) -> Trips:
    """The trips if the loop at `site` made `total` of its own. Those added are like the mean of its middle ones."""
    starts = [place for place, trip in enumerate(log) if trip == (site, 0)]
    copies = (total - len(starts)) / (len(starts) - 1 - SETTLING_TRIPS)
    middle = Trips(log[starts[SETTLING_TRIPS] : starts[-1]])
    return Trips(log) + Trips({trip: round(copies * count) for trip, count in middle.items()})


class _Walk:
    """Evaluates a jaxpr, and calls `note(site, part)` at the start of each part."""

    def __init__(self, note: Callable[[int, int], None]) -> None:
        self._note, self._numbers = note, itertools.count()

    def run(self, closed: Any, *inputs: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs)))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                values.update(zip(equation.outvars, self._apply(equation, *map(read, equation.invars))))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, *inputs: Any) -> list[Any]:
        primitive, parameters = equation.primitive, equation.params
        if primitive.name in CALLS:
            return self.run(parameters[CALLS[primitive.name]], *inputs)
        if primitive.name == "jaxipm_deferred":
            return self.run(jax.make_jaxpr(parameters["code"])(*inputs), *inputs)
        if primitive.name in PARTS:
            site, name = next(self._numbers), PARTS[primitive.name]
            if primitive.name == "cond":
                parts = tuple(self._noting(site, part, case) for part, case in enumerate(parameters[name]))
            else:
                parts = self._noting(site, 0, parameters[name])
            with jax.named_scope(f"site{site}"):
                return primitive.bind(*inputs, **{**parameters, name: parts})
        results = primitive.bind(*inputs, **primitive.get_bind_params(parameters))
        return results if primitive.multiple_results else [results]

    def _noting(self, site: int, part: int, body: Any) -> Any:
        def noted(*inputs: Any) -> list[Any]:
            self._note(site, part)
            return self.run(body, *inputs)

        shapes = (jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in body.in_avals)
        return jax.make_jaxpr(noted)(*shapes)
