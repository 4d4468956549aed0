"""Problems whose feasible set has no interior, or whose active rows have dependent gradients."""

import jax.numpy as jnp
import numpy as np

from tests.ipm.cases import Case

INF = np.inf


def car_rows(x, distance=1.0):
    s, v, a = x[:11], x[11:22], x[22:]
    return jnp.hstack([jnp.diff(s) - 0.1 * v[:-1], jnp.diff(v) - 0.1 * a, s[0], v[0], v[10], s[10] - distance])


# `f` is the optimum, and `ipopt` the iterations that Ipopt 3.14 takes. It fails on "absent".
CAR = Case(
    objective=lambda x: jnp.sum(x[22:] ** 2) / 10,
    eq=car_rows,
    bounds=(np.repeat([0, -10], [22, 10]), np.repeat([1, 5, 10], [11, 11, 10])),
    x0=np.concatenate([np.linspace(0, 1, 11), np.ones(11), np.zeros(10)]),
    f=12.1212121,
    ipopt=7,
)
NO_INTERIOR = dict(
    pinned=Case(
        objective=lambda x: (x[1] - 2) ** 2 + x[0],
        eq=lambda x: [x[0], x[1] - x[0] ** 2 - x[2]],
        bounds=([0, -INF, 0], [INF, INF, 1]),
        x0=[1, 1, 0.5],
        f=1,
        ipopt=6,
    ),
    full=Case(
        objective=lambda x: jnp.sum((x - jnp.array([0.1, 0.5, 0.9, 0.2])) ** 2) + jnp.exp(x[0] * x[3]),
        eq=lambda x: x[:3].sum() - 3,
        bounds=([0, 0, 0, -1], 1),
        x0=[0.5] * 4,
        f=2.0486685,
        ipopt=19,
    ),
    absent=Case(
        objective=lambda x: jnp.sum(x * (jnp.array([-1, -2, -3, -1.5]) + jnp.log(x + 1e-30))),
        eq=lambda x: [x[0] + 2 * x[1] + x[2] - 1, x[2] + 2 * x[3]],
        bounds=(0, INF),
        x0=[0.25] * 4,
        f=-1.7327353,
    ),
    tank=Case(
        objective=lambda x: -jnp.sum(jnp.array([1, 3, 2, 4]) * jnp.sqrt(x[5:] + 0.1)),
        eq=lambda x: jnp.hstack([x[0], jnp.diff(x[:5]) + x[5:] - jnp.array([0, 0, 1, 1])]),
        bounds=(0, 2),
        x0=[1] * 9,
        f=-7.8981606,
        ipopt=23,
    ),
    pinched_by_rows=Case(
        objective=lambda x: (x[0] - 3) ** 2 + x[1] ** 2,
        ineq=lambda x: [x[0] + x[1] - 1, 1 - x[0] - x[1]],
        x0=[4, 4],
        f=2,
    ),
)


def _slope(x):
    return x[0] + 0.1 * x[1]


def _product(x):
    return x[0] * x[1]


# `f` holds the objective at each local minimum. In each, (0, 0) is stationary if multipliers may diverge.
TOUCHING = dict(
    parabola=Case(objective=_slope, eq=lambda x: x[1] - x[0] ** 2, bounds=([-1, 0], [1, 2]), x0=[0.9, 0.8], f=[-0.9]),
    quartic=Case(objective=_slope, eq=lambda x: x[1] - x[0] ** 4, bounds=([-1, 0], [1, 2]), x0=[0.9, 0.8], f=[-0.9]),
    steep=Case(objective=_slope, eq=lambda x: x[1] - 2 * x[0] ** 2, bounds=([-1, 0], [1, 9]), x0=[0.3, 3], f=[-0.8]),
    under=Case(objective=_slope, ineq=lambda x: x[0] ** 2 - x[1], bounds=([-1, 0], [1, 2]), x0=[0.9, 0.5], f=[-1]),
    even=Case(objective=lambda x: jnp.sum((x - 1) ** 2), eq=_product, bounds=(0, INF), x0=[0.5, 0.5], f=[1]),
    uneven=Case(
        objective=lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, eq=_product, bounds=(0, INF), x0=[2, 0.5], f=[1, 4]
    ),
    corner=Case(objective=jnp.sum, eq=_product, bounds=(0, INF), x0=[1, 2], f=[0]),
    linear=Case(objective=lambda x: -jnp.sum(x), eq=_product, bounds=(0, 1), x0=[0.5, 0.5], f=[-1]),
    wrong_branch=Case(
        objective=lambda x: (x[0] + 1) ** 2 + (x[1] - 1) ** 2,
        ineq=lambda x: -_product(x),
        bounds=(0, INF),
        x0=[3, 0.1],
        f=[1],
    ),
)

# Minima at which no multipliers exist.
IRREGULAR = dict(
    hs13=Case(
        objective=lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        ineq=lambda x: (1 - x[0]) ** 3 - x[1],
        bounds=(0, INF),
        x0=[-2, -2],
        f=[1],
    ),
    # Scheel and Scholtes's example of a minimum that is not strongly stationary.
    biactive=Case(
        objective=lambda x: x[0] + x[1] - x[2],
        eq=_product,
        ineq=lambda x: 4 * x[:2] - x[2],
        bounds=([0, 0, -INF], INF),
        x0=[1, 0.5, 0],
        f=[0],
    ),
    double_root=Case(objective=lambda x: x[0] + (x[1] - 1) ** 2, eq=lambda x: x[0] ** 2, x0=[1, 2], f=[0]),
)
