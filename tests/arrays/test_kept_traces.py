"""Traces beside JAX's persistent cache."""

import jax
import numpy as np
import pytest

from jaxipm.arrays.kept_traces import kept
from tests.support import near


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def traces_in(name, size=3):
    traces = []

    def root(matrix):
        traces.append(1)
        return {"root": jax.numpy.linalg.cholesky(matrix)}

    near(jax.jit(lambda matrix: kept(root, name, matrix))(4 * np.eye(size))["root"], 2 * np.eye(size))
    return len(traces)


def test_a_trace_is_found_again_by_its_name_its_shapes_and_the_settings(folder):
    assert [traces_in("a"), traces_in("a"), traces_in("b"), traces_in("a", size=2)] == [1, 0, 1, 1]
    with jax.enable_x64(False):
        assert traces_in("a") == 1


def test_not_by_other_sources(folder, monkeypatch):
    traces_in("a")
    monkeypatch.setattr("jaxipm.arrays.kept_traces._sources", lambda: "a later version")
    assert traces_in("a") == 1


def test_a_damaged_or_unwritable_cache_does_no_harm(folder):
    traces_in("a")
    (path,) = (folder / "jaxipm").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [traces_in("a"), traces_in("a")] == [1, 0]
    jax.config.update("jax_compilation_cache_dir", str(path))
    assert traces_in("a") == 1


def test_nothing_is_written_without_a_cache(folder, monkeypatch):
    monkeypatch.chdir(folder)
    jax.config.update("jax_compilation_cache_dir", None)
    assert [traces_in("a"), traces_in("a")] == [1, 1] and not list(folder.iterdir())
