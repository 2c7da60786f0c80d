"""Many starts find the global minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from tests.problems import close

KEY = jax.random.key(0)
START = np.array([1.7, 0.8])


def camel(v):
    x, y = v
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2


def rastrigin(v):
    return jnp.sum(v**2 + 10 - 10 * jnp.cos(2 * jnp.pi * v))


# One problem, and so one compilation, for both functions.
BLEND = jaxip.Problem(
    lambda v, share, side: share * camel(v) + (1 - share) * rastrigin(v),
    bounds=lambda share, side: (-side, side),
)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "share, side, lowest",
    [(1.0, 3.0, -1.0316285), (1.0, np.inf, -1.0316285), (0.0, 5.12, 0.0)],
    ids=["camel", "camel without a box", "Rastrigin"],
)
def test_the_global_minimum(share, side, lowest, seed):
    assert jaxip.solve(BLEND, START, share, side).objective > lowest + 0.5
    best = jaxip.multistart(BLEND, START, share, side, key=jax.random.key(seed))
    assert best.success
    close(best.objective, lowest)


def test_the_camel_has_six_minima():
    minima = jaxip.local_minima(BLEND, START, 1.0, 2.0, key=KEY)
    close(minima.objective, np.repeat([-1.0316285, -0.2154638, 2.1042503], 2))


def test_without_a_success_the_status_is_a_failure():
    assert jaxip.multistart(BLEND, START, np.nan, 1.0, key=KEY).status == jaxip.Status.NON_FINITE
    assert jaxip.local_minima(BLEND, START, np.nan, 1.0, key=KEY).x.shape == (0, 2)


def test_a_constrained_minimum_under_jit_and_grad():
    # Each corner of the square is a local minimum, and the tilt picks one.
    problem = jaxip.Problem(
        lambda v, tilt: tilt @ v["point"] - v["point"] @ v["point"],
        ineq=lambda v, tilt: v["point"] ** 2 - 1,
    )

    def best(tilt, key):
        return jaxip.multistart(problem, {"point": [0.9, -0.9]}, tilt, key=key, starts=16).objective

    value, slope = jax.jit(jax.value_and_grad(best))(jnp.array([0.2, -0.1]), KEY)
    close(value, -2.3)
    close(slope, [-1, 1])


@pytest.mark.parametrize(
    "change", [{"starts": 0}, {"key": 0}, {"key": np.int64(0)}, {"maxiter": 3}]
)
def test_errors_name_the_argument(change):
    with pytest.raises((TypeError, ValueError), match=f"`{min(change)}`"):
        jaxip.multistart(BLEND, START, 1.0, 1.0, **{"key": KEY} | change)


def test_a_negative_separation_is_refused():
    with pytest.raises(ValueError, match="`separation`"):
        jaxip.local_minima(BLEND, START, 1.0, 1.0, key=KEY, separation=-1)
