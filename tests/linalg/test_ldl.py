"""The sparse factorisation on graphs of several kinds, against NumPy."""

import re

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxipm.arrays import lanes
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
    blocks=sparse.block_diag([np.ones((20, 20)), np.ones((25, 25)), np.ones((1, 1))]),
)


def shuffled(name):
    graph = sparse.csr_array(GRAPHS[name] + GRAPHS[name].T).astype(bool)
    order = np.random.default_rng(0).permutation(graph.shape[0])
    return graph[order][:, order]


SPLITS = [
    *((name, 1, np.inf, False) for name in GRAPHS),
    *((name, which, 6, definite) for name in ("grid", "tangle") for which, definite in enumerate((False, True))),
    ("blocks", 0, 6, True),
]


@pytest.mark.parametrize(
    "target, name, which, dense_from, definite",
    [
        *((target, *split) for target in ("cpu", "numpy") for split in SPLITS),
        # An accelerator has the same wide tapes as NumPy.
        ("accelerator", "path", 1, np.inf, False),
        ("accelerator", "grid", 0, 6, False),
    ],
)
def test_solution_and_inertia(target, name, which, dense_from, definite, monkeypatch):
    monkeypatch.setattr(lanes, "on_cpu", lambda: target == "cpu")
    monkeypatch.setattr(ldl, "DENSE_FROM", (dense_from,))
    graph, rng = shuffled(name), np.random.default_rng(0)
    n, order = graph.shape[0], ordering.candidates(graph)[which]
    matrix = rng.normal(size=(LANES, n, n)) * graph.toarray()
    signs = np.ones(n) if definite else rng.choice([-1, 1], n)
    matrix = matrix + matrix.mT + np.diag(signs * (10 + 4 * graph.sum(1)))

    pattern = symbolic.analyse(graph[order][:, order], np.inf)
    with lanes.interpreted(target == "numpy"):
        layout, entries = ldl.lay_out(pattern, np.zeros(n, bool), LANES), len(pattern.rows)
        schedule = ldl.schedule(layout, np.arange(entries), entries, order, signs[order] > 0, LANES)
    assert bool(layout.batches) == (dense_from < np.inf)

    shift = np.arange(1.0, 1 + LANES)

    @(on_numpy if target == "numpy" else jax.jit)
    def solve(entries, rhs):
        factor = ldl.factor(ldl.factor(ldl.condense(schedule, [entries]), -shift), shift)
        return factor.solve(rhs), factor.inverse_pivots()

    rhs = rng.normal(size=(2, n, LANES))
    solution, pivots = solve(matrix[:, order[pattern.rows], order[pattern.columns]].T, rhs)
    matrix = matrix + shift[:, None, None] * np.diag(signs > 0)
    near(solution.T, np.linalg.solve(matrix, rhs.T), 1e-10)
    np.testing.assert_array_equal((pivots > 0).sum(0), (np.linalg.eigvalsh(matrix) > 0).sum(1))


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
    layout = ldl.Layout(pattern, np.zeros(n, bool), np.ones(n, bool), [], cost=0, numbers=0, table_bytes=0)
    schedule = ldl.schedule(layout, np.arange(entries), entries, np.arange(n), np.ones(n, bool), many)
    solve = jax.jit(lambda a, b: ldl.factor(ldl.condense(schedule, [a]), b[0]).solve(b))
    text = solve.lower(np.ones((entries, many)), np.ones((n, many))).compile().as_text()
    entry = text.partition("ENTRY")[2]
    assert len(re.findall(r" call\(.*xla_cpu_small_call", entry)) == 2 and " while(" not in entry


def test_fronts_of_many_sizes_are_padded_into_few_batches():
    sizes = [(height, 40 * size) for height in range(1, 7) for size in range(1, 12)]
    many = [fronts.Front(list(range(size)), np.arange(size), [], [], height) for height, size in sizes]
    batches, cost = fronts.batch_fronts(many, 1)
    assert len(batches) <= fronts.MOST_BATCHES and np.isfinite(cost) and sum(map(len, batches)) == len(many)
