import gc
import os
import pathlib
import shutil
import tempfile

# Compiling dominates the suite, and two workers share two cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The workers, and the processes that tests start, inherit one new cache from the first process.
OWNS_CACHE = "JAXIPM_TEST_CACHE" not in os.environ
if OWNS_CACHE:
    os.environ["JAXIPM_TEST_CACHE"] = tempfile.mkdtemp()
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["JAXIPM_TEST_CACHE"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "inf"

import jax  # noqa: E402
import pytest  # noqa: E402
from jax.extend import source_info_util  # noqa: E402

from jaxipm.stepping import shared  # noqa: E402
from tests.support import quick_compile_flags  # noqa: E402

if quick_compile_flags() not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {quick_compile_flags()}".strip()
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000, 20, 100)


def written_to_the_cache(program):
    """Writing a program costs a tenth as much as compiling it, and only the shared ones are ever read again."""

    def run(*arguments):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        try:
            return program(*arguments)
        finally:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", float("inf"))

    return run


shared._quickly_compiled_step = written_to_the_cache(shared._quickly_compiled_step)

MAPS, MOST_MAPS = pathlib.Path("/proc/self/maps"), 40_000


def pytest_unconfigure():
    if OWNS_CACHE:
        shutil.rmtree(os.environ["JAXIPM_TEST_CACHE"], ignore_errors=True)


@pytest.fixture(autouse=True)
def keep_to_the_shared_program(monkeypatch):
    """Which call gives a problem its own program would otherwise depend on the machine's speed."""
    monkeypatch.setattr("jaxipm.api.concrete.PATIENCE", float("inf"))


@pytest.fixture(autouse=True)
def one_source_location():
    """JAX would otherwise record pytest's deep stack for every equation."""
    with source_info_util.user_context(source_info_util.current().traceback):
        yield


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each program maps thousands of memory pages, and Linux lets a process hold 65,530."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()
