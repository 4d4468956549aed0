"""Cutting a program into a few kernels changes no result, whatever it holds."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipm.backends.cpu.backend import BACKEND
from jaxipm.backends.cpu.hints import one_kernel
from jaxipm.backends.cpu.kernels import in_few_kernels
from jaxipm.runtime.threads import suits_threads
from jaxipm.unstable import LAPACK_USES_THREADS
from tests.support import close

PIECES = [
    lambda x, y: jnp.where(x > y, jnp.sin(x), x * y),
    lambda x, y: x + 0 * y.astype(int) + jnp.zeros(0).sum(),  # XLA finds that y is not read.
    lambda x, y: jnp.sort(x) + jnp.cumsum(y),
    lambda x, y: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(5), y),
    lambda x, y: x.at[jnp.argmax(y)].add(1.0),
    lambda x, y: lax.cond(x.sum() > 0, lambda: jnp.tanh(y), lambda: jnp.sort(x)),
    lambda x, y: lax.switch((x > y).sum() % 2, [lambda: y, lambda: jnp.ones(5)]),
    lambda x, y: lax.while_loop(lambda v: jnp.abs(v).max() > 0.1, lambda v: v / 2, x) + y,
    lambda x, y: lax.scan(lambda c, v: (jnp.sort(c * v), c.max()), x, jnp.cos(y))[1],
    lambda x, y: jnp.tile(x, 2000).reshape(-1, 5).mean(0) * jax.nn.relu(y),
    lambda x, y: x + jax.random.normal(jax.random.key(0), (5,)) * (y + 1j).imag.astype(jnp.bfloat16),
    lambda x, y: jnp.concatenate([x[:2], np.arange(2.0), y[-1:]]) / jnp.linalg.norm(y + 9),
    lambda x, y: jnp.cumsum(jnp.tile(x, 1000))[-5:] / 1e3 + jnp.tile(y, (900, 2)).max(0)[:5],
    lambda x, y: jnp.cumsum(jnp.tile(x, 800))[-5:] / 1e3 + jnp.tile(y, (800, 1)).sum(0) / 800 + x[np.arange(5)[::-1]],
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    recipe, x = rng.integers(1000, size=(20, 3)), rng.normal(size=(2, 5))

    def program(x):
        values = list(x)
        for kind, a, b in recipe:
            values.append(PIECES[kind % len(PIECES)](values[a % len(values)], values[b % len(values)]))
        return {"last": values[-4:], "as given": x, "constant": jnp.ones(2)}

    close(jax.jit(lambda x: in_few_kernels(program, x))(x), jax.jit(program)(x), 1e-12)


def test_plain_work_round_a_library_call_is_two_kernels():
    def smooth(x):
        for _ in range(5):
            x = x / (1 + jnp.sum(x * x))
        return x

    program = jax.jit(lambda x: in_few_kernels(lambda x: smooth(jnp.sort(smooth(x))), x)).lower(np.ones(3))
    entry = program.compile().as_text().partition("ENTRY")[2]
    assert len(re.findall(r" call\(.*xla_cpu_small_call", entry)) == 2 and " fusion(" not in entry


def test_a_kernel_may_ignore_an_operand_or_be_given_an_empty_one():
    def halve(x, ignored, empty):
        return lax.while_loop(lambda x: x.max() > 1, lambda x: x / 2 + empty.sum(), x)

    close(
        jax.jit(lambda *arrays: one_kernel(halve, *arrays))(np.full(3, 6.0), np.ones(2), np.ones(0)), np.full(3, 0.75)
    )


@pytest.mark.parametrize(("lane_count", "size", "merges"), [(1, 8, False), (8, 8, True), (1, 10**5, True)])
def test_loops_are_merged_except_in_a_small_single_solve(lane_count, size, merges):
    def two_results(x):
        return BACKEND.optimised(lambda x: (x + 1, x * x), x, lane_count=lane_count, size=size)

    assert ("reduce[" in str(jax.make_jaxpr(two_results)(np.ones((size, lane_count))))) == merges


def test_long_arrays_are_left_to_xla():
    program = jax.jit(
        lambda x: in_few_kernels(lambda x: lax.fori_loop(0, 3, lambda _, x: jnp.sin(x), x), x, entries=10**5)
    )
    assert "xla_cpu_small_call" not in program.lower(np.ones(3)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("entries", [0, 10**5])
def test_a_batch_of_factorisations_is_cut_so_that_threads_can_run_it(entries):
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(2, 9, 30, 30)), rng.normal(size=(2, 9, 30, 4))
    matrices = roots @ roots.mT + np.eye(30)

    def factor(matrices, sides):
        lower = jnp.linalg.cholesky(matrices)
        solved = lax.cond(sides.sum() < 1e9, lambda: jax.scipy.linalg.cho_solve((lower, True), sides), lambda: sides)
        return solved, lax.linalg.lu(matrices), jnp.linalg.eigh(matrices)[0], jnp.linalg.qr(matrices)[1]

    cut = functools.partial(in_few_kernels, factor, entries=entries)
    close(jax.jit(cut)(matrices, sides), jax.jit(factor)(matrices, sides), 1e-10)
    assert [suits_threads(jax.make_jaxpr(f)(matrices, sides)) for f in (cut, factor)] == [True, not LAPACK_USES_THREADS]


def test_a_program_with_a_callback_keeps_to_one_thread():
    assert not suits_threads(jax.make_jaxpr(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)))(np.ones(2)))
