"""Joining slices of short rows keeps every entry in its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip.jaxutil.arrays import join, stack

INSTANCES = 64
# A row's length, and the run taken from it. Unfenced, JAX 0.10 gets four of six wrong in float64.
RUNS = [
    (length, slice(start, start + taken))
    for length in (3, 5, 6, 7, 8, 10)
    for taken in (2, 4, 5)
    for start in (0, 2)
    if start + taken <= length
]


def products(rows):
    return [
        [(a * b)[..., run], (c * d)[..., run]]
        for (a, b, c, d), (_, run) in zip(rows, RUNS, strict=True)
    ]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("ours, numpy", [(join, np.concatenate), (stack, np.stack)])
def test_a_batch_of_joined_products_is_numpys(ours, numpy, dtype):
    random = np.random.default_rng(0)
    rows = [tuple(random.random((4, INSTANCES, length), dtype)) for length, _ in RUNS]
    joined = jax.jit(jax.vmap(lambda rows: list(map(ours, products(rows)))))(rows)
    for actual, parts in zip(joined, products(rows), strict=True):
        np.testing.assert_array_equal(actual, numpy(parts, axis=1))


def test_joining_changes_no_special_value():
    values = np.tile([np.nan, np.inf, -np.inf, -0.0], (INSTANCES, 1))
    joined = jax.jit(jax.vmap(lambda row: join([row, row])))(values)
    np.testing.assert_array_equal(joined, np.hstack([values, values]))
    assert np.signbit(joined[:, -1]).all()


def test_joining_stays_linear():
    transposed = jax.linear_transpose(lambda x: join([x, 2 * x]), jnp.zeros(2))
    assert transposed(jnp.arange(4.0))[0].tolist() == [4, 7]
