"""Everyday operations, each as a function of six numbers between 0.1 and 0.9."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn, random
from jax.extend.core import jaxpr_as_fun
from jax.scipy import linalg, ndimage, signal, special, stats
from jax.scipy.spatial.transform import Rotation

from jaxip.backends.native import executable

POINT = np.array([0.31, 0.87, 0.12, 0.55, 0.74, 0.43])
RNG = np.random.default_rng(0)
NOISE, BASIS = RNG.normal(size=(12, 12)), RNG.normal(size=(12, 6))
KNOTS = np.linspace(0, 1, 9)
EVERY_ROUNDING = {"xla_allow_excess_precision": False}


def flattened(function):
    """`function`, with all its results in one real vector."""

    def flat(x):
        leaves = map(jnp.ravel, jax.tree.leaves(function(x)))
        parts = [[a.real, a.imag] if jnp.iscomplexobj(a) else [a] for a in leaves]
        return jnp.concatenate([part.astype(x.dtype) for both in parts for part in both])

    return flat


def natively(closed, rows):
    """A traced function's results for each row, with no call to the host. Several use lanes."""
    code = executable.build(closed, [True], side_by_side=len(rows) > 1)
    assert not code.sites
    return jax.jit(lambda rows: code([rows], (len(rows),)))(rows)


def assert_native_and_equal(function, *rows, tolerance=1e-9):
    closed = jax.make_jaxpr(flattened(function))(rows[0])
    reference = jax.jit(jaxpr_as_fun(closed), compiler_options=EVERY_ROUNDING)
    (found,) = natively(closed, np.stack(rows))
    for row, own in zip(rows, found, strict=True):
        np.testing.assert_allclose(own, reference(row)[0], tolerance, tolerance)


def each(module, names, *more):
    return lambda x: [getattr(module, name)(x, *more) for name in names.split()]


def matrix(x, rows, columns=None):
    """Of full rank, and in need of pivoting."""
    return NOISE[:rows, : columns or rows] + jnp.outer(
        BASIS[:rows] @ x, NOISE[-1, : columns or rows]
    )


def definite(x, size):
    return matrix(x, size) @ matrix(x, size).T + jnp.eye(size)


def indices(x):
    """Some repeat, and some are out of range."""
    return (10 * x).astype(int) - 1


def solves(size):
    def function(x):
        a, sides = matrix(x, size), BASIS[:size] * x
        return jnp.linalg.solve(a, sides), jnp.linalg.inv(a), jnp.linalg.det(a) / size**3

    return function


def triangles(size):
    def function(x):
        factor, sides = jnp.linalg.cholesky(definite(x, size)), BASIS[:size] @ x
        solved = linalg.solve_triangular(factor, sides, "T", lower=True, unit_diagonal=True)
        return solved, linalg.cho_solve((factor, True), sides)

    return function


def spectrum(size):
    def function(x):
        values, vectors = jnp.linalg.eigh(definite(x, size))
        return values, vectors * jnp.log(values) @ vectors.T

    return function


def singular(rows, columns):
    def function(x):
        left, values, right = jnp.linalg.svd(matrix(x, rows, columns), full_matrices=False)
        return values, left @ right

    return function


def newton(x):
    def step(carry):
        return (carry[0] + x / carry[0]) / 2, carry[1] + 1

    return lax.while_loop(lambda c: jnp.max(abs(c[0] ** 2 - x)) > 1e-13, step, (x + 1, 0))


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda x, t: (steep(*x), 3 * x[0] ** 2 * t[0]))


@jax.custom_vjp
def clipped(x):
    return x**3


clipped.defvjp(lambda x: (x**3, x), lambda x, g: (jnp.clip(3 * x**2 * g, -1, 1),))


def rollout(x, steps=300):
    def step(state, time):
        return state + 0.01 * jnp.sin(x * state[::-1] + time), state[0]

    return lax.scan(jax.checkpoint(step), x, jnp.linspace(0, 1, steps))


def key_of(x, impl=None):
    return random.key((1000 * x[0]).astype(np.int32), impl=impl)


def noisy_walk(x):
    def step(key, _):
        key, own = random.split(key)
        return key, random.uniform(own) * x

    return lax.scan(step, key_of(x), length=40)[1]


def impedance(x):
    z = x[0] + 1j * x[1:] + 1 / (1 + (1j * x[1:]) ** x[2])
    return *each(jnp, "abs angle exp log sqrt")(z), z**-2, z @ z.conj(), z[indices(x)]


def pooled(x):
    image = matrix(x, 7, 6)
    return [
        lax.reduce_window(image, start, combine, (3, 2), (2, 1), "SAME")
        for start, combine in ((0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min))
    ]


def convolved(x):
    image, kernel = matrix(x, 8, 12).reshape(2, 4, 3, 4), matrix(x, 4, 8).reshape(4, 2, 2, 2)
    return lax.conv_general_dilated(
        image, kernel, (1, 2), ((1, 0), (-1, 2)), (2, 1), (1, 2), feature_group_count=2
    )


def network(x):
    keys = random.split(random.key(0), 4)
    hidden = eqx.nn.LayerNorm(8)(eqx.nn.Linear(6, 8, key=keys[0])(x))
    hidden = eqx.nn.GRUCell(6, 8, key=keys[1])(x, hidden).reshape(2, 4)
    hidden = eqx.nn.MultiheadAttention(2, 4, key=keys[2])(hidden, hidden, hidden)
    return eqx.nn.MaxPool1d(2)(eqx.nn.Conv1d(2, 2, 2, key=keys[3])(hidden))


SMOOTH = {
    "activations": lambda x: each(
        nn,
        "celu elu gelu glu hard_sigmoid hard_swish hard_tanh leaky_relu log_sigmoid log_softmax "
        "logsumexp mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus "
        "squareplus standardize tanh",
    )(6 * x - 3),
    "elementary": each(
        jnp,
        "arccos arcsin arcsinh arctan arctanh cbrt cosh exp2 expm1 i0 log10 log1p log2 sinc sinh "
        "tan",
    ),
    "error functions": each(special, "entr erf erfc erfinv expit log_ndtr logit ndtr ndtri"),
    "gamma functions": lambda x: each(special, "gamma gammaln i0e")(x[0]),
    "small solves": solves(3),
    "large solves": solves(10),
    "small triangles": triangles(3),
    "large triangles": triangles(9),
    "small eigh": spectrum(3),
    "qr": lambda x: jnp.linalg.qr(matrix(x, 4, 3)),
    "tall svd": singular(7, 5),
    "lstsq": lambda x: jnp.linalg.lstsq(matrix(x, 6, 3), x)[0],
    "expm": lambda x: linalg.expm(matrix(x, 2)),
    "tridiagonal": lambda x: lax.linalg.tridiagonal_solve(
        x.at[0].set(0), x**2 - 0.3, x[::-1].at[-1].set(0), matrix(x, 6, 2)
    ),
    "products": lambda x: (
        jnp.einsum("ij,jk,k->ik", matrix(x, 4), matrix(x, 4, 6), x),
        jnp.kron(x[:2], x),
        jnp.cross(x[:3], x[3:]),
        jnp.polyval(x, x),
        Rotation.from_rotvec(x[:3]).apply(x[3:]),
    ),
    "sorts": lambda x: (
        jnp.sort(x) ** 2,
        lax.top_k(matrix(x, 3, 7) ** 2, 3),
        jnp.quantile(matrix(x, 9) ** 2, 0.3),
    ),
    "cumulative": each(lax, "cummax cumprod cumsum"),
    "statistics": each(jnp, "diff gradient max prod std trapezoid"),
    "norm": jnp.linalg.norm,
    "interpolation": lambda x: (
        jnp.interp(x, KNOTS, np.sin(3 * KNOTS)) ** 2,
        jnp.interp(KNOTS, jnp.sort(x), x**2),
        ndimage.map_coordinates(NOISE, [9 * x, 5 * x], 1),
    ),
    "indexing": lambda x: (
        (x**2)[indices(x)],
        x.at[indices(x)].add(x**2),
        x.at[indices(x)].max(x**2 + 0.2),
        jax.ops.segment_sum(x**3, indices(x) // 2, 3),
        lax.dynamic_update_slice(x, x[:2] ** 2, indices(x)[:1]),
    ),
    "scan": rollout,
    "branches": lambda x: (
        lax.cond(x[0] > x[1], jnp.sin, lambda x: rollout(x, 60)[0], x),
        lax.switch(indices(x)[0], [jnp.sin, jnp.cos, jnp.exp], x),
    ),
    "custom rules": lambda x: steep(x) * clipped(x),
    "draws": lambda x: (random.normal(key_of(x), (6,)) * x**2, noisy_walk(x)),
    "complex": impedance,
    "complex solve": lambda x: jnp.linalg.solve(matrix(x, 3) + 1j * definite(x, 3), x[:3] + 0j),
    "convolutions": lambda x: (
        jnp.convolve(x, x[:3], "same"),
        signal.convolve2d(matrix(x, 5), matrix(x, 2)),
        convolved(x),
    ),
    "pooling": pooled,
    "equinox": lambda x: eqx.nn.MLP(6, 2, 8, 2, nn.gelu, key=random.key(0))(x),
}
FORWARD_ONLY = {"while_loop": newton}
VALUES_ONLY = {
    "densities": lambda x: (
        *(getattr(stats, name).logpdf(x[2], x[0], x[1]) for name in ("beta", "norm", "t")),
        stats.poisson.logpmf(np.arange(6), x),
        stats.multivariate_normal.logpdf(x[:3], x[3:], definite(x, 3)),
    ),
    "large eigh": spectrum(10),
    "large qr": lambda x: jnp.linalg.qr(matrix(x, 9, 6), "complete"),
    "wide svd": singular(2, 3),
    "norms": lambda x: [jnp.linalg.norm(matrix(x, 3), p) for p in (1, 2, np.inf, "nuc")],
    "complex functions": lambda x: each(
        jnp, "expm1 log1p sin cos tan sinh cosh tanh square sign prod cumsum sort"
    )(x[:3] + 1j * x[3:] - 0.5),
    "equinox layers": network,
    "searches": lambda x: (
        *(jnp.searchsorted(KNOTS, x, method=m) for m in ("scan", "sort", "compare_all")),
        *each(jnp, "argmax argmin argsort")(jnp.round(3 * x)),
        jnp.bincount(indices(x), length=5),
        jnp.unique(indices(x), size=4),
        jnp.histogram(x, KNOTS)[0],
    ),
    "flags": lambda x: (
        (matrix(x, 3, 6) > 0) @ (x > 0.2),
        (x[:2] > 0) @ (x[2:4] > 0),
        (x > 0.8).at[indices(x) // 3].max(x > 0.2),
        (x > 0.8).at[np.array([0, 0, 1, 1])].max(x[:4] > 0.2),
    ),
    "own reductions": lambda x: (
        lax.reduce(matrix(x, 5, 3), 0.0, jnp.hypot, [0]),
        lax.reduce_window(x, 1.0, lax.mul, (3,), (1,), "SAME"),
        each(lax, "cumlogsumexp cummin")(x),
    ),
    "bits": lambda x: (
        [each(lax, "clz population_count")((99 * x - 30).astype(t)) for t in ("i1", "u4", "i8")],
        lax.reduce_precision(jnp.exp(40 * x - 20), 5, 7),
        jnp.frexp(x),
        jnp.floor(jnp.log2(10 * x)),
    ),
    "distributions": lambda x: (
        each(random, "bernoulli bits exponential gumbel key_data laplace logistic")(key_of(x)),
        random.randint(random.fold_in(key_of(x), 3), (5,), 0, 100),
        random.categorical(key_of(x), x, shape=(4,)),
        random.permutation(key_of(x), x),
        random.gamma(key_of(x), 3 * x),
        random.poisson(key_of(x), 20 * x),
        jax.vmap(random.uniform)(random.split(key_of(x), 3)[indices(x)]),
        random.normal(random.PRNGKey(indices(x)[0]), (3,)),
    ),
    "half precision": lambda x: [
        [
            (10.0 ** (16 * x - 10)).astype(t),
            -x.astype(t) * 3,
            x.astype(t).max(),
            jnp.sort(x.astype(t)),
        ]
        for t in (jnp.float16, jnp.bfloat16)
    ],
}
