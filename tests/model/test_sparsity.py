"""Patterns found while tracing, against the derivatives at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.linalg.operators import LinearMap
from jaxip.linalg.sparse.colouring import NO_PRODUCT
from jaxip.linalg.sparse.matrix import Pattern
from jaxip.model.sparsity import structure
from jaxip.model.sparsity.analysis import pattern
from tests.problems import close

SIZE = 12
INDEX = np.array([3, 0, 3, 7, 11])
BAND = np.eye(SIZE, k=1) - 2 * np.eye(SIZE)


@jax.custom_jvp
def misleading(x):
    """Its rule has entries that its value has not."""
    return jnp.floor(x)


misleading.defjvp(lambda primals, tangents: (misleading(*primals), tangents[0][::-1]))


def rollout(x, p):
    def step(state, control):
        return jnp.sin(state) * control[0], state + control[1] ** 2

    return lax.scan(step, p, x.reshape(-1, 2))[1]


def counted(x, p):
    return lax.fori_loop(1, 5, lambda i, y: y.at[i].set(x[i] * x[i - 1]), jnp.zeros(SIZE))


EXACT = {
    "slices": lambda x, p: jnp.concatenate([p * x[1:] * x[:-1], jnp.pad(x[::3] ** 3, 1)]),
    "shapes": lambda x, p: jnp.tanh(x.reshape(3, 4).T * x[:3]).sum(1),
    "gather": lambda x, p: x[INDEX] * jnp.take(x, INDEX + 1, fill_value=1.0),
    "scatter": lambda x, p: jnp.exp(jax.ops.segment_sum(x[:5] * x[5:10], INDEX, 9)),
    "overwrite": lambda x, p: (x**2).at[np.array([1, 4])].set(x[7:9] * x[0]),
    "constant where": lambda x, p: jnp.where(np.arange(SIZE) % 2 == 0, x**2, jnp.roll(x, 1) ** 3),
    "varying where": lambda x, p: jnp.where(p * x > 0, x**2, jnp.roll(x, 1) ** 3),
    "constant matrix": lambda x, p: jnp.sin(BAND @ x) + x @ BAND,
    "products": lambda x, p: jnp.einsum("bi,bi->b", x.reshape(6, 2), jnp.sin(x).reshape(6, 2)),
    "cumsum": lambda x, p: lax.cumsum(x.reshape(2, 6) ** 2, 1, reverse=True).ravel(),
    "convolution": lambda x, p: jnp.convolve(x, np.array([1.0, 0, -2]), "same") ** 2,
    "pooling": lambda x, p: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME") ** 2,
    "complex": lambda x, p: jnp.abs((x[:6] + 1j) * jnp.exp(1j * x[6:]) + 1),
    "scan": rollout,
    "fori_loop": counted,
    "cond": lambda x, p: lax.cond(p > 0, lambda: x[:3] ** 2, lambda: x[3:6] * x[0]),
    "custom rule": lambda x, p: misleading(x) * x,
    "checkpoint": lambda x, p: jax.checkpoint(lambda x: jnp.sin(x[1:] - x[:-1]))(x),
    "stack of solves": lambda x, p: jax.vmap(
        lambda v: jnp.linalg.solve(jnp.outer(v[:2], v[:2]) + jnp.eye(2), v[2:])
    )(x.reshape(3, 4)).ravel(),
}
COVERED = {
    "index from an argument": lambda x, p: x[(INDEX * jnp.abs(p)).astype(int) % SIZE] ** 2,
    "indices from an argument, by rows": lambda x, p: jax.vmap(
        lambda v: v.at[(9 * p).astype(int) % 4].set(v[0] * v[(5 * p).astype(int)]) ** 2
    )(x.reshape(3, 4)).ravel(),
    "sort": lambda x, p: jnp.sort(x[:6]) ** 2,
    "linear solve": lambda x, p: jnp.linalg.solve(x[:4].reshape(2, 2) + 9 * jnp.eye(2), x[4:6]),
    "fft": lambda x, p: jnp.abs(jnp.fft.rfft(x[:8])) ** 2,
    "extremes": lambda x, p: (
        jnp.append(lax.cummax(x[:4]) * lax.top_k(x[4:], 4)[0], x[5:].max()) ** 2
    ),
    "running product": lambda x, p: jnp.cumprod(x[:5]) + lax.cumlogsumexp(x[5:10]) * x[9:].prod(),
    "windows": lambda x, p: (
        jnp.convolve(x[:6], x[6:9], "valid")
        * lax.reduce_window(x[8:], 0.0, lax.add, (2,), (1,), "SAME")
    ),
    "other scatters": lambda x, p: (
        x.at[INDEX].max(x[5:10]).at[np.array([1, 2])].mul(x[10:], unique_indices=True) ** 2
    ),
    "repeated writes": lambda x, p: x.at[INDEX].set(x[5:10] ** 2) * x,
    "out of range": lambda x, p: (
        x.at[INDEX + 5].add(x[:5] ** 2, mode="clip").at[INDEX + 7].set(x[:5], mode="drop")
        * lax.dynamic_update_slice(x, lax.dynamic_slice(x, (11,), (3,)), (10,))
    ),
    "odd padding": lambda x, p: (
        lax.pad(x[:6], x[11], [(-1, 2, 1)]) ** 2 * jnp.pad(x[:8], 2, "wrap")
    ),
    "complex": lambda x, p: jnp.angle(jnp.exp(lax.complex(x[:6], x[6:]) ** 2).conj() * 1j + 3),
    "factorisations": lambda x, p: (
        jnp.linalg.eigvalsh(jnp.outer(x[:3], x[3:6]) + jnp.diag(x[6:9]))
        + jnp.linalg.cholesky(jnp.outer(x[9:], x[9:]) + jnp.eye(3))[-1]
    ),
    "special": lambda x, p: (
        lax.erf(x[:4]) * lax.lgamma(1 + x[4:8] ** 2) * jnp.arctan2(x[8:], x[:4])
    ),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", EXACT | COVERED)
def test_the_pattern_covers_every_point_and_is_tight_where_there_is_a_rule(name, order):
    model = (EXACT | COVERED)[name]

    def lagrangian(x, p):
        rows = model(x, p)
        return rows @ jnp.cos(p + jnp.arange(rows.size))

    function = model if order == 1 else jax.grad(lagrangian)
    x = jnp.zeros(SIZE)
    found = pattern(lambda v, x, p: jax.linearize(lambda x: function(x, p), x)[1](v), x, x, 0.0)
    rng = np.random.default_rng(0)
    samples = jax.jit(jax.vmap(jax.jacfwd(function)))(
        rng.normal(size=(30, SIZE)), rng.normal(size=30)
    )
    seen = (np.asarray(samples) != 0).any(axis=0)
    assert (found.toarray() >= seen).all()
    if name in EXACT and order == 1:
        np.testing.assert_array_equal(found.toarray(), seen)
    elif name in EXACT:
        # Entries that only a zero adjoint cancels stay in a Hessian's pattern.
        assert found.nnz <= seen.sum() + SIZE


def test_colouring_takes_dense_rows_apart():
    rng, size = np.random.default_rng(0), 40
    matrix = np.diag(rng.normal(size=size)) + np.diag(rng.normal(size=size - 1), 1)
    matrix[7], matrix[:, 9] = rng.normal(size=(2, size))
    layout = Pattern(matrix != 0)
    assert np.flatnonzero(layout.colouring.rows != NO_PRODUCT).tolist() == [7]
    assert layout.colouring.columns.max() <= 3
    entries = jnp.asarray(matrix)
    filled = layout.fill(
        LinearMap(matrix.shape, float, lambda v: entries @ v, lambda v: v @ entries)
    )
    vector = rng.normal(size=size)
    close(filled.times(jnp.asarray(vector)), matrix @ vector, 1e-12)
    close(filled.transpose_times(jnp.asarray(vector)), vector @ matrix, 1e-12)


def filled_by_symmetry(matrix):
    layout, entries = Pattern(matrix != 0, symmetric=True), jnp.asarray(matrix)
    products = LinearMap(matrix.shape, float, entries.__matmul__, None, symmetric=True)
    return layout, jax.jit(lambda: layout.fill(products))()


@pytest.mark.parametrize("seed, density", [(0, 0.02), (1, 0.1), (2, 0.3), (3, 1.0)])
def test_a_symmetric_matrix_is_recovered_from_either_triangle(seed, density):
    rng = np.random.default_rng(seed)
    half = np.triu(rng.normal(size=(40, 40)) * (rng.random((40, 40)) < density))
    layout, filled = filled_by_symmetry(half + half.T)
    np.testing.assert_array_equal(filled.values, (half + half.T)[layout.rows, layout.columns])
    assert filled.is_complete()


def test_an_arrowhead_takes_two_products():
    matrix = np.diag(np.arange(1.0, 41))
    matrix[7] = matrix[:, 7] = np.arange(2.0, 42)
    layout, filled = filled_by_symmetry(matrix)
    assert layout.colouring.columns.max() == 1
    np.testing.assert_array_equal(filled.values, matrix[layout.rows, layout.columns])


@pytest.mark.parametrize("matrix", ["jacobian", "hessian"])
def test_pattern_that_misses_an_entry_ends_in_no_success(matrix, monkeypatch):
    find = getattr(structure, matrix)

    def without_a_corner(*inputs):
        found = find(*inputs).tolil()
        found[0, 1] = found[1, 0] = False
        return found.tocsr()

    monkeypatch.setattr(structure, matrix, without_a_corner)
    problem = jaxip.Problem(
        lambda x: jnp.sum((x - 1) ** 2) + x[0] * x[1] / 100,
        ineq=lambda x: jnp.stack([x[0] + x[1] / 100 - 0.5, x[2] - 3]),
    )
    solution = jaxip.solve(problem, np.zeros(3), linear_solver=jaxip.Sparse())
    assert not solution.success
    assert "sparsity pattern" in solution.message
