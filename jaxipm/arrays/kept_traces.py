"""Traces kept beside JAX's persistent cache.

That cache spares a new process the compiling, but knows a program only once it has been traced and lowered, which
takes half as long. A program that holds none of the user's functions can be known by its name instead.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pathlib
import pickle
import tempfile
from collections.abc import Callable
from typing import Any

import jax


def kept(function: Callable[..., Any], name: str, *arrays: Any) -> Any:
    """`function(*arrays)`, under a trace. `name` must tell it from every other function of this package."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not _sources() or not jax.sharding.get_abstract_mesh().empty:
        return function(*arrays)
    types = jax.tree.map(jax.typeof, arrays)
    about = _sources(), jax.__version__, jax.default_backend(), sorted(settings.items()), name, types
    path = pathlib.Path(folder, "jaxipm", hashlib.sha256(repr(about).encode()).hexdigest())
    leaves, structure = jax.tree.flatten(arrays)
    if (exported := _read(path)) is None:
        exported = jax.export.export(jax.jit(lambda leaves: function(*jax.tree.unflatten(structure, leaves))))(leaves)
        _write(path, exported)
    return exported.call(leaves)


@functools.cache
def _sources() -> str:
    """Their hash; empty if they cannot be read, as in an archive."""
    files = sorted(pathlib.Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(pathlib.Path.read_bytes, files))).hexdigest() if files else ""


# A cache that is missing, damaged or read-only costs time and nothing else.


def _read(path: pathlib.Path) -> Any:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return jax.export.Exported(**pickle.loads(stored[32:]))
    return None


def _write(path: pathlib.Path, exported: Any) -> None:
    # Its own `serialize` would need one more package. What is left out here is the way to its derivative.
    fields = {field.name: getattr(exported, field.name) for field in dataclasses.fields(exported)}
    stored = pickle.dumps({name: None if callable(value) else value for name, value in fields.items()})
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(stored).digest() + stored)
        os.replace(file.name, path)
