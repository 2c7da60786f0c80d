"""`jax.export` ships a solver as plain XLA, for one size of batch or for any."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import OptimalControl, Problem, Trajectory, solve, solve_batch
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


LOADER = """
import pickle, sys
import jax, jaxip
shipped, plan = pickle.load(sys.stdin.buffer)
pickle.dump(jax.export.deserialize(shipped).call(plan, 2.0), sys.stdout.buffer)
"""


def test_a_solution_goes_in_and_comes_out_in_another_process():
    brake = OptimalControl(
        lambda t, x, u, _: x + u,
        lambda t, x, u, _: u**2,
        final_cost=lambda x, _: x**2,
        steps=1,
        initial=lambda state: state,
        scheme="discrete",
    )
    plan = solve(brake, brake.guess(1.0, 0.0), 1.0)
    tick = jax.jit(lambda plan, state: solve(brake, plan, state, history=True, max_iter=20))
    given = pickle.dumps((jax.export.export(tick)(plan, 1.0).serialize(), plan))
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    command = sys.executable, "-c", LOADER
    found = pickle.loads(subprocess.check_output(command, input=given, env=environment))
    assert found.success and isinstance(found.x, Trajectory)
    close(found.x.controls, [-1])
    close(found.history.objective[found.stats.iterations], 2)
