import os

# Compiling dominates the suite, and two workers share two cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

from tests.support import quick_compile_flags

os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {quick_compile_flags()}".strip()
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def keep_to_the_shared_program(monkeypatch):
    """Which call compiles a problem whole would otherwise depend on the machine's speed."""
    monkeypatch.setattr("jaxipm.api.concrete.PATIENCE", float("inf"))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program maps thousands of memory pages, and the kernel limits how many a process may hold."""
    yield
    jax.clear_caches()
