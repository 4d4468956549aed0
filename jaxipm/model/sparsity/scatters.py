"""Sums into known places, restated as gathers.

The derivative of `x[indices]` is a scatter, and networks are made of both. XLA's CPU back end runs a scatter as a
loop with several kernels for each index, where it fuses a gather.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm.arrays import lanes
from jaxipm.arrays.subset import gather_or_zero
from jaxipm.linalg.groups import Groups
from jaxipm.model.program import is_float
from jaxipm.model.sparsity import on_host
from jaxipm.model.sparsity.flow import constant_values


def without_scatters(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with each outermost `scatter-add` whose indices are constant done by gathers."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, constants = traced.jaxpr, list(traced.consts)
    scatters = [
        i
        for i, equation in enumerate(jaxpr.eqns)
        if equation.primitive.name == "scatter-add" and is_float(equation.outvars[0].aval)
    ]
    if scatters:
        indices = constant_values(traced, [jaxpr.eqns[i].invars[1] for i in scatters])
        pieces, variables = [[equation] for equation in jaxpr.eqns], list(jaxpr.constvars)
        for i, known in zip(scatters, indices):
            if known is not None:
                pieces[i], more = _as_gathers(jaxpr.eqns[i], known)
                variables, constants = variables + list(more), constants + list(more.values())
        jaxpr = jaxpr.replace(constvars=variables, eqns=[equation for piece in pieces for equation in piece])
    results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _as_gathers(scatter: Any, indices: np.ndarray) -> tuple[list[Any], dict[Any, Any]]:
    """Equations with the same result, and their constants."""
    target, _, updates = scatter.invars
    places = on_host.scatter_places(target.aval.shape, indices, updates.aval.shape, scatter.params)
    shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in (target, updates))
    traced = jax.make_jaxpr(functools.partial(_add_at, places))(*shapes)
    renamed = {**dict(zip(traced.jaxpr.invars, (target, updates))), traced.jaxpr.outvars[0]: scatter.outvars[0]}

    def rename(atoms: Any) -> list[Any]:
        return [atom if hasattr(atom, "val") else renamed.get(atom, atom) for atom in atoms]

    equations = [one.replace(invars=rename(one.invars), outvars=rename(one.outvars)) for one in traced.jaxpr.eqns]
    return equations, dict(zip(traced.jaxpr.constvars, traced.consts))


def _add_at(places: np.ndarray, target: Array, updates: Array) -> Array:
    landed = np.flatnonzero(places >= 0)
    groups = Groups.of(places[landed], target.size)
    values, table = lanes.kept_apart(updates).reshape(-1, 1), np.append(landed, -1)[groups.items]
    # XLA would fuse whatever makes the values into a lone gather, and then compute them one at a time.
    terms = jnp.stack([gather_or_zero(values, row) for row in table])
    return target + groups.reduce(terms).reshape(target.shape)
