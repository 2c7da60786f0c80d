"""A matrix that is found by following its entries is the one that JAX forms densely."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip.linalg.sparse import following
from tests.model.test_sparsity import COVERED, EXACT, INDEX, SIZE
from tests.problems import close

ALWAYS_WORTH_IT = 10**6  # Colours.
EDGES = np.random.default_rng(0).integers(0, SIZE // 2, (9, 2))


def springs(x, p):
    ends = x.reshape(-1, 2)[EDGES]
    lengths = jnp.sqrt(p**2 + jnp.sum((ends[:, 0] - ends[:, 1]) ** 2, axis=1))
    return jax.ops.segment_sum(lengths, EDGES[:, 0], SIZE)[INDEX] / (2 + x[0] ** 2)


FOLLOWED = {
    name: EXACT[name]
    for name in EXACT
    if name not in ("overwrite", "cumsum", "scan", "fori_loop", "cond", "checkpoint")
} | {
    "springs": springs,
    "odd padding": COVERED["odd padding"],
    "special": COVERED["special"],
    "many terms": lambda x, p: jnp.sin(sum(jnp.roll(x, k) ** 2 * x[k] for k in range(SIZE))),
    "dropped rows": lambda x, p: x.at[INDEX + 5].add(x[:5] ** 2, mode="drop") * x,
    "cancelling": lambda x, p: (x[INDEX] - x[INDEX] + x[INDEX - 4]) ** 2,
}
REFUSED = {name: (EXACT | COVERED)[name] for name in ("scan", "sort", "index from an argument")}
REFUSED["too long"] = lambda x, p: functools.reduce(
    lambda y, _: -y, range(following.MOST_IN_ALL // 4), x + x[::-1] + x[0] + x[1]
)


def follow(function, x, p, colours=ALWAYS_WORTH_IT):
    def product(vector):
        return jax.jvp(lambda x: function(x, p), (x,), (vector,))[1]

    return following.follow(product, x, colours)


def followed(function, x, p):
    probed, (rows, columns, values, _) = follow(function, x, p)
    return probed, jnp.zeros((probed.size, x.size)).at[rows, columns].set(values)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", FOLLOWED)
def test_gives_every_entry(name, order):
    def lagrangian(x, p):
        rows = FOLLOWED[name](x, p)
        return rows @ jnp.cos(p + jnp.arange(rows.size))

    function = FOLLOWED[name] if order == 1 else jax.grad(lagrangian)

    @jax.jit
    def both_ways(x, p):
        return followed(function, x, p), jax.jacfwd(function)(x, p)

    x = np.random.default_rng(1).normal(size=SIZE)
    (probed, found), expected = both_ways(x, 0.7)
    close(found, expected, 1e-12)
    close(probed, expected @ x, 1e-12)


@pytest.mark.parametrize("name", REFUSED)
def test_leaves_what_it_has_no_rule_for_to_colouring(name):
    with jax.checking_leaks():
        assert jax.eval_shape(functools.partial(follow, REFUSED[name]), np.ones(SIZE), 0.7) is None


def test_leaves_a_dense_matrix_to_colouring():
    def function(x, p):
        return jnp.sin(np.ones((SIZE, SIZE)) @ jnp.cos(x * jnp.sum(x)))

    assert jax.eval_shape(lambda x: follow(function, x, 0.0, SIZE), np.ones(SIZE)) is None
