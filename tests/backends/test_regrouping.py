"""Instances that change their lanes must take all of their state along."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip.backends.native import batches, executable, target
from jaxip.jaxutil.branches import unless_postponed
from jaxip.jaxutil.routine import Grid, Routine
from jaxip.runtime import dispatch
from jaxip.runtime.task import Load, Task

COSTLY_EVERY = 23


def collatz(dtype):
    """Trips vary from none to over a hundred, some are costly, and the state has every size."""

    def start(inputs):
        n, shared = inputs
        return n, jnp.int8(0), n % 3 == 0, jnp.sin(shared) * n.astype(dtype), jnp.int16(0)

    def advance(inputs, state, late):
        n, small, odd, vector, trips = state

        def step():
            following = jnp.where(n % 2 == 0, n // 2, 3 * n + 1)
            mixed = jnp.roll(vector, 1) + jnp.cos(inputs[1]) * (inputs[0] % 7).astype(dtype)
            return following, small + n.astype(jnp.int8), odd ^ (n % 2 == 1), mixed, trips + 1

        return unless_postponed((n == 2) | (trips % COSTLY_EVERY == 1), step, state)

    example = np.int32(1), np.zeros(20, dtype)
    return Routine.of_loop(
        start, lambda s: s[0] > 1, advance, lambda inputs, s: (*s, inputs[0] + 1), example
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_results_are_those_of_plain_jax(dtype):
    routine, shared = collatz(dtype), np.linspace(0, 1, 20, dtype=dtype)
    function = batches.function(routine, Grid((64,), ((True,), (False,))), 1)
    assert executable.render(*function, True, target.host()).regroups

    task = Task(lambda: (routine, Load()), "native")
    run = jax.jit(lambda starts: dispatch.run(task, (starts, shared), (True, False)))
    starts = np.random.default_rng(0).integers(1, 200, 3001, np.int32)
    expected = jax.jit(jax.vmap(lambda n: routine.run([n, shared])))(starts)
    whole = run(starts)
    for found, right in zip(whole, expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-3)
    for count in (2, 9, 16, 17, 33, 70):
        for found, right in zip(run(starts[-count:]), whole, strict=True):
            assert np.asarray(found).tobytes() == np.asarray(right)[-count:].tobytes()
