"""With x64 off, float32 code and `minimize` can close over the same NumPy array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.jaxutil import closures
from tests.problems import close


@pytest.fixture(autouse=True)
def default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def test_minimize_between_float32_uses_of_its_data():
    target = np.array([1.1, 2.2])

    @jax.jit
    def distance(x):
        return jnp.sum((x - target) ** 2)

    close(distance(jnp.zeros(2)), 6.05)
    close(jaxip.minimize(distance, [0, 0]).x, target, 1e-12)
    close(jax.jit(lambda x: target * x)(jnp.ones(2)), target)
    solution = jaxip.solve(jaxip.Problem(distance), jnp.zeros(2))
    assert solution.success and solution.x.dtype == np.float32
    close(solution.x, target)


@pytest.mark.parametrize(
    "use",
    [
        lambda data, x: jnp.asarray(data) * x,  # JAX raises nothing here, and rounds the data.
        lambda data, x: lax.fori_loop(0, 1, lambda _, x: data * x, x),
    ],
    ids=["silent", "raises while tracing"],
)
def test_data_that_float32_code_holds_is_traced_in_float64(use):
    data = np.array([1.1, 2.2])
    holder = jax.jit(lambda x: data * x)
    holder(jnp.ones(2))
    with closures.in_float64():
        closed = closures.trace(lambda x: use(data, x), np.ones(2))
        (found,) = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, np.ones(2))
        del closed
    np.testing.assert_array_equal(found, data)


def test_data_that_cannot_be_released_warns():
    data = np.array([1.1, 2.2])
    held = jax.make_jaxpr(lambda x: data * x)(jnp.ones(2))
    with closures.in_float64(), pytest.warns(UserWarning, match="copy of that array"):
        closures.trace(lambda x: data @ x, np.ones(2))
    assert held.consts[0].dtype == np.float32


def test_compiled_code_is_kept_if_no_array_is_shared(monkeypatch):
    cleared, wide, narrow = [], np.array([1.1, 2.2]), np.array([1, 2], np.float32)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    result = jaxip.minimize(lambda x: jnp.sum(narrow * (x - wide) ** 2), [0, 0])
    close(result.x, wide, 1e-12)
    assert not cleared
