"""Derivatives of a solution, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.families import FAMILIES
from tests.support import Shelf, close, near


def outputs(solution):
    return solution.x, solution.objective, solution.eq, solution.ineq, solution.multipliers


# The point of the unit ball nearest to p, with |p| > 1, is p / |p|.
BALL = jaxipm.Problem(lambda x, p: jnp.sum((x - p) ** 2), ineq=lambda x, p: 1 - x @ x)
OUTSIDE = np.array([1.5, -2.0])


def projection(p):
    solution = jaxipm.solve(BALL, jnp.zeros(2), p)
    return jnp.hstack([solution.x, solution.objective, solution.multipliers.ineq])


def exact_projection(p):
    length = jnp.linalg.norm(p)
    return jnp.hstack([p / length, (length - 1) ** 2, length - 1])


def in_both_modes(function):
    """The Jacobian by forward and by reverse mode, stacked. One linearisation serves both, so there is one solve."""

    def jacobians(p):
        value, along = jax.linearize(function, p)
        seeds = jnp.eye(value.size).reshape(-1, *value.shape)
        backwards = jax.vmap(jax.linear_transpose(along, p))(seeds)[0].reshape(*value.shape, len(p))
        return value, jnp.stack([jax.vmap(along, out_axes=-1)(jnp.eye(len(p))), backwards])

    return jacobians


def to_second_order(function):
    """Two Jacobians, and four Hessians."""
    return jax.jit(in_both_modes(lambda p: in_both_modes(function)(p)[1]))


def test_first_and_second_order_in_every_mode():
    first, second = to_second_order(projection)(OUTSIDE)
    near(first, [jax.jit(jax.jacobian(exact_projection))(OUTSIDE)] * 2)
    near(second, [[jax.jit(jax.hessian(exact_projection))(OUTSIDE)] * 2] * 2)


POINTS = OUTSIDE * np.arange(1.0, 4.0)[:, None]


def test_a_batch_without_jit_and_through_a_closure():
    def batched(shift):
        problem = jaxipm.Problem(lambda x, p: jnp.sum((x - p - shift) ** 2), ineq=BALL.ineq)
        return jaxipm.solve_batch(problem, jnp.zeros(2), POINTS + 2 * shift, in_axes=(None, 0)).x.sum()

    def exact(shift):
        return jax.vmap(exact_projection)(POINTS + 3 * shift)[:, :2].sum()

    near(jax.hessian(batched)(0.1), jax.jit(jax.hessian(exact))(0.1))


def test_either_order_of_vmap_and_grad():
    """test_warm_start.py differentiates through a scan."""

    @jax.jit
    def both_orders(points):
        inside = jax.vmap(jax.grad(lambda p: projection(p)[0]))(points)
        return inside, jax.grad(lambda ps: jax.vmap(projection)(ps)[:, 0].sum())(points)

    near(both_orders(POINTS), [jax.jit(jax.vmap(jax.grad(lambda p: exact_projection(p)[0])))(POINTS)] * 2)


# Separable, so that each variable shows one situation. The solution is clip(target, limits).
CLIP = jaxipm.Problem(
    lambda x, d: jnp.sum(d["weight"] * (x - d["target"]) ** 2),
    ineq=lambda x, d: x[4:],
    bounds=lambda d: (d["lower"], d["upper"]),
    ineq_bounds=lambda d: (d["row_lower"], d["row_upper"]),
)
CLIP_DATA = dict(
    target=np.array([-2.0, 0.3, 4.0, 1.0, -3.0, 0.05, 5.0, 2.0]),
    lower=np.array([-1.0, 0.0, -np.inf, 2.0] + [-np.inf] * 4),
    upper=np.array([1.0, np.inf, 3.0, 2.0] + [np.inf] * 4),
    row_lower=np.array([-1.0, 0.0, -np.inf, 1.0]),
    row_upper=np.array([1.0, 2.0, 3.0, 1.0]),
)


def test_active_inactive_and_fixed_limits_with_an_integer_argument():
    weight = np.arange(1, 9)

    def exact(d):
        at = jnp.array([d["lower"][0], d["target"][1], d["upper"][2], d["lower"][3]])
        x = jnp.hstack([at, d["row_lower"][0], d["target"][5], d["row_upper"][2], d["row_upper"][3]])
        force = 2 * weight * (x - d["target"])
        lower, upper = force * np.isin(range(8), [0, 3]), -force * (np.arange(8) == 2)
        return x, jnp.sum(weight * (x - d["target"]) ** 2), x[4:], force[4:], lower, upper

    def ours(d):
        s = jaxipm.solve(CLIP, jnp.zeros(8), {**d, "weight": weight})
        return s.x, s.objective, s.ineq, s.multipliers.ineq, s.multipliers.lower, s.multipliers.upper

    close(jax.jit(jax.jacrev(ours))(CLIP_DATA), jax.jit(jax.jacrev(exact))(CLIP_DATA))


def test_no_derivative_in_the_start_or_the_warm_start():
    def through_starts(x0, p):
        earlier = jaxipm.solve(BALL, x0, p)
        return jaxipm.solve(BALL, x0, OUTSIDE, warm_start=earlier).x.sum()

    assert not np.any(jax.jit(jax.grad(through_starts, (0, 1)))(np.full(2, 0.1), OUTSIDE))


SHELF = Shelf(
    3, 3, 2, np.ones(4),
    entropy=dict(
        objective=lambda x, p: -x[0] - p[0] * x[1] + 0.5 * jnp.sum(x * jnp.log(x)), eq=lambda x, p: x.sum() - 1,
        bounds=(0, np.inf), x0=[0.5, 0.5],
    ),
    optimal=dict(objective=lambda x, p: (x[0] - p[0]) ** 2, eq=lambda x, p: x[1] - x[0], x0=[0, 0]),
    weak=dict(
        objective=lambda x, p: x @ x / 2, eq=lambda x, p: x.sum() - p[0], ineq=lambda x, p: -0.5 - x[0] + 2 * x[1],
        x0=[0, 0],
    ),
    redundant=dict(
        objective=lambda x, p: jnp.sum((x - p[:3]) ** 2), eq=lambda x, p: np.array([1, 1, 3]) * (x[0] + x[1] - p[3]),
        ineq=lambda x, p: [x[2], 2 * x[2]], bounds=([-np.inf, -np.inf, 0], np.inf), x0=[1, 1, 1],
    ),
    linear=dict(
        objective=lambda x, p: p[:2] @ x, ineq=lambda x, p: p[2:] - np.array([[1, 2], [3, 1]]) @ x,
        bounds=(0, np.inf), x0=[1, 1],
    ),
)  # fmt: skip


@jax.jit
def differentiate_on_shelf(x0, number, p):
    def x_and_iterations(p):
        solution = jaxipm.solve(SHELF.problem, x0, number, p)
        return jnp.append(solution.x, solution.iterations)

    return in_both_modes(x_and_iterations)(p)


def slopes(name, *p):
    """dx/dp, on which both modes agree, and the solve's iterations."""
    number, padded = list(SHELF.cases).index(name), np.pad(np.array(p, float), (0, 4 - len(p)))
    value, (forward, reverse) = jax.device_get(differentiate_on_shelf(SHELF.start(name), number, padded))
    near(forward, reverse)
    return forward[: len(SHELF.cases[name]["x0"]), : len(p)].squeeze(), value[-1]


def test_entropy_layer():
    near(slopes("entropy", 0.5)[0][1], 0.3932239)


def test_start_is_already_optimal():
    slope, iterations = slopes("optimal", 0)
    assert iterations == 0
    near(slope, [1, 1])


def test_weakly_active_row_gives_a_value_between_the_two_sides():
    below, between, above = (slopes("weak", b)[0] for b in (0.9, 1, 1.1))
    near([below, above], [[2 / 3, 1 / 3], [1 / 2, 1 / 2]])
    assert 1 / 2 <= between[0] <= 2 / 3
    near(between.sum(), 1)


def test_redundant_rows():
    near(slopes("redundant", 1, 2, -1, 1)[0], [[0.5, -0.5, 0, 0.5], [-0.5, 0.5, 0, 0.5], [0, 0, 0, 0]])


def test_linear_program():
    by_cost, by_limit = np.hsplit(slopes("linear", -1, -1, 4, 6)[0], 2)
    near(by_cost, np.zeros((2, 2)))
    near(by_limit, np.linalg.inv([[1, 2], [3, 1]]))


def test_smoothing_differentiates_the_central_path_and_returns_the_solution():
    problem = jaxipm.Problem(
        lambda x, c: c * x[0] + (x[1] - c) ** 2 / 2, ineq=lambda x, c: x[1], bounds=([0, None], [1, None])
    )

    def ours(c, kappa):
        solution = jaxipm.solve(problem, jnp.full(2, 0.5), c, smoothing=kappa)
        return jnp.hstack([solution.x, solution.multipliers.lower[0], solution.multipliers.ineq])

    def central(c, kappa):
        boxed = (c + 2 * kappa - jnp.sqrt(c**2 + 4 * kappa**2)) / (2 * c)
        positive = (c + jnp.sqrt(c**2 + 4 * kappa)) / 2
        return jnp.array([boxed, positive, kappa / boxed, kappa / positive])

    def with_derivatives(function):
        def twice(function):
            return lambda *at: (function(*at),) * 2

        def at(*point):
            second, (first, value) = jax.jacfwd(twice(jax.jacrev(twice(function), has_aux=True)), has_aux=True)(*point)
            return value, first, second[0]

        return at

    compiled, exact = (jax.jit(with_derivatives(function)) for function in (ours, central))
    for c, kappa in [(0.4, 0.1), (-0.2, 0.01), (3.0, 1.0)]:
        value, *derivatives = compiled(c, kappa)
        near(value[:2], [c < 0, max(c, 0)])
        near(derivatives, exact(c, kappa)[1:])


def test_failed_members_have_nan_derivatives_and_when_masked_contribute_exactly_zero():
    problem = jaxipm.Problem(
        lambda x, shared, own: (x - shared * own[0]) ** 2, ineq=lambda x, shared, own: own[1] - x**2
    )
    own = np.array([[1.0, 99.0], [np.nan, np.nan], [2.0, -1.0], [3.0, 99.0]])

    def solve(p):
        return jaxipm.solve_batch(problem, 0.0, p[0], p[1:].reshape(4, 2), in_axes=(None, None, 0))

    def loss(p):
        solutions = solve(p)
        return jnp.sum(jnp.where(solutions.success, solutions.x + solutions.objective, 0) ** 2)

    program = jax.jit(lambda p: (to_second_order(lambda p: solve(p).x)(p), to_second_order(loss)(p)))
    (first, second), (gradients, hessians) = jax.device_get(program(np.append(0.5, own)))
    near(first[..., 0], [[1, np.nan, np.nan, 3]] * 2)
    assert np.isnan(second[:, :, 2, 0, 0]).all()
    near(gradients[:, 0], 2 * 0.5 * (1 + 9))
    assert not gradients[:, 3:7].any()
    near(hessians[..., 0, 0], 20)


@pytest.mark.parametrize("name", ["arm", "unicycle"])
def test_families_against_central_differences(name):
    family = FAMILIES[name]
    problem, p, step = family.problem(), family.parameters(8), 1e-6
    direction = np.random.default_rng(1).normal(size=p.shape) * np.abs(p).mean(0)

    @jax.jit
    def linearised(p):
        def solve(p):
            solutions = jaxipm.solve_batch(problem, family.x0, p, in_axes=(None, 0), tol=1e-13)
            return outputs(solutions), solutions.success

        return jax.jvp(solve, (p,), (direction,), has_aux=True)

    _, tangent, success = linearised(p)
    ahead, behind = linearised(p + step * direction)[0], linearised(p - step * direction)[0]
    assert success.sum() >= 6
    differences = jax.tree.map(lambda a, b: ((a - b) / (2 * step))[success], ahead, behind)
    close(jax.tree.map(lambda leaf: leaf[success], tangent), differences, 1e-5)
