"""The sparse factorisation on graphs of several kinds, against NumPy."""

import re

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxipm.backends import accelerator, selection
from jaxipm.backends.cpu import on_tape, taped_levels
from jaxipm.backends.numpy import superlu
from jaxipm.linalg import fronts, ldl, ordering, symbolic
from tests.support import near, on_numpy

LANES = 3


def grid(side):
    path = sparse.eye_array(side, k=1)
    return sparse.kronsum(path, path)


def arrow(n):
    graph = sparse.lil_array(sparse.eye_array(n, k=1))
    graph[0] = 1
    return graph


GRAPHS = dict(
    diagonal=sparse.eye_array(5),
    path=sparse.eye_array(200, k=1),
    arrow=arrow(150),
    grid=grid(14),
    tangle=sparse.random_array((120, 120), density=0.03, rng=np.random.default_rng(0)),
    blocks=sparse.block_diag([sparse.coo_array(np.ones((k, k))) for k in (20, 25, 1)]),
)


def shuffled(name):
    graph = sparse.csr_array(GRAPHS[name] + GRAPHS[name].T).astype(bool)
    order = np.random.default_rng(0).permutation(graph.shape[0])
    return graph[order][:, order]


def with_rows(name, rng):
    """The pattern of a KKT matrix whose first nodes are rows, each along an edge; and which nodes those are."""
    graph = shuffled(name)
    n, (first, second) = graph.shape[0], graph.nonzero()
    chosen = rng.choice(len(first), n // 3 + 1)
    rows = sum(sparse.eye_array(n, format="csr")[ends[chosen]] for ends in (first, second))
    return sparse.csr_array(sparse.block_array([[None, rows], [rows.T, graph]]), dtype=bool), len(chosen)


WAYS = dict(tape="cpu", cpu="cpu", gpu="gpu", numpy="cpu", superlu="cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "way, name, which, definite",
    [
        *((way, name, 1, False) for way in ("tape", "numpy", "superlu") for name in GRAPHS),
        *((way, name, 0, True) for way in ("tape", "numpy") for name in ("grid", "tangle", "blocks")),
        *((way, name, 1, name == "grid") for way in ("cpu", "gpu") for name in ("path", "grid")),
        *(("cpu", name, 0, definite) for name in ("tangle", "blocks") for definite in (False, True)),
    ],
)
def test_solution_and_inertia(way, name, which, definite, monkeypatch):
    monkeypatch.setattr(superlu, "FEWEST_CONDENSED", 180)  # The larger graphs reach this.
    rng = np.random.default_rng(0)
    graph, m = with_rows(name, rng)
    n, order = graph.shape[0], np.append(np.arange(m), m + ordering.candidates(graph[m:, m:])[which])
    matrix = rng.normal(size=(LANES, n, n)) * graph.toarray()
    signs = np.append(-np.ones(m), np.ones(n - m) if definite else rng.permutation(np.resize([1, 1, -1], n - m)))
    matrix = matrix + matrix.mT + np.diag(signs * (10 + 4 * graph.sum(1)))
    # The last lane gets one negative pivot too many.
    matrix[-1, signs.argmax(), signs.argmax()] *= -1
    pattern, leaves = symbolic.analyse(graph[order][:, order], np.inf), np.arange(n) < m
    shift, rhs, entries = np.arange(1.0, 1 + LANES), rng.normal(size=(2, n, LANES)), len(pattern.rows)

    @(on_numpy if way in ("numpy", "superlu") else jax.jit)
    def solve(values, rhs):
        layout = on_tape.TapeAnalysis(pattern, leaves, LANES)
        if way != "tape":
            layout = selection.backend().sparse_analyses(ldl.Orders([pattern], lambda _: [], leaves, definite), LANES)[
                0
            ]
        schedule = layout.schedule(np.arange(entries), entries, order, signs[order] > 0, LANES)
        factor = schedule.condense([values]).shifted(-shift).shifted(shift)
        return factor.solve(rhs), factor.has_inertia(negative=(signs < 0).sum())

    with selection.for_target(WAYS[way]), selection.calls_out(way == "superlu"):
        solution, right = solve(matrix[:, order[pattern.rows], order[pattern.columns]].T, rhs)
    matrix = matrix + shift[:, None, None] * np.diag(signs > 0)
    np.testing.assert_array_equal(right, (np.linalg.eigvalsh(matrix) < 0).sum(1) == (signs < 0).sum())
    assert right[:-1].all() and not right[-1]
    near(solution.T[:-1], np.linalg.solve(matrix, rhs.T)[:-1], 1e-10)


def test_superlu_factors_only_the_lanes_that_have_changed_and_fails_only_the_singular_ones(monkeypatch):
    pattern, calls, splu = symbolic.analyse(sparse.csr_array(np.ones((2, 2))), np.inf), [], superlu.splu
    monkeypatch.setattr(superlu, "splu", lambda *given, **options: calls.append(1) or splu(*given, **options))
    schedule = superlu.SuperLuSchedule(pattern, np.arange(3), np.arange(2), np.ones(2, bool))
    # A definite matrix, a singular one, one that needs pivoting, and one that is not finite.
    values = np.array([[2.0, 1, 2], [1, 1, 1], [0, 1, 0], [np.nan, 0, 1]]).T
    assert schedule.negative_pivots(values, np.zeros(4))[0].tolist() == [0, -1, -1, -1] and len(calls) == 3
    [solution] = schedule.solve(values.copy(), np.array([0.0, 1, 0, 0]), np.full((2, 4), 3.0))
    near(solution, [[1, 1, np.nan, np.nan]] * 2)
    assert len(calls) == 4


@pytest.mark.parametrize("size, by_superlu", [(10, True), (11, False)])
def test_superlu_leaves_wide_fronts_to_levels(size, by_superlu, monkeypatch):
    """A full matrix takes (n³ − n)/6 multiply-adds, which is 165 for n = 10."""
    monkeypatch.setattr(superlu, "MOST_PRODUCTS", 165)
    pattern, nodes = symbolic.analyse(sparse.csr_array(np.ones((size, size))), np.inf), np.arange(size)
    with selection.for_numpy(True), selection.calls_out(True):
        [layout] = selection.backend().sparse_analyses(ldl.Orders([pattern], lambda _: [], nodes < 0, True), 1)
        schedule = layout.schedule(np.arange(len(pattern.rows)), len(pattern.rows), nodes, nodes >= 0, 1)
    assert isinstance(schedule, superlu.SuperLuSchedule) == by_superlu


def cheapest(graph, device):
    orders = [symbolic.analyse(graph[order][:, order], np.inf) for order in ordering.candidates(graph)]
    with selection.for_target(device):
        orders = ldl.Orders(orders, lambda _: [], np.zeros(graph.shape[0], bool), definite=True)
        return min(selection.backend().sparse_analyses(orders, 1), key=lambda analysis: analysis.cost)


def band(n, width=4):
    graph = sum(sparse.eye_array(n, k=k) for k in range(1, width + 1))
    return sparse.csr_array(graph + graph.T, dtype=bool)


def test_an_accelerator_takes_steps_that_grow_with_the_logarithm_of_a_band():
    for n in (200, 2000, 20_000):
        assert len(cheapest(band(n), "gpu").fronts.batches) <= 1.5 * np.log2(n)


def test_a_cpu_takes_the_tape_for_a_narrow_band_and_levels_for_large_fronts():
    assert isinstance(cheapest(band(200), "cpu"), on_tape.TapeAnalysis)
    assert isinstance(cheapest(band(1000, 100), "cpu"), taped_levels.TapedLevelAnalysis)


@pytest.mark.parametrize("name", ["path", "arrow"])
def test_a_shuffled_band_gets_little_fill_and_a_short_tree(name):
    graph = shuffled(name)
    by_degree, dissected = (symbolic.analyse(graph[order][:, order], np.inf) for order in ordering.candidates(graph))
    assert len(by_degree.rows) <= 3 * graph.shape[0] and len(dissected.rows) <= 4 * graph.shape[0]
    assert dissected.height.max() < 20


def test_a_cpu_compiles_each_tape_as_one_kernel():
    """Without that a solve is still right, but each step is a launch and the whole is several times slower."""
    pattern, many = symbolic.analyse(shuffled("tangle"), np.inf), 64
    n, entries = pattern.size, len(pattern.rows)
    layout = on_tape.TapeAnalysis(pattern, np.zeros(n, bool), many)
    schedule = layout.schedule(np.arange(entries), entries, np.arange(n), np.ones(n, bool), many)
    solve = jax.jit(lambda a, b: schedule.condense([a]).shifted(b[0]).solve(b))
    text = solve.lower(np.ones((entries, many)), np.ones((n, many))).compile().as_text()
    entry = text.partition("ENTRY")[2]
    assert len(re.findall(r" call\(.*xla_cpu_small_call", entry)) == 2 and " while(" not in entry


def test_a_level_of_many_sizes_is_padded_into_few_batches_but_a_large_front_stays_apart():
    sizes = [*np.tile(np.arange(2, 12), 5), 150]
    pattern = symbolic.analyse(sparse.block_diag([sparse.coo_array(np.ones((k, k))) for k in sizes], "csr"), np.inf)
    batches = fronts.find_fronts(pattern, np.zeros(sum(sizes), bool), accelerator.FRONT_COSTS).batches
    assert [(len(batch.fronts), batch.pivots) for batch in batches] == [(1, 150), (50, 11)]


def test_a_solve_with_large_fronts_adds_no_kernels_for_each_level_on_a_cpu():
    graph = band(1000, 100)
    n, layout = graph.shape[0], cheapest(graph, "cpu")
    entries = len(layout.symbolic.rows)
    schedule = layout.schedule(np.arange(entries), entries, np.arange(n), np.ones(n, bool), 1)
    factor = jax.eval_shape(lambda a: schedule.condense([a]), np.ones((entries, 1)))
    text = jax.jit(lambda factor, b: factor.solve(b)).lower(factor, np.ones((n, 1))).as_text()
    assert len(layout.fronts.batches) > 3 and text.count("stablehlo.while") == 1 and "dot_general" not in text
