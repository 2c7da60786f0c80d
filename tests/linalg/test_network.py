"""A mesh of springs, whose sparse solve gives the dense one's answers on both back ends."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.linalg.sparse.tiled import Tiled
from tests.linalg.test_sparse import in_tiles
from tests.problems import close

NODES, SPRINGS = 40, 200
RNG = np.random.default_rng(0)
NEAR = RNG.integers(0, NODES, SPRINGS)
FAR = (NEAR + RNG.integers(1, NODES, SPRINGS)) % NODES
HOMES, LOADS = RNG.normal(size=(2, NODES)), np.array([0.5, 1.0, 1.2, 1.5])


def energy(x, load):
    stretch = x["u"][NEAR] * x["v"][FAR] - x["u"][FAR]
    pull = jnp.sum((x["u"] - load * HOMES[0]) ** 2 + (x["v"] - HOMES[1]) ** 2)
    return 5 * pull + jnp.sum(jnp.sqrt(1 + stretch**2))


def balance(x, load):
    return jax.ops.segment_sum(jnp.sin(x["u"][NEAR] - x["u"][FAR]), NEAR, NODES) / 20 - x["v"]


def reach(solver, load, **options):
    start = {"u": np.zeros(NODES), "v": np.zeros(NODES)}
    problem = jaxip.Problem(energy, eq=balance, bounds=(-1.5, 1.5))
    solution = jaxip.solve(problem, start, load, linear_solver=solver, **options)
    return jnp.sum(solution.x["u"] ** 2), solution.regular


def sweep(solver, **options):
    return jax.vmap(jax.value_and_grad(functools.partial(reach, solver, **options), has_aux=True))


@functools.cache
def densely():
    return jax.jit(sweep(jaxip.Dense()))(LOADS)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_answers_and_slopes_are_the_dense_solver_s(backend, monkeypatch):
    (expected, _), slopes = densely()
    monkeypatch.setattr(Tiled, "if_faster", in_tiles)
    (found, regular), found_slopes = jax.jit(sweep(jaxip.Sparse(), backend=backend))(LOADS)
    assert regular.all()
    close((found, found_slopes), (expected, slopes))


def test_indices_are_seen_within_a_shard_map():
    mesh, split = jax.sharding.Mesh(jax.devices(), "loads"), jax.P("loads")
    solve = jax.vmap(functools.partial(reach, jaxip.Sparse()))
    found, _ = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split))(LOADS)
    close(found, densely()[0][0])
