"""Factor the Hessian of a sum of squares without forming it."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxip.linalg import gram

RNG = np.random.default_rng(0)


def lowest(jacobian, rest=None):
    """A number with the sign that the factorisation gives the least eigenvalue."""
    size = jacobian.shape[1]
    rest = jnp.zeros((size, size)) if rest is None else jnp.asarray(rest)
    _, whitened = gram.whiten(gram.triangle(jnp.asarray(jacobian)), jnp.zeros(size), rest)
    return np.linalg.eigvalsh(whitened)[0]


@pytest.mark.parametrize("shape", [(9, 4), (2, 4), (30, 14), (5, 14)])
def test_the_triangle_has_the_same_gram_matrix(shape):
    matrix = RNG.normal(size=shape) * (np.arange(shape[1]) != 1)
    upper = np.asarray(gram.triangle(jnp.asarray(matrix)))
    assert not np.tril(upper, -1).any()
    np.testing.assert_allclose(upper.T @ upper, matrix.T @ matrix, atol=1e-12)


def test_only_a_column_that_is_lost_in_rounding_is_flat():
    a, b, c = RNG.normal(size=(3, 20))
    assert lowest(np.c_[a, b, a + b + 1e-12 * c]) > 0.9
    assert lowest(np.c_[a, b, a / 3 + b / 7]) < 0
    assert lowest(np.c_[a, 0 * b, c]) < 0


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_rest_decides_where_the_jacobian_is_singular(sign):
    a, b = RNG.normal(size=(2, 20))
    assert sign * lowest(np.c_[a, a, b], sign * np.diag([1.0, 0, 0])) > 0
