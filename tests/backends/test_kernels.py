"""Hints to the compiler change no value, and survive what it simplifies."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.jaxutil import kernels, rows
from tests.problems import close


def double(x):
    return lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, x)


FUNCTIONS = {
    "an input times zero": lambda x, p, n: double(x) + 0 * n,
    "a branch never taken": lambda x, p, n: jnp.where(True, double(x), p),
    "an empty slice": lambda x, p, n: double(x) + p[:0].sum(),
    "an unused half of a barrier": lambda x, p, n: double(lax.optimization_barrier((x, p))[0]),
    "an input passed through": lambda x, p, n: (double(x), p, jnp.ones(2)),
    "a kernel in a kernel": lambda x, p, n: kernels.as_one(lambda: double(x) + 0 * n) * p,
    "a stored value": lambda x, p, n: kernels.store(jnp.sin(p)) * double(x),
    "a product of matrices": lambda x, p, n: jnp.tile(double(x), (8, 1)) @ jnp.outer(p, x),
    "a sort, which no kernel can hold": lambda x, p, n: jnp.sort(double(x) - p),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_one_kernel_gives_the_same_values(name):
    function, inputs = FUNCTIONS[name], (np.ones(3), np.arange(3.0), 1)
    hinted = jax.jit(lambda *inputs: kernels.as_one(lambda: function(*inputs)))
    chex.assert_trees_all_close(hinted(*inputs), function(*inputs))


def test_kernels_may_read_constant_indices():
    first, second = np.random.default_rng(0).integers(0, 57, (2, 3000))
    problem = jaxip.Problem(lambda x: jnp.sum((x[first] * x[second] - 4) ** 2))
    close(jaxip.solve(problem, np.ones(57), linear_solver=jaxip.Sparse()).x, 2)


@pytest.mark.parametrize(
    "name, clip, expected",
    [("add", True, [3, 0, 12]), ("add", False, [3, 0, 4]), ("max", True, [2, 0, 8])],
)
def test_scattering_rows_treats_indices_out_of_range_as_a_scatter_does(name, clip, expected):
    indices, updates = jnp.array([[0], [0], [2], [7]]), jnp.array([[1.0], [2], [4], [8]])
    found = rows.scatter(f"scatter-{name}", jnp.zeros((3, 1)), indices, updates, clip)
    assert found.ravel().tolist() == expected
