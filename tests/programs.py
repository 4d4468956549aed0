"""Seeded random programs, for comparing anything that reads or rewrites a jaxpr with plain JAX.

A program is a few layers from `POOL`. Each maps two vectors of `N` entries and a scalar to another such vector, and
draws its settings from a generator of its own. They need `jax_enable_x64`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse

N, SAMPLES = 12, 3


class Program(NamedTuple):
    function: Callable
    """From a vector x and a vector p of two entries to a vector."""
    x: np.ndarray
    p: np.ndarray
    """A row for each sample."""
    kind: str
    """A key of `SPECIAL`, or "plain"."""
    recipe: str


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def fit(array):
    """Repeated, or folded, to a vector of N entries."""
    flat = jnp.ravel(array)
    if flat.size <= N:
        return jnp.resize(flat, N) if flat.size < N else flat
    return jnp.pad(flat, (0, -flat.size % N)).reshape(-1, N).sum(0)


def table(rng, u):
    return u.reshape(pick(rng, (3, 4), (4, 3), (2, 6), (2, 2, 3), (1, 12), (3, 1, 4)))


def places(rng, v, count=N, reach=N):
    """Constant indices from −reach to reach, or ones that move with v."""
    fixed = rng.integers(-reach, reach, count)
    return fixed if rng.random() < 0.75 else jnp.where(v[:count] > 0.123, fixed, fixed[::-1])


def holes(rng, *shape):
    return rng.normal(size=shape) * (rng.random(shape) < 0.3)


def elementwise(rng, u, v, p):
    unary = pick(rng, jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jax.nn.softplus, jax.nn.sigmoid, lax.erf, jnp.square)
    return pick(rng, jnp.add, jnp.multiply, lambda a, b: a / (2 + b**2), lambda a, b: a - p * b)(unary(u), v)


def power(rng, u, v, p):
    if rng.random() < 0.4:
        return jnp.where(u > 0.1, u - 0.1, 0) ** pick(rng, 2.5, 3.5)
    return (1 + jnp.sin(u) ** 2) ** pick(rng, 0.5, -0.5, 1.5, -2.5, 1.25, -2, p, rng.choice([0.5, 1.5], N))


def choice(rng, u, v, p):
    return pick(
        rng,
        lambda: jnp.where(u > p, v**2, jnp.sin(u)),
        lambda: jnp.where(rng.random(N) < 0.5, u, v[::-1]),
        lambda: jnp.maximum(u, v[::-1] - p),
        lambda: jnp.clip(u, -0.37, 0.61) * v,
        lambda: lax.select_n(rng.integers(3, size=N, dtype=np.int32), u, u * v, jnp.zeros(N)),
        lambda: jax.nn.relu(u - p) + jnp.abs(v + 0.21),
        lambda: u * holes(rng, N),
    )()


def slices(rng, u, v, p):
    start, step = rng.integers(-N, N), pick(rng, 1, 2, 3, -1, -2)
    return pick(
        rng,
        lambda: fit(u[start::step]) * v,
        lambda: fit(u[1:] * v[:-1] + u[:-1]),
        lambda: fit(jnp.diff(u, 3)) ** 2,
        lambda: jnp.roll(u, start) * v[start],
        lambda: fit(table(rng, u)[..., ::step][-1]),
        lambda: jnp.concatenate([u[:0], v[start:], u[:start]]),
    )()


def gather(rng, u, v, p):
    mode = pick(rng, dict(mode="clip"), dict(mode="fill", fill_value=0.5))
    return pick(
        rng,
        lambda: u[places(rng, v)] * v,
        lambda: u.at[places(rng, v, reach=2 * N)].get(**mode) * v,
        lambda: fit(u.reshape(3, 4)[places(rng, v, 5, 3), places(rng, v, 5, 4)]),
        lambda: fit(u.reshape(3, 4).at[:, places(rng, v, 3, 6)].get(**mode)),
        lambda: fit(u[rng.permutation(N) < 5]),
        lambda: fit(jnp.take_along_axis(u.reshape(3, 4), places(rng, v, 6, 4).reshape(3, 2), 1)),
        lambda: fit(jax.vmap(lambda i: lax.dynamic_slice(u, [i], [3]))(places(rng, v, 4))),
    )()


def scatter(rng, u, v, p):
    how, mode = pick(rng, "set", "add", "add", "add", "subtract", "multiply", "max", "min"), pick(rng, "drop", "clip")
    # With an index repeated, JAX leaves a `set` undefined, and cannot differentiate a product.
    unique = how in ("set", "multiply")

    def update(target, values, *before):
        size = target.shape[len(before)]
        where = rng.permutation(size)[:2] - size * rng.integers(2) if unique else places(rng, v, 2, size + 2)
        return getattr(target.at[*before, where], how)(values + 0.17, mode=mode, unique_indices=unique)

    return pick(
        rng,
        lambda: update(u, v[:2] ** 2),
        lambda: fit(update(u.reshape(3, 4), v[:8].reshape(2, 4))),
        lambda: fit(update(u.reshape(3, 4), v[:6].reshape(3, 2), slice(None))),
        lambda: fit(jax.vmap(update)(u.reshape(3, 4), v[:6].reshape(3, 2))),
        lambda: fit(jax.vmap(lambda a, i, b: a.at[i].add(b, mode=mode))(u.reshape(4, 3), places(rng, v, 4, 5), v[:4])),
        lambda: jax.ops.segment_sum(u * v, places(rng, v, reach=N + 2), N),
    )()


def dynamic(rng, u, v, p):
    start = pick(rng, rng.integers(-N, 2 * N), jnp.argmax(v + jnp.arange(N) / 97), (9 * p).astype(int))
    if rng.random() < 0.5:
        return fit(lax.dynamic_slice(u, [start], [4])) * v
    return lax.dynamic_update_slice(u, v[:3] ** 2, [start])


def pad(rng, u, v, p):
    block = u.reshape(3, 4)
    if rng.random() < 0.25:
        return fit(jnp.pad(block, 1, pick(rng, "edge", "reflect", "wrap")))
    lowest, most_between = pick(rng, (0, 0), (-1, 0), (-1, 2))
    config = [(*rng.integers(lowest, 3, 2), rng.integers(most_between + 1)) for _ in range(2)]
    return fit(lax.pad(block, pick(rng, 0.0, 0.0, 1.5, p, v[3]), config)) * v


def rearrange(rng, u, v, p):
    block = table(rng, u)
    order, axis = tuple(rng.permutation(block.ndim).tolist()), int(rng.integers(block.ndim))
    return pick(
        rng,
        lambda: fit(block.transpose(order)) * v,
        lambda: lax.reshape(block, (N,), order) * v,
        lambda: fit(jnp.flip(block, axis)) * v,
        lambda: fit(u[:3, None] * v[None, 5:9]),
        lambda: fit(jnp.stack(jnp.unstack(block, axis=axis)[::-1], -1)),
        lambda: jnp.concatenate(jnp.split(u, [2, 2, 7])[::-1]) * v,
        lambda: jnp.tile(u[:4], 3) * jnp.repeat(v[:6], 2),
        lambda: fit(lax.broadcast_in_dim(holes(rng, 2, 3), (3, 2, 2), (2, 0))) * u,
        lambda: fit(jnp.tril(u.reshape(3, 4)) + jnp.diag(v[:4])[1:]),
    )()


def reduction(rng, u, v, p):
    block = table(rng, u + np.arange(N) / 97)
    axes = pick(rng, 0, -1, (0, -1), None, ())
    reduce = pick(rng, jnp.sum, jnp.sum, jnp.mean, jnp.max, jnp.min, jnp.prod, jnp.var, jax.nn.logsumexp)
    return fit(reduce(block, axes)) * v + u[:0].sum()


def cumulative(rng, u, v, p):
    block = table(rng, jnp.tanh(u) + np.arange(N) / 97)
    running = pick(rng, lax.cumsum, lax.cumsum, lax.cumsum, lax.cumprod, lax.cummax, lax.cumlogsumexp)
    return fit(running(block, int(rng.integers(block.ndim)), reverse=pick(rng, False, True)))


def sort(rng, u, v, p):
    keys = u + np.arange(N) / 97
    return pick(
        rng,
        lambda: fit(jnp.sort(table(rng, keys), pick(rng, 0, -1))),
        lambda: v[jnp.argsort(keys)],
        lambda: fit(lax.top_k(keys, 3)[0]) * v,
    )()


def product(rng, u, v, p):
    block, other, diagonal = u.reshape(3, 4), v.reshape(3, 4), np.eye(4) * rng.normal(size=4)
    matrix = pick(rng, diagonal, diagonal * p, jnp.diag(v[:4]), jnp.eye(4) / (2 + p**2), diagonal[::-1])
    return pick(
        rng,
        lambda: fit(block @ matrix),
        lambda: fit(jnp.tensordot(matrix[:, None], block, (pick(rng, 0, 2), 1))),
        lambda: jnp.sin(holes(rng, N, N) @ u),
        lambda: u @ (p * jnp.asarray(holes(rng, N, N)) + jnp.eye(N, k=-1)),
        lambda: fit(jnp.einsum(pick(rng, "ij,ij->i", "ij,kj->ki", "ij,ik->ikj"), block, other)),
        lambda: jnp.sin(sparse.BCOO((rng.normal(size=9), rng.integers(N + 1, size=(9, 2))), shape=(N, N)).T @ u),
    )()


def linear_algebra(rng, u, v, p):
    block = jnp.tanh(u[:9]).reshape(3, 3)
    matrix = block @ block.T + np.diag([1.0, 12, 24])
    return fit(
        pick(
            rng,
            lambda: jnp.linalg.solve(matrix + block, v[:3]),
            lambda: jnp.linalg.cholesky(matrix),
            lambda: jax.scipy.linalg.solve_triangular(matrix, v.reshape(3, 4)),
            lambda: jnp.linalg.eigvalsh(matrix) / 9,
            lambda: jnp.linalg.det(block) * v,
            lambda: jnp.linalg.norm(matrix, axis=0) / 9,
        )()
    )


def convolution(rng, u, v, p):
    if rng.random() < 0.3:
        return fit(jnp.convolve(u, pick(rng, v[:3], np.array([1.0, 0, -2])), pick(rng, "same", "valid", "full")))
    channels, padding = pick(rng, 1, 1, 2), [tuple(rng.integers(0, 3, 2)), tuple(rng.integers(-1, 3, 2))]
    strides, spread = (tuple(rng.integers(1, 3, 2).tolist()) for _ in range(2))
    kernel = rng.normal(size=(channels, 1, 2, 2)) * (rng.random((2, 2)) < 0.7)
    dilation = {pick(rng, "lhs_dilation", "rhs_dilation"): (spread[0], 1)}
    return fit(lax.conv_general_dilated(u.reshape(1, 1, 3, 4), kernel, strides, padding, **dilation)) ** 2


def complex_numbers(rng, u, v, p):
    z = lax.complex(u, jnp.sin(v))
    w = pick(
        rng,
        lambda: jnp.exp(1j * u) * z.conj(),
        lambda: fit(jnp.fft.fft(z.reshape(3, 4))),
        lambda: (z + 3j) ** 1.5,
        lambda: z.at[places(rng, v, 4)].add(z[:4] ** 2),
        lambda: fit(z.reshape(3, 4) @ (1j * np.eye(4))) + jnp.cumsum(z),
    )()
    return pick(rng, jnp.real, jnp.imag, lambda w: jnp.abs(w + 9))(w)


def other_types(rng, u, v, p):
    return pick(
        rng,
        lambda: u * jnp.floor(3 * v + 0.317).astype(jnp.int32),
        lambda: u * jnp.cumsum(v > 0.123) / N,
        lambda: u * jax.random.normal(jax.random.key(rng.integers(9)), (N,)),
        lambda: u * lax.stop_gradient(v[::-1]),
        lambda: u * lax.pad(v[:8] > 0.123, False, [(1, 3, 0)]),
    )()


def bisection(a):
    """A cube root, in which JAX finds no slope."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 < a, middle, ends[0]), jnp.where(middle**3 < a, ends[1], middle)

    return lax.fori_loop(0, 56, halve, (jnp.zeros_like(a), jnp.full_like(a, 4)))[0]


cube_root = jax.custom_jvp(bisection)
cube_root.defjvp(lambda a, da: (bisection(*a), da[0] / (3 * bisection(*a) ** 2)))
backward_root = jax.custom_vjp(bisection)
backward_root.defvjp(lambda a: (bisection(a),) * 2, lambda root, g: (g / (3 * root**2),))
skewed = jax.custom_jvp(lambda a: 2 * a)
skewed.defjvps(lambda da, _, a: 2 * da + jnp.roll(da, 1))
vanishing = jax.custom_jvp(lambda a: jnp.zeros(a.shape))
vanishing.defjvps(lambda da, _, a: da)
backward_shift = jax.custom_vjp(jnp.sin)
backward_shift.defvjp(lambda a: (jnp.sin(a), a), lambda a, g: (jnp.roll(g, 2) * jnp.cos(a),))


def custom_jvp(rng, u, v, p):
    return pick(
        rng,
        lambda: cube_root(2 + jnp.sin(u)) * v,
        lambda: skewed(u) * v,
        lambda: fit(u.reshape(3, 4) @ (np.eye(4) + vanishing(jnp.outer(v[:4], v[4:8])))),
        lambda: lax.pad(u[:9], vanishing(v[0]), [(1, 2, 0)]) * v,
    )()


def custom_vjp(rng, u, v, p):
    return pick(rng, lambda: backward_root(2 + jnp.sin(u)), lambda: backward_shift(u))() * v


def stray(rng, u, v, p):
    """Forms on which JAX's own forward and reverse modes disagree."""
    where = rng.permutation(2 * N)[:5]
    return pick(
        rng,
        lambda: u[rng.integers(-2 * N, 2 * N, N)] * v + u,
        lambda: u.at[where].add(v[:5] ** 2, mode="promise_in_bounds"),
        lambda: u.at[where].set(v[:5] ** 2, mode="promise_in_bounds", unique_indices=True),
        lambda: fit(lax.broadcast_in_dim(u[:9].reshape(3, 3), (3, 2, 3), (2, 0))) * v,
    )()


def refs(rng, u, v, p):
    ref = jax.new_ref(pick(rng, jnp.zeros(N), v))

    def write(i, _):
        ref[i] = ref[i + 1] * u[i]

    ref[2:9] = u[:7] ** 2
    pick(
        rng,
        lambda: jax.ref.addupdate(ref, 3, v[0] * p),
        lambda: jax.jit(write)(4, None),
        lambda: lax.fori_loop(1, 4, write, None),
    )()
    return pick(rng, lambda: ref[...], lambda: jnp.append(ref[5:], ref[:5]), lambda: jax.freeze(ref))()


def single(rng, u, v, p):
    a, b = u.astype("f4"), v.astype("f4")
    return pick(
        rng,
        lambda: jnp.cumsum(jnp.sin(a) * 0.5) * (1 + b**2) ** 1.5,
        lambda: fit(jnp.dot(a.reshape(3, 4), jnp.diag(b[:4]), preferred_element_type="f8")),
        lambda: a.at[places(rng, v, 5)].add(b[1:6] * b[:5]),
    )().astype("f8")


def cond(rng, u, v, p, first, second):
    return lax.cond(pick(rng, u[0] > 0.123, p > 0, True), first, second, u, v, p)


def switch(rng, u, v, p, first, second):
    return lax.switch(pick(rng, (v[:3] > 0.123).sum(), 1, 7), [first, lambda u, v, p: v, second], u, v, p)


def scan(rng, u, v, p, first, second):
    reverse, factors = pick(rng, False, True), holes(rng, 2, N) + 0.5
    return pick(
        rng,
        lambda: lax.scan(lambda c, a: (jnp.sin(first(c, a * v, p)), None), u, factors, reverse=reverse)[0],
        lambda: lax.scan(lambda c, a: (a[0], c * a[1]), p, (u, first(u, v, p)), reverse=reverse, unroll=2)[1],
        lambda: fit(lax.scan(lambda c, a: (c[::-1] * a[0], c * a), v[:3], u.reshape(4, 3), reverse=reverse)[1]),
        lambda: lax.fori_loop(1, 5, lambda i, c: c.at[i].set(c[i - 1] * v[2 * i]), first(u, v, p)),
        lambda: lax.scan(lambda c, a: (c * a, None), u, jnp.zeros((0, N)))[0] * v,
    )()


def while_loop(rng, u, v, p, first, second):
    def step(carry):
        return carry[0] + 1, jnp.sin(first(carry[1], v, p))

    return lax.while_loop(lambda carry: carry[0] < 1 + (u[0] > 0.123), step, (0, u))[1]


def call(rng, u, v, p, first, second):
    return pick(rng, jax.jit, jax.checkpoint)(first)(u, v, p)


NESTING = [cond, switch, scan, scan, call]
POOL = [
    elementwise, power, choice, slices, gather, gather, scatter, scatter, dynamic, pad, rearrange, reduction,
    cumulative, sort, product, product, linear_algebra, convolution, complex_numbers, other_types, custom_jvp,
]  # fmt: skip
SPECIAL = dict(forward=while_loop, reverse=custom_vjp, stray=stray, refs=refs, single=single)
"""A program has at most one of these, since JAX cannot differentiate some of their mixtures.

It has only forward mode for "forward", only reverse mode for "reverse", and no `jacfwd` or `hessian` for "refs".
"""


def _layer(rng, operation):
    """The layer, and its description."""
    seed, nests = rng.integers(2**32), operation in (*NESTING, while_loop)
    inner = [_layer(rng, pick(rng, *POOL)) for _ in range(2 * nests)]

    def layer(u, v, p):
        return operation(np.random.default_rng(seed), u, v, p, *(function for function, _ in inner))

    return layer, operation.__name__ + f"({', '.join(name for _, name in inner)})" * nests


def program(seed):
    rng = np.random.default_rng(seed)
    kind, variables, results = pick(rng, *SPECIAL, *["plain"] * 6), pick(rng, 6, N), pick(rng, 3, N, N)
    operations = [pick(rng, *POOL, *NESTING) for _ in range(rng.integers(2, 4))]
    if kind in SPECIAL:
        operations[rng.integers(len(operations))] = SPECIAL[kind]
    layers = [(*_layer(rng, operation), rng.integers(i + 2)) for i, operation in enumerate(operations)]

    def function(x, p):
        whole = jnp.concatenate([x, 0.7 * x[::-1]]) if variables < N else jnp.asarray(x)
        values = [whole[::-1] * p[1], whole]
        for layer, _, other in layers:
            values.append(layer(values[-1], values[other], p[0]))
        return values[-1][:: N // results]

    x, p = rng.uniform(-1, 1, (SAMPLES, variables)), rng.uniform(-1, 1, (SAMPLES, 2))
    return Program(function, x, p, kind, " ".join(name for _, name, _ in layers))
