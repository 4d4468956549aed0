"""Every branch that only an accelerator takes, forced on the CPU; and the lowering for accelerators."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks import structured, synchronisations
from benchmarks.families import arm
from jaxipm import Status
from jaxipm.api.tracing import flatten_problem
from jaxipm.arrays import compiling, lanes
from jaxipm.batching import capacity, refill, storage
from jaxipm.linalg import ldl, wide_tape
from jaxipm.options import Options
from tests.executors import jit
from tests.support import near

HOST = re.compile(r"custom_call @\w*callback|stablehlo.(send|recv|outfeed)")


@contextlib.contextmanager
def as_accelerator(most_lanes):
    """Nothing that was traced or planned for a CPU may be found again inside, nor the other way round."""
    compiling.accepted_hints()  # They are chosen once for the process.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "on_cpu", lambda: False)
        patch.setattr(capacity, "ACCELERATOR_LANES", most_lanes)
        patch.setattr("jaxipm.api.tracing._fingerprints", {})
        patch.setattr(storage, "_chosen", {})
        yield patch


def count_calls(patch, module, name):
    calls, run = [], getattr(module, name)
    patch.setattr(module, name, lambda *given: calls.append(1) or run(*given))
    return calls


def test_refill_inertia_retries_and_rare_work_give_the_same_answers():
    """Starts at a maximum need an eigendecomposition, and rows that conflict need the sturdier solve."""
    rng, kind = np.random.default_rng(0), np.arange(40) % 4
    x0, args = rng.normal(size=(40, 10)) * (kind != 0)[:, None], np.column_stack([kind == 1, np.ones(40)])
    args[kind == 2, 1] = np.nan

    def solve():
        problem = jaxipm.Problem(
            lambda x, p: jnp.sum((x[2:] ** 2 - p[1]) ** 2) + x[0] ** 2,
            lambda x, p: [x[0] + x[1] - 1, x[0] + x[1] - 1 - p[0]],
            bounds=(-3, 3),
        )
        return jax.device_get(jaxipm.solve_batch(problem, x0, args))

    usual = solve()
    with as_accelerator(16) as patch:
        scatters, loops = count_calls(patch, refill, "_load_all"), count_calls(patch, lanes, "for_each")
        other = solve()
    assert scatters and not loops
    expected = np.array([Status.SOLVED, Status.INFEASIBLE, Status.NON_FINITE, Status.SOLVED])[kind]
    np.testing.assert_array_equal([usual.status, other.status], [expected] * 2)
    near(np.abs(other.x[usual.success]), np.broadcast_to([0] + [1] * 9, (20, 10)))
    np.testing.assert_array_equal(other.iterations[usual.success], usual.iterations[usual.success])


def test_wide_tapes_and_batched_fronts_with_their_derivative():
    side, rng = 8, np.random.default_rng(0)
    path = 2.1 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    hessian, targets = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path), rng.normal(size=(6, side**2))

    def solve(targets):
        problem = jaxipm.Problem(lambda x, t: x @ (hessian @ x) / 2 - t @ x, lambda x, t: x[0] - 1)
        return jaxipm.solve_batch(problem, np.zeros(side**2), targets, in_axes=(None, 0), linear_solver="sparse").x

    with as_accelerator(4) as patch:
        patch.setattr(ldl, "DENSE_FROM", (8,))
        tapes, fronts = count_calls(patch, wide_tape, "plan"), count_calls(patch, ldl.fronts, "_by_cholesky")
        x, tangent = jit(lambda t: jax.jvp(solve, (t,), (t,)))(targets)
    assert tapes and fronts
    near(x[:, 1:], np.linalg.solve(hessian[1:, 1:], (targets[:, 1:] - hessian[0, 1:]).T).T, 1e-8)
    near(tangent[:, 1:], np.linalg.solve(hessian[1:, 1:], targets[:, 1:].T).T, 1e-8)


@pytest.mark.parametrize("gib, expected", [(1, 4096), (16, 65536), (80, 65536)])
def test_the_lanes_follow_the_memory_of_the_device(gib, expected):
    with as_accelerator(capacity.ACCELERATOR_LANES) as patch:
        patch.setattr(capacity, "device_bytes", lambda: gib * 2**30)
        flat = flatten_problem(arm.problem(), arm.x0, (np.zeros(2),))[0]
        assert capacity.lane_count(flat, Options(), 10**6) == expected
        assert capacity.lane_count(flat, Options(lanes=48), 10**6) == 48 == capacity.lane_count(flat, Options(), 48)


def test_the_host_reads_few_predicates_in_a_pass():
    """One for the pass, one after each of its three loops, and one for each of four kinds of rare work."""
    with as_accelerator(4096):
        assert synchronisations.count_pass(arm, every_test=False)[:2] == [8, 0]


def test_the_dense_path_lowers_without_a_host_callback():
    def loss(args):
        return jaxipm.solve_batch(arm.problem(), arm.x0.astype(np.float32), args, in_axes=(None, 0)).objective.sum()

    with as_accelerator(8192), jax.enable_x64(False):
        program, shape = jax.jit(jax.value_and_grad(loss)), jax.ShapeDtypeStruct((20_000, 2), np.float32)
        for platform in ("cuda", "rocm", "tpu"):
            module = jax.export.export(program, platforms=[platform])(shape).mlir_module()
            assert not HOST.search(module) and "x8192xf32>" in module
            assert "HIGHEST" in module and "DEFAULT, DEFAULT" not in module


def test_the_sparse_path_lowers_with_no_callback_and_no_factor_for_each_member():
    family, members = structured.unicycle(20), 1001

    def loss(p):
        return jax.vmap(lambda p: jaxipm.solve(family.problem(), family.x0, p, linear_solver="sparse").x)(p).sum()

    with as_accelerator(64):
        shape = jax.ShapeDtypeStruct((members, 3), float)
        module = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(shape).mlir_module()
    assert not HOST.search(module)
    shapes = [list(map(int, text.split("x"))) for text in set(re.findall(r"tensor<([\dx]+)xf64>", module))]
    # The longest that a member needs is its row of results.
    assert max(np.prod(shape) for shape in shapes if members in shape) < 8 * members * len(family.x0)
