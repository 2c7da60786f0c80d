"""`jax.export` ships a solver as plain XLA, for one size of batch or for any."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, solve, solve_batch
from tests.problems import close

CLIP = Problem(lambda x, p: jnp.sum((x - p) ** 2), bounds=(None, 1.0))
START = np.zeros(2)


def mapped(p):
    return jax.vmap(lambda p: solve(CLIP, START, p).x)(p)


def batched(p):
    return solve_batch(CLIP, START, p, in_axes=(None, 0)).x


def with_gradient(function):
    def both(p):
        x, pull = jax.vjp(function, p)
        return x, *pull(jnp.ones_like(x))

    return both


@pytest.mark.parametrize(
    "function, symbols, shapes",
    [(mapped, "b, 2", [(300, 2)]), (jax.vmap(batched), "a, b, 2", [(1, 1, 2), (3, 100, 2)])],
    ids=["vmap", "vmap of solve_batch"],
)
def test_a_symbolic_batch_size(function, symbols, shapes):
    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape(symbols), float)
    exported = jax.export.export(jax.jit(with_gradient(function)))(kind)
    assert "@jaxip" not in exported.mlir_module()
    shipped = jax.jit(jax.export.deserialize(exported.serialize()).call)
    for shape in shapes:
        p = np.random.default_rng(0).choice([-2, 0.25, 3], shape)
        x, gradient = shipped(p)
        close(x, np.minimum(p, 1))
        close(gradient, p < 1)
