"""A model that is too large is refused before it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.model import size


def test_a_long_python_loop_is_named():
    twice = jax.jit(lambda x: jnp.sin(x) + x)

    def repeated(step):
        return jax.jit(lambda x: step(step(step(step(x)))))

    for _ in range(8):
        twice = repeated(twice)
    with pytest.raises(
        ValueError, match=f"{size.MOST_OPERATIONS:,} operations.*test_size.py.*scan"
    ):
        jaxip.solve(jaxip.Problem(twice), 1.0)


def test_a_huge_array_is_named():
    with pytest.raises(ValueError, match=r"shape \(100000, 100000\) at .*test_size.py"):
        jaxip.solve(jaxip.Problem(lambda x: jnp.sum(jnp.outer(x, x))), np.ones(100_000))


def test_a_huge_dense_matrix_is_refused():
    with pytest.raises(ValueError, match="Sparse"):
        jaxip.solve(jaxip.Problem(lambda x: x @ x), np.ones(40_000), linear_solver=jaxip.Dense())
