"""A pattern and a compiled program agree on what a model computes from constant floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.jaxutil import pinning
from jaxip.model.sparsity.analysis import pattern
from tests.problems import close

SIZE, ROWS = 40, 100


def ratios():
    """Some lie within rounding of a whole number, on a side that depends on the compiler."""
    return jnp.concatenate([jnp.arange(ROWS) * 0.01 / 0.07, jnp.arange(ROWS) * 0.3 / 0.9])


def indexed(x):
    return x[ratios().astype(int)] ** 2


def counted(x):
    def step(k, _):
        return k + 1, x[(k * 0.01 / 0.07).astype(int)] * x[(k * 0.3 / 0.9).astype(int)]

    return lax.scan(step, jnp.zeros(()), length=ROWS)[1]


def nested(x):
    def outer(time, _):
        def inner(time, _):
            return time + 0.1, x[(time / 0.3).astype(int)] * (jnp.eye(SIZE)[3] * 0.1 @ x)

        return time + 0.5, lax.scan(inner, time, length=5)[1]

    return lax.scan(outer, jnp.zeros(()), length=8, reverse=True)[1].ravel()


def hats(x):
    return jnp.maximum(0, 1 - abs(ratios()[:, None] - jnp.arange(SIZE)[None, :])) @ x


MODELS = {
    "index": indexed,
    "mask": lambda x: jnp.where(ratios() >= jnp.round(ratios()), x[0], x[1]),
    "factor": lambda x: (jnp.floor(ratios()) % 2) * x[0] + x[1],
    "matrix": hats,
    "interp": lambda x: jnp.interp(ratios() + 0.01, jnp.linspace(0, SIZE - 1, SIZE), x),
    "jit": jax.jit(indexed),
    "checkpoint": jax.checkpoint(indexed),
    "scan": counted,
    "before a cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, indexed(x)),
    "nested scans": nested,
}


def found_and_seen(function):
    x = jnp.linspace(1, 2, SIZE)
    found = pattern(lambda v, x: jax.linearize(function, x)[1](v), x, x)
    return found.toarray(), np.asarray(jax.jit(jax.jacfwd(function))(x)) != 0


@pytest.mark.parametrize("name", MODELS)
def test_pinned_constants_give_exactly_the_compiled_pattern(name):
    x = jnp.linspace(1, 2, SIZE)
    pinned = pinning.pin(jax.make_jaxpr(MODELS[name])(x))

    def function(x):
        return jax.core.eval_jaxpr(pinned.jaxpr, pinned.consts, x)[0]

    found, seen = found_and_seen(function)
    assert (found >= seen).all()
    # `interp` keeps both ends of its table for points that might lie outside it.
    assert found.sum() == seen.sum() or (name == "interp" and found.sum(1).max() <= 4)
    close(jax.jit(function)(x), jax.jit(MODELS[name])(x), 1e-12)


@pytest.mark.parametrize("name", ["index", "mask", "factor", "matrix", "scan"])
def test_the_analysis_trusts_no_constant_that_is_not_pinned(name):
    found, seen = found_and_seen(MODELS[name])
    assert (found >= seen).all()


def test_rounding_fills_no_zero_of_a_scaled_matrix():
    found, seen = found_and_seen(lambda x: ((jnp.eye(SIZE, k=1) - jnp.eye(SIZE)) / 0.3).T @ x)
    np.testing.assert_array_equal(found, seen)


def test_a_model_whose_constants_decide_nothing_is_left_alone():
    closed = jax.make_jaxpr(lambda x: jnp.linspace(1, 2, 3) * x[np.array([0, 2, 1])])(jnp.ones(3))
    assert pinning.pin(closed) is closed


def test_the_row_with_a_borderline_index_binds():
    def rows(x, limits):
        return x[ratios().astype(int)] + x[-1] - limits

    problem = jaxip.Problem(lambda x, _: jnp.sum((x - 1) ** 2), ineq=rows)
    for row in 21, ROWS + 3, ROWS + 21, ROWS + 93:
        limits = np.where(np.arange(2 * ROWS) == row, 0.5, 5.0)
        solution = jaxip.solve(problem, np.zeros(SIZE), limits, linear_solver=jaxip.Sparse())
        assert solution.success
        close(solution.objective, 1.125)
