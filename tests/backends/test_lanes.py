"""The batch-last evaluation gives what `jax.vmap` gives."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxip.backends.xla import lanes
from jaxip.jaxutil.branches import rarely

INDEX = np.array([2, 0, 2])
FUNCTIONS = {
    "elementwise": lambda a, shared: jnp.where(
        a > 0, a[:1] * shared, jnp.clip(a, -0.5, shared[0, 0])
    ),
    "shapes": lambda a, shared: jnp.pad(jnp.concatenate([a.T, shared.T]).reshape(-1, 2)[1::2], 1),
    "reductions": lambda a, _: (
        a.sum(0),
        a.max(1),
        jnp.argmax(a),
        jnp.cumsum(a, 1),
        jnp.stack([a, -a], -1),
    ),
    "products": lambda a, shared: (
        a @ shared.T,
        shared.T @ a,
        jnp.einsum("ij,ik->kji", a, a),
        a[0] @ a[1],
    ),
    "indexing": lambda a, shared: (
        a[INDEX],
        a[:, INDEX],
        shared.at[INDEX].add(a),
        a.at[INDEX, INDEX].max(0.0),
    ),
    "own index": lambda a, shared: (
        shared[jnp.argmax(a[:, 0])],
        a.at[jnp.argmin(a[:, 0])].set(1.0),
    ),
    "scan": lambda a, _: lax.fori_loop(
        0, 3, lambda i, c: (c[1] + a[i], 2 * c[0]), (jnp.ones(4), jnp.ones(4))
    ),
    "while": lambda a, _: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, 0.1 + a[0, 0] ** 2),
    "no rule": lambda a, _: (jnp.sort(a), lax.cond(a[0, 0] > 0, jnp.sin, jax.nn.softplus, a)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_matches_vmap(name):
    rng = np.random.default_rng(0)
    batch, shared = jnp.asarray(rng.normal(size=(3, 4, 5))), jnp.asarray(rng.normal(size=(3, 4)))
    found = lanes.apply(FUNCTIONS[name], [batch, shared], [True, False], jnp.ones(5, bool))
    chex.assert_trees_all_close(found, jax.vmap(FUNCTIONS[name], (-1, None), -1)(batch, shared))


@pytest.mark.parametrize(
    "values, live, runs",
    [([1, 2], [True, True], False), ([1, -2], [True, False], False), ([1, -2], [True, True], True)],
)
def test_a_rare_branch_runs_only_if_a_live_instance_needs_it(values, live, runs):
    calls = []

    def function(value):
        return rarely(value < 0, lambda: jax.debug.callback(calls.append, value) or -value, value)

    jax.block_until_ready(lanes.apply(function, [jnp.array(values)], [True], jnp.array(live)))
    jax.effects_barrier()
    assert bool(calls) == runs


@pytest.mark.parametrize("shared", [False, True])
def test_a_branch_not_taken_sends_back_no_nan(shared):
    def function(p, gain):
        return lax.cond(p > 0, lambda: jnp.sqrt(p * gain), lambda: p * gain)

    def total(p, gain):
        return lanes.apply(function, [p, gain], [True, not shared], jnp.ones(2, bool), True).sum()

    by_p, by_gain = jax.grad(total, (0, 1))(jnp.array([4.0, -1]), jnp.ones(() if shared else 2))
    np.testing.assert_allclose(by_p, [0.25, 1])
    np.testing.assert_allclose(by_gain, 0 if shared else [1, -1], atol=1e-12)
