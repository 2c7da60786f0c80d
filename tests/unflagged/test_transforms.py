"""Every way to call the solver agrees with single solves in float64."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from tests.problems import HS71, HS71_START, close

INSTANCES = 67  # Fills the widest vector registers several times, and leaves a remainder.
LINKS = 12
DIFFERENCE_STEP = 1e-4
ANSWER_TOLERANCE = {"float64": 1e-6, "float32": 2e-3}
GRADIENT_TOLERANCE = {"float64": 1e-4, "float32": 1e-2}

CHAIN = jaxip.Problem(
    objective=lambda x, p: jnp.sum((x - p[0]) ** 2) + jnp.sum((x[1:] - x[:-1]) ** 4),
    eq=lambda x, p: x[0] + x[1] - p[1],
    ineq=lambda x, p: x[2:-1:2] ** 2 + x[3::2] ** 2 - p[1],
    bounds=(-5.0, 5.0),
)


class Sweep(NamedTuple):
    problem: jaxip.Problem
    start: np.ndarray
    linear_solver: Any
    ranges: tuple
    """Of the parameters. The active limits are the same throughout, so differences are smooth."""
    backend: str | None = None

    @property
    def options(self):
        return {"linear_solver": self.linear_solver, "backend": self.backend}

    def parameters(self, dtype="float64"):
        return np.random.default_rng(0).uniform(*self.ranges, (INSTANCES, 2)).astype(dtype)

    def solve(self, p):
        start = self.start.astype(p.dtype)
        return jaxip.solve(self.problem, start, p, **self.options)


SWEEPS = {
    "dense": Sweep(HS71, HS71_START, jaxip.Dense(), ([22, 37], [28, 41])),
    "sparse": Sweep(CHAIN, np.linspace(0, 1, LINKS), jaxip.Sparse(), ([2, 1], [3, 2])),
}


def one_by_one(solve, parameters):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, parameters))


def eager(sweep, parameters):
    return one_by_one(sweep.solve, parameters)


def jit(sweep, parameters):
    return one_by_one(jax.jit(sweep.solve), parameters)


def vmap(sweep, parameters):
    return jax.vmap(sweep.solve)(parameters)


def solve_batch(sweep, parameters):
    start = sweep.start.astype(parameters.dtype)
    return jaxip.solve_batch(sweep.problem, start, parameters, in_axes=(None, 0), **sweep.options)


def loss(solutions):
    """Per instance. Each variable has its own weight, so that no two can swap unseen."""
    x = solutions.x
    return x @ np.arange(1, x.shape[1] + 1, dtype=x.dtype) / x.shape[1]


@functools.cache
def single_solves(name):
    """The solutions, and the gradients of their losses by central differences."""
    sweep, parameters = SWEEPS[name], SWEEPS[name].parameters()
    changes = [
        loss(eager(sweep, parameters + step)) - loss(eager(sweep, parameters - step))
        for step in DIFFERENCE_STEP * np.eye(2)
    ]
    return eager(sweep, parameters), np.transpose(changes) / (2 * DIFFERENCE_STEP)


def check(solutions, expected, dtype):
    assert solutions.x.dtype == dtype
    np.testing.assert_array_equal(solutions.status, [jaxip.Status.SUCCESS] * INSTANCES)
    for field in ("x", "objective", "multipliers"):
        for pair in zip(
            *(jax.tree.leaves(getattr(each, field)) for each in (solutions, expected)), strict=True
        ):
            close(*pair, ANSWER_TOLERANCE[dtype])


# The tests of gradients check the answers of the other batches.
@pytest.mark.parametrize(
    "name, dtype, call, backend",
    [
        *itertools.product(SWEEPS, ["float64", "float32"], [eager], ["native"]),
        ("dense", "float32", jit, "native"),
        ("sparse", "float64", jit, "native"),
        ("dense", "float64", solve_batch, "native"),
        ("dense", "float64", vmap, "xla"),
        ("sparse", "float32", solve_batch, "xla"),
    ],
)
def test_answers(name, dtype, call, backend):
    sweep, (expected, _) = SWEEPS[name]._replace(backend=backend), single_solves(name)
    with jax.enable_x64(dtype == "float64"):
        check(call(sweep, sweep.parameters(dtype)), expected, dtype)


# Every two choices meet, in half the compilations.
@pytest.mark.parametrize(
    "name, dtype, call",
    [
        ("dense", "float64", vmap),
        ("dense", "float32", solve_batch),
        ("sparse", "float64", solve_batch),
        ("sparse", "float32", vmap),
    ],
)
def test_gradients(name, dtype, call):
    sweep, (expected, differences) = SWEEPS[name], single_solves(name)

    def total(parameters):
        solutions = call(sweep, parameters)
        return loss(solutions).sum(), solutions

    with jax.enable_x64(dtype == "float64"):
        gradients, solutions = jax.jit(jax.grad(total, has_aux=True))(sweep.parameters(dtype))
        check(solutions, expected, dtype)
        close(gradients, differences, GRADIENT_TOLERANCE[dtype])
