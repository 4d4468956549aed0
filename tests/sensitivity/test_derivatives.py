"""Derivatives of a solution, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.families import FAMILIES
from tests.support import close, near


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


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_first_and_second_order_in_every_mode(inner):
    @jax.jit
    def derivatives(p):
        # One linearisation serves both outer modes, so that the solver is compiled once.
        first, along = jax.linearize(inner(projection), p)
        backwards = jax.vmap(jax.linear_transpose(along, p))(jnp.eye(8).reshape(8, 4, 2))[0]
        return first, jax.vmap(along, out_axes=-1)(jnp.eye(2)), backwards.reshape(4, 2, 2)

    first, *second = derivatives(OUTSIDE)
    near(first, jax.jacobian(exact_projection)(OUTSIDE))
    near(second, [jax.hessian(exact_projection)(OUTSIDE)] * 2)


def test_without_jit_and_through_closures():
    def first_entry(p):
        problem = jaxipm.Problem(lambda x: jnp.sum((x - p) ** 2), ineq=lambda x: 1 - x @ x)
        return jaxipm.solve(problem, jnp.zeros(2)).x[0]

    near(jax.grad(first_entry)(OUTSIDE), jax.jacobian(exact_projection)(OUTSIDE)[0])


def test_any_order_of_vmap_and_solve_batch():
    """test_warm_start.py differentiates through a scan."""
    points = OUTSIDE * np.arange(1.0, 4.0)[:, None]
    expected = jax.vmap(jax.grad(lambda p: exact_projection(p)[0]))(points)
    near(jax.jit(jax.vmap(jax.grad(lambda p: projection(p)[0])))(points), expected)
    near(jax.jit(jax.grad(lambda ps: jax.vmap(projection)(ps)[:, 0].sum()))(points), expected)

    def batched(scale):
        return jaxipm.solve_batch(BALL, jnp.zeros(2), points + scale, in_axes=(None, 0)).x.sum()

    def exact(scale):
        return jax.vmap(exact_projection)(points + scale)[:, :2].sum()

    near(jax.jit(jax.hessian(batched))(0.3), jax.hessian(exact)(0.3))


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

    close(jax.jit(jax.jacrev(ours))(CLIP_DATA), jax.jacrev(exact)(CLIP_DATA))


def test_no_derivative_in_the_start_or_the_warm_start():
    def through_starts(x0, p):
        earlier = jaxipm.solve(BALL, x0, p)
        return jaxipm.solve(BALL, x0, OUTSIDE, warm_start=earlier).x.sum()

    assert not np.any(jax.jit(jax.grad(through_starts, (0, 1)))(np.full(2, 0.1), OUTSIDE))


def test_entropy_layer():
    problem = jaxipm.Problem(
        lambda x, b: -x[0] - b * x[1] + 0.5 * jnp.sum(x * jnp.log(x)),
        eq=lambda x, b: x.sum() - 1,
        bounds=(0, None),
    )
    near(jax.jit(jax.grad(lambda b: jaxipm.solve(problem, [0.5, 0.5], b).x[1]))(0.5), 0.3932239)


def test_start_is_already_optimal():
    problem = jaxipm.Problem(lambda v, p: (v[0] - p) ** 2, eq=lambda v, p: v[1] - v[0])
    solution, tangent = jax.jit(lambda p: jax.jvp(lambda p: jaxipm.solve(problem, [0, 0], p), (p,), (1.0,)))(0.0)
    assert solution.iterations == 0
    near(tangent.x, [1, 1])


def test_weakly_active_row_gives_a_value_between_the_two_sides():
    problem = jaxipm.Problem(lambda x, b: x @ x / 2, lambda x, b: x.sum() - b, lambda x, b: -0.5 - x[0] + 2 * x[1])
    slope = jax.jit(jax.jacfwd(lambda b: jaxipm.solve(problem, [0, 0], b).x))
    near(slope(0.9), [2 / 3, 1 / 3])
    near(slope(1.1), [1 / 2, 1 / 2])
    assert 1 / 2 <= slope(1.0)[0] <= 2 / 3
    near(slope(1.0).sum(), 1)


def test_redundant_rows():
    problem = jaxipm.Problem(
        lambda x, p: jnp.sum((x - p[:3]) ** 2),
        eq=lambda x, p: jnp.array([1.0, 1.0, 3.0]) * (x[0] + x[1] - p[3]),
        ineq=lambda x, p: jnp.array([x[2], 2 * x[2]]),
        bounds=([None, None, 0], None),
    )
    jacobian = jax.jit(jax.jacrev(lambda p: jaxipm.solve(problem, jnp.ones(3), p).x))(np.array([1.0, 2, -1, 1]))
    near(jacobian, [[0.5, -0.5, 0, 0.5], [-0.5, 0.5, 0, 0.5], [0, 0, 0, 0]])


LINEAR = jaxipm.Problem(
    lambda x, c, b: c @ x, ineq=lambda x, c, b: b - jnp.array([[1, 2], [3, 1]]) @ x, bounds=(0, None)
)


def test_linear_program():
    solve = jax.jit(jax.jacrev(lambda c, b: jaxipm.solve(LINEAR, jnp.ones(2), c, b).x, (0, 1)))
    by_cost, by_limit = solve(np.array([-1.0, -1.0]), np.array([4.0, 6.0]))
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

    compiled = jax.jit(with_derivatives(ours))
    for c, kappa in [(0.4, 0.1), (-0.2, 0.01), (3.0, 1.0)]:
        value, *derivatives = compiled(c, kappa)
        near(value[:2], [c < 0, max(c, 0)])
        near(derivatives, with_derivatives(central)(c, kappa)[1:])


class TestFailedMembers:
    problem = jaxipm.Problem(
        lambda x, shared, own: (x - shared * own[0]) ** 2, ineq=lambda x, shared, own: own[1] - x**2
    )
    own = np.array([[1.0, 99.0], [np.nan, np.nan], [2.0, -1.0], [3.0, 99.0]])

    def solve(self, shared, own):
        return jaxipm.solve_batch(self.problem, 0.0, shared, own, in_axes=(None, None, 0))

    def test_derivative_is_nan_for_them_alone(self):
        def jacobians(shared):
            def x(shared):
                return self.solve(shared, self.own).x

            return (
                jax.jacfwd(x)(shared),
                jax.grad(lambda s: x(s)[2])(shared),
                jax.hessian(lambda s: x(s)[2])(shared),
            )

        forward, reverse, second = jax.jit(jacobians)(0.5)
        near(forward, [1, np.nan, np.nan, 3])
        assert np.isnan(reverse) and np.isnan(second)

    def test_masked_they_contribute_exactly_zero(self):
        def loss(shared, own):
            solutions = self.solve(shared, own)
            return jnp.sum(jnp.where(solutions.success, solutions.x + solutions.objective, 0) ** 2)

        def derivatives(*at):
            return jax.grad(loss, (0, 1))(*at), jax.hessian(loss)(*at), jax.grad(jax.grad(loss))(*at)

        (by_shared, by_own), *second = jax.jit(derivatives)(0.5, self.own)
        near(by_shared, 2 * 0.5 * (1 + 9))
        assert not np.any(by_own[1:3])
        near(second, [20, 20])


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
