"""The plots show the solution's own numbers."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxipm
from tests.support import near

PROBLEM = jaxipm.Problem(
    lambda v, r: (v["a"] - 2) ** 2 + v["b"] ** 2,
    lambda v, r: v["b"] - jnp.sin(v["a"]),
    lambda v, r: r - v["a"] ** 2,
)


@pytest.fixture(scope="module")
def batch():
    yield jaxipm.solve_batch(PROBLEM, {"a": -1.0, "b": 1.0}, [1.0, 2.0, -1.0], in_axes=(None, 0), history=40)
    plt.close("all")


def first(batch):
    return jax.tree.map(lambda leaf: leaf[0], batch)


def test_convergence(batch):
    solution = first(batch)
    errors, lengths, kinds = jaxipm.plot.convergence(solution).axes
    assert [line.get_label() for line in errors.lines] == [
        "stationarity",
        "feasibility",
        "complementarity",
        "μ",
    ]
    near(errors.lines[3].get_ydata(), solution.history.mu[: solution.iterations + 1], 0)
    assert len(lengths.lines[0].get_ydata()) == solution.iterations
    assert "direct" in [label.get_text() for label in kinds.get_yticklabels()]


def test_iterates(batch):
    ax = jaxipm.plot.iterates(PROBLEM, first(batch), 1.0, window=((-2, 2), (-2, 2)))
    near(ax.lines[0].get_xydata()[[0, -1]], [[-1, 1], [1, np.sin(1)]])
    greyed, curve = ax.collections[1].get_paths()[0], ax.collections[2].get_paths()[0].vertices
    assert greyed.contains_point((1.5, 0)) and not greyed.contains_point((0.5, 0))
    near(curve[:, 1], np.sin(curve[:, 0]), 1e-3)


def test_iteration_counts(batch):
    ax = jaxipm.plot.iteration_counts(batch)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["SOLVED (2)", "INFEASIBLE (1)"]
    assert sum(bar.get_height() for bar in ax.patches) == 3


def test_sparsity():
    problem = jaxipm.Problem(lambda x, p: x[0] * x[3], lambda x, p: p * jnp.diff(x))
    jacobian, hessian = jaxipm.plot.sparsity(problem, [0.0] * 4, 2.0).axes
    assert (jacobian.get_title(), hessian.get_title()) == ("Jacobian: 6 nonzeros", "Hessian: 2 nonzeros")
    assert sorted(hessian.lines[0].get_xydata().tolist()) == [[0, 3], [3, 0]]


def test_what_cannot_be_drawn(batch):
    with pytest.raises(ValueError, match="Pick one member"):
        jaxipm.plot.convergence(batch)
    with pytest.raises(ValueError, match="history=100"):
        jaxipm.plot.convergence(jaxipm.Solution(**{**vars(first(batch)), "history": None}))
