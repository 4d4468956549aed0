"""Derivatives of a solution, against closed forms and central differences. They are eager unless they say jit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.families import FAMILIES
from benchmarks.structured import rocket
from tests.support import close, compilations, near


def outputs(solution):
    return solution.x, solution.objective, solution.eq, solution.ineq, solution.multipliers


# The point of the unit ball nearest to p, with |p| > 1, is p / |p|.
BALL = jaxipm.Problem(lambda x, p: jnp.sum((x - p) ** 2), ineq=lambda x, p: 1 - x @ x)
OUTSIDE = np.array([1.5, -2.0])


solve = functools.partial(jaxipm.solve, executor="numpy")
solve_batch = functools.partial(jaxipm.solve_batch, executor="numpy")


def projection(p, x0=(0.0, 0.0), **options):
    solution = solve(BALL, jnp.asarray(x0), p, **options)
    return jnp.hstack([solution.x, solution.objective, solution.multipliers.ineq])


def exact_projection(p):
    length = jnp.linalg.norm(p)
    return jnp.hstack([p / length, (length - 1) ** 2, length - 1])


exact_jacobian = jax.jit(jnp.vectorize(jax.jacobian(exact_projection), signature="(n)->(m,n)"))
POINTS = np.array([OUTSIDE, [3.0, 1.0], [-0.5, 4.0]])
GRID = np.stack([POINTS, 1 - 2 * POINTS[::-1]])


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
    return in_both_modes(lambda p: in_both_modes(function)(p)[1])


@pytest.mark.slow
def test_first_order_in_every_mode():
    expected, direction = np.asarray(exact_jacobian(OUTSIDE)), np.array([0.3, 0.7])
    near(jax.grad(lambda p: projection(p)[0])(OUTSIDE), expected[0])
    near(jax.jvp(projection, (OUTSIDE,), (direction,))[1], expected @ direction)
    near(jax.jacfwd(projection)(OUTSIDE), expected)
    near(jax.jacrev(projection)(OUTSIDE), expected)


@pytest.mark.slow
def test_hessian():
    near(jax.hessian(projection)(OUTSIDE), jax.jit(jax.hessian(exact_projection))(OUTSIDE))


@pytest.mark.slow
def test_first_and_second_order_in_every_mode_under_jit():
    first, second = jax.jit(to_second_order(projection))(OUTSIDE)
    near(first, [exact_jacobian(OUTSIDE)] * 2)
    near(second, [[jax.jit(jax.hessian(exact_projection))(OUTSIDE)] * 2] * 2)


@pytest.mark.slow
def test_an_eager_pullback_can_be_called_under_jit():
    pull_back = jax.vjp(projection, OUTSIDE)[1]
    seed = np.array([1.0, -2, 3, 0.5])
    near(jax.jit(lambda seed: pull_back(seed)[0])(seed), seed @ exact_jacobian(OUTSIDE))
    near(jax.jit(lambda pull_back: pull_back(seed)[0])(pull_back), seed @ exact_jacobian(OUTSIDE))


def test_an_eager_gradient_compiles_no_solver():
    problem = jaxipm.Problem(lambda x, p: jnp.sum((x - 2 * p) ** 2), ineq=BALL.ineq)
    jax.grad(lambda p: solve(BALL, np.zeros(2), p).x[0])(OUTSIDE)
    with compilations() as seen:
        gradient = jax.grad(lambda p: jaxipm.solve(problem, np.zeros(2), p).x[0])(OUTSIDE)
    assert not seen
    near(gradient, exact_jacobian(OUTSIDE)[0])


def test_through_a_closure():
    def first_entry(p):
        problem = jaxipm.Problem(lambda x: jnp.sum((x - p) ** 2), ineq=lambda x: 1 - x @ x)
        return solve(problem, np.zeros(2)).x[0]

    near(jax.grad(first_entry)(OUTSIDE), exact_jacobian(OUTSIDE)[0])


@pytest.mark.slow
def test_a_batch_to_second_order_through_a_closure_and_an_argument():
    def batched(shift):
        problem = jaxipm.Problem(lambda x, p: jnp.sum((x - p - shift) ** 2), ineq=BALL.ineq)
        return solve_batch(problem, jnp.zeros(2), POINTS + 2 * shift, in_axes=(None, 0)).x.sum()

    def exact(shift):
        return jax.vmap(exact_projection)(POINTS + 3 * shift)[:, :2].sum()

    near(jax.hessian(batched)(0.1), jax.jit(jax.hessian(exact))(0.1))


@pytest.mark.slow
def test_closed_over_values_and_bounds_are_mapped_and_differentiated():
    def clipped(target, limit):
        return solve(jaxipm.Problem(lambda x: (x - target) ** 2, bounds=(-limit, 2 * limit)), 0.0).x

    targets, limits = np.array([-5.0, 0.5, 9.0]), np.array([1.0, 2.0, 3.0])
    x, slopes = jax.vmap(jax.value_and_grad(clipped, (0, 1)))(targets, limits)
    near([x, *slopes], [[-1, 0.5, 6], [0, 1, 0], [-1, 0, 2]])
    shared = jax.grad(lambda *at: jax.vmap(clipped, (0, None))(*at).sum(), (0, 1))(targets, 1.0)
    close(shared, (np.array([0, 1, 0]), -1 + 2))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(linear_solver="sparse"), dict(hessian="hvp")], ids=str)
def test_either_order_of_vmap_and_grad(options):
    """test_warm_start.py differentiates through a scan."""

    def first_entry(p):
        return projection(p, **options)[0]

    expected = np.asarray(exact_jacobian(POINTS))[:, 0]
    near(jax.vmap(jax.grad(first_entry))(POINTS), expected)
    near(jax.grad(lambda points: jax.vmap(first_entry)(points).sum())(POINTS), expected)


@pytest.mark.slow
def test_nested_vmaps_with_other_axes():
    # The outer one maps the last axis of the points alone, and the inner one their middle axis and the starts.
    def first_entries(points):
        inner = jax.vmap(lambda p, x0: projection(p, x0)[0], (1, 0))
        return jax.vmap(inner, (2, None), out_axes=1)(points, POINTS / 9)

    weights = np.arange(1.0, 7).reshape(3, 2)
    value, pull_back = jax.vjp(first_entries, GRID.T)
    near(value.T, GRID[..., 0] / np.linalg.norm(GRID, axis=-1))
    near(pull_back(weights)[0], weights * np.asarray(exact_jacobian(GRID))[..., 0, :].T)


def test_vmap_of_solve_batch():
    def total(points):
        x = solve_batch(BALL, np.zeros(2), points, in_axes=(None, 1)).x
        return x[:, 0].sum(), x

    gradient, x = jax.vmap(jax.grad(total, has_aux=True))(GRID.mT)
    near(x, GRID / np.linalg.norm(GRID, axis=-1, keepdims=True))
    near(gradient.mT, np.asarray(exact_jacobian(GRID))[..., 0, :])


def test_a_mapped_tol_and_a_mapped_max_iter():
    def first_entry(p, tol, max_iter):
        solution = solve(BALL, np.zeros(2), p, tol=tol, max_iter=max_iter)
        return solution.x[0], solution

    tols, counts = np.array([1e-1, 1e-12, 1e-12, 1e-12]), np.array([99, 99, 0, 2])
    mapped = jax.vmap(jax.grad(first_entry, has_aux=True), (None, 0, 0))
    gradients, solutions = jax.device_get(mapped(OUTSIDE, tols, counts))
    assert solutions.success.tolist() == [True, True, False, False]
    assert solutions.iterations[0] < solutions.iterations[1] and solutions.iterations[2:].tolist() == [0, 2]
    near(solutions.x[1], OUTSIDE / 2.5, 1e-11)
    near(gradients[1], exact_jacobian(OUTSIDE)[0], 1e-9)
    assert np.isnan(gradients[2:]).all()


def test_float32():
    with jax.enable_x64(False):
        jacobian = jax.jacrev(projection)(OUTSIDE.astype(np.float32))
    assert jacobian.dtype == np.float32
    near(jacobian, exact_jacobian(OUTSIDE), 1e-3)


def test_a_model_with_a_ref_is_solved_and_its_derivative_is_refused():
    def objective(x, p):
        total = jax.new_ref(jnp.zeros(()))
        for i in range(2):
            total[...] += (x[i] - p[i]) ** 2
        return total[...]

    def first_entry(p, hessian):
        solution = solve(jaxipm.Problem(objective, ineq=BALL.ineq), np.zeros(2), p, hessian=hessian)
        return solution.x[0], solution

    for hessian in ("hvp", "exact"):
        solution = first_entry(OUTSIDE, hessian)[1]
        assert solution.success and solution.hessian == hessian
        near(solution.x, OUTSIDE / 2.5)
    with pytest.raises(TypeError, match=r"jax.new_ref.*\.at"):
        jax.grad(first_entry, has_aux=True)(OUTSIDE, "exact")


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


@pytest.mark.slow
def test_active_inactive_and_fixed_limits_with_an_integer_argument():
    weight = np.arange(1, 9)

    def exact(d):
        at = jnp.array([d["lower"][0], d["target"][1], d["upper"][2], d["lower"][3]])
        x = jnp.hstack([at, d["row_lower"][0], d["target"][5], d["row_upper"][2], d["row_upper"][3]])
        force = 2 * weight * (x - d["target"])
        lower, upper = force * np.isin(range(8), [0, 3]), -force * (np.arange(8) == 2)
        return x, jnp.sum(weight * (x - d["target"]) ** 2), x[4:], force[4:], lower, upper

    def ours(d):
        s = solve(CLIP, jnp.zeros(8), {**d, "weight": weight})
        return s.x, s.objective, s.ineq, s.multipliers.ineq, s.multipliers.lower, s.multipliers.upper

    close(jax.jacrev(ours)(CLIP_DATA), jax.jit(jax.jacrev(exact))(CLIP_DATA))


def test_no_derivative_in_the_start_or_the_warm_start():
    def through_starts(x0, earlier_p, p):
        return solve(BALL, x0, p, warm_start=solve(BALL, x0, earlier_p)).x[0]

    *by_starts, by_p = jax.grad(through_starts, (0, 1, 2))(np.full(2, 0.1), 1.1 * OUTSIDE, OUTSIDE)
    assert not np.any(by_starts)
    near(by_p, exact_jacobian(OUTSIDE)[0])


def test_a_mapped_warm_start_reaches_its_own_member():
    def first_entry(p, earlier):
        solution = solve(BALL, np.zeros(2), p, warm_start=earlier)
        return solution.x[0], solution.iterations

    earlier = solve_batch(BALL, np.zeros(2), POINTS, in_axes=(None, 0))
    gradients, iterations = jax.vmap(jax.grad(first_entry, has_aux=True))(POINTS, earlier)
    assert np.max(iterations) <= 1 < np.min(earlier.iterations)
    near(gradients, np.asarray(exact_jacobian(POINTS))[:, 0])


def slopes(problem, x0, *p):
    """dx/dp, on which both modes agree."""
    forward, reverse = np.asarray(in_both_modes(lambda p: solve(problem, x0, p).x)(np.array(p, float))[1])
    near(forward, reverse)
    return forward.squeeze()


@pytest.mark.slow
def test_entropy_layer():
    problem = jaxipm.Problem(
        lambda x, p: -x[0] - p[0] * x[1] + 0.5 * jnp.sum(x * jnp.log(x)), eq=lambda x, p: x.sum() - 1, bounds=(0, None)
    )
    near(slopes(problem, [0.5, 0.5], 0.5)[1], 0.3932239)


@pytest.mark.slow
def test_start_is_already_optimal():
    problem = jaxipm.Problem(lambda x, p: (x[0] - p[0]) ** 2, eq=lambda x, p: x[1] - x[0])
    assert solve(problem, [0, 0], np.zeros(1)).iterations == 0
    near(slopes(problem, [0, 0], 0), [1, 1])


@pytest.mark.slow
def test_weakly_active_row_gives_a_value_between_the_two_sides():
    problem = jaxipm.Problem(lambda x, p: x @ x / 2, lambda x, p: x.sum() - p[0], lambda x, p: -0.5 - x[0] + 2 * x[1])
    below, between, above = (slopes(problem, [0, 0], b) for b in (0.9, 1, 1.1))
    near([below, above], [[2 / 3, 1 / 3], [1 / 2, 1 / 2]])
    assert 1 / 2 <= between[0] <= 2 / 3
    near(between.sum(), 1)


@pytest.mark.slow
def test_redundant_rows():
    problem = jaxipm.Problem(
        lambda x, p: jnp.sum((x - p[:3]) ** 2),
        eq=lambda x, p: np.array([1, 1, 3]) * (x[0] + x[1] - p[3]),
        ineq=lambda x, p: [x[2], 2 * x[2]],
        bounds=([None, None, 0], None),
    )
    near(slopes(problem, [1, 1, 1], 1, 2, -1, 1), [[0.5, -0.5, 0, 0.5], [-0.5, 0.5, 0, 0.5], [0, 0, 0, 0]])


@pytest.mark.slow
def test_linear_program():
    rows = np.array([[1, 2], [3, 1]])
    problem = jaxipm.Problem(lambda x, p: p[:2] @ x, ineq=lambda x, p: p[2:] - rows @ x, bounds=(0, None))
    by_cost, by_limit = np.hsplit(slopes(problem, [1, 1], -1, -1, 4, 6), 2)
    near(by_cost, np.zeros((2, 2)))
    near(by_limit, np.linalg.inv(rows))


BOXED = jaxipm.Problem(
    lambda x, c: c * x[0] + (x[1] - c) ** 2 / 2, ineq=lambda x, c: x[1], bounds=([0, None], [1, None])
)
SMOOTHED_AT = [(0.4, 0.1), (-0.2, 0.01), (3.0, 1.0)]


def smoothed(c, kappa):
    solution = solve(BOXED, np.full(2, 0.5), c, smoothing=kappa)
    return jnp.hstack([solution.x, solution.multipliers.lower[0], solution.multipliers.ineq])


def central(c, kappa):
    boxed = (c + 2 * kappa - jnp.sqrt(c**2 + 4 * kappa**2)) / (2 * c)
    positive = (c + jnp.sqrt(c**2 + 4 * kappa)) / 2
    return jnp.array([boxed, positive, kappa / boxed, kappa / positive])


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_smoothing_differentiates_the_central_path_and_returns_the_solution(run):
    ours = run(jax.jacrev(lambda *at: (smoothed(*at),) * 2, has_aux=True))
    for c, kappa in SMOOTHED_AT:
        slope, value = ours(c, kappa)
        near(value[:2], [c < 0, max(c, 0)])
        near(slope, jax.jit(jax.jacrev(central))(c, kappa))


@pytest.mark.slow
def test_smoothing_to_second_order():
    exact = jax.jit(jax.hessian(central))
    for at in SMOOTHED_AT:
        near(jax.hessian(smoothed)(*at), exact(*at))


class TestFailedMembers:
    """The second member is not finite and the third is infeasible. `p` is a shared number and then each one's own."""

    problem = jaxipm.Problem(
        lambda x, shared, own: (x - shared * own[0]) ** 2, ineq=lambda x, shared, own: own[1] - x**2
    )
    p = np.append(0.5, [[1.0, 99.0], [np.nan, np.nan], [2.0, -1.0], [3.0, 99.0]])

    def solve(self, p):
        return solve_batch(self.problem, 0.0, p[0], p[1:].reshape(4, 2), in_axes=(None, None, 0))

    def x(self, p):
        return self.solve(p).x

    def loss(self, p):
        solutions = self.solve(p)
        return jnp.sum(jnp.where(solutions.success, solutions.x + solutions.objective, 0) ** 2)

    def test_the_derivative_is_nan_for_them_alone(self):
        for jacobian in (jax.jacfwd, jax.jacrev):
            near(jacobian(self.x)(self.p)[:, 0], [1, np.nan, np.nan, 3])

    @pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
    @pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
    def test_so_is_the_second(self, outer, inner):
        assert np.isnan(outer(inner(lambda p: self.x(p)[2]))(self.p)[0, 0])

    def test_masked_they_contribute_exactly_zero(self):
        gradients, hessians = jax.device_get(to_second_order(self.loss)(self.p))
        near(gradients[:, 0], 2 * 0.5 * (1 + 9))
        assert not gradients[:, 3:7].any()
        near(hessians[..., 0, 0], 20)
        near(jax.hessian(self.loss)(self.p)[0, 0], 20)

    def test_under_jit(self):
        def unmasked_and_masked(p):
            solutions = self.solve(p)
            return jnp.append(solutions.x, jnp.sum(jnp.where(solutions.success, solutions.x, 0) ** 2))

        jacobians = np.asarray(jax.jit(in_both_modes(unmasked_and_masked))(self.p)[1])
        near(jacobians[..., 0], [[1, np.nan, np.nan, 3, 2 * 0.5 * (1 + 9)]] * 2)
        assert not jacobians[:, -1, 3:7].any()


def test_the_objective_has_a_gradient_where_the_minimum_is_too_flat_to_give_x_one():
    """On the rocket's singular arc the curvature is below the tolerance."""
    family, step = rocket(200), 1e-4
    problem, mass = family.problem(), family.parameters(1)[0]

    def least(mass, **options):
        return solve(problem, family.x0, mass, **options).objective

    ahead, behind = (least(mass + sign * step, tol=1e-11) for sign in (1, -1))
    near(jax.grad(least)(mass), [(ahead - behind) / (2 * step)], 1e-6)


def test_the_objective_has_the_gradient_of_its_closed_form_at_kinks_and_at_an_apex():
    """With a 1-norm or a 2-norm about p, the least value is Huber's function of p."""
    problem = jaxipm.Problem(lambda x, p: x @ x / 2 + jnp.abs(x - p)[:2].sum() + jnp.linalg.norm((x - p)[2:]))
    points = np.random.default_rng(0).normal(size=(16, 4))
    found = jax.grad(lambda p: solve_batch(problem, np.ones(4), p, in_axes=(None, 0)).objective.sum())(points)
    lengths = np.linalg.norm(points[:, 2:], axis=1, keepdims=True)
    assert lengths.min() < 1 < lengths.max()
    near(found, np.hstack([points[:, :2].clip(-1, 1), points[:, 2:] / np.maximum(lengths, 1)]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arm", "unicycle"])
def test_families_against_central_differences(name):
    family = FAMILIES[name]
    problem, p, step = family.problem(), family.parameters(8), 1e-6
    direction = np.random.default_rng(1).normal(size=p.shape) * np.abs(p).mean(0)

    def solved(p):
        solutions = solve_batch(problem, family.x0, p, in_axes=(None, 0), tol=1e-13)
        return outputs(solutions), solutions.success

    _, tangent, success = jax.device_get(jax.jvp(solved, (p,), (direction,), has_aux=True))
    ahead, behind = jax.device_get([solved(p + sign * step * direction)[0] for sign in (1, -1)])
    assert success.sum() >= 6
    differences = jax.tree.map(lambda a, b: ((a - b) / (2 * step))[success], ahead, behind)
    close(jax.tree.map(lambda leaf: leaf[success], tangent), differences, 1e-5)
