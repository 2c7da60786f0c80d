"""Dense kernels stay within their buffers, at sizes that fill no whole tile or vector."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends import ways

TOLERANCES = {"f4": 1e-4, "f8": 1e-12}


def factored(a):
    return lax.linalg.lu(a)


def symmetric(a):
    return jnp.linalg.cholesky(a @ a.T + jnp.eye(len(a), dtype=a.dtype))


def substituted(a):
    triangle, solve = a / len(a) + 2 * jnp.eye(len(a), dtype=a.dtype), lax.linalg.triangular_solve
    return solve(triangle, a[:3], lower=True), solve(triangle, a, left_side=True)


def long_products(a):
    wide = jnp.tile(a, 20) / 20
    return wide @ wide[::-1].T, wide[:2] @ wide.T, wide.T @ a[0]


@pytest.mark.parametrize("way", ways.NATIVE)
def test_a_product_with_few_constants_matches_jax(way):
    stencil = np.eye(9, 12) - 3 * np.eye(9, 12, 2) + 0.5 * np.eye(9, 12, 4)
    stencil[4] = 0

    def function(a):
        return stencil @ a, a.T @ stencil.T

    batch = np.random.default_rng(0).normal(size=(3, 12, 70))
    found, expected = way(function, batch), ways.reference(function, batch)
    ways.assert_same(found, expected, TOLERANCES["f8"], signs=False)


@pytest.mark.parametrize("way", ways.WIDE)
@pytest.mark.parametrize("size, dtype", [(7, "f4"), (18, "f8")])
@pytest.mark.parametrize("function", [factored, symmetric, substituted, long_products])
def test_it_matches_jax(function, size, dtype, way):
    batch = np.random.default_rng(0).normal(size=(3, size, size)).astype(dtype)
    found, expected = way(function, batch), ways.reference(function, batch)
    ways.assert_same(found, expected, TOLERANCES[dtype], signs=False)
