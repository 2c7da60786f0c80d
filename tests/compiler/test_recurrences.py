"""A sparse factorisation gives the same by its kernels as by its sweeps."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxip.compiler import recurrences
from jaxip.linalg.sparse.ldl import Schedule
from jaxip.linalg.sparse.ordering import eliminate
from tests.backends import ways

SIZE, VARIABLES, LEAST = 23, 15, 1e-3


def system(density):
    """A function that factors and solves, its inputs, and their dense matrices."""
    rng = np.random.default_rng(0)
    below = np.tril(rng.random((SIZE, SIZE)) < density, -1)
    elimination = eliminate(sparse.csr_array(below | below.T), np.inf)
    schedule, (rows, columns) = Schedule(elimination, VARIABLES, 1.0), np.nonzero(below)
    halves = below * rng.normal(size=(3, SIZE, SIZE))
    diagonal = np.where(np.arange(SIZE) < VARIABLES, 9.0, -9.0)
    values = np.zeros((3, schedule.storage.size))
    values[:, schedule.place(rows, columns)] = halves[:, rows, columns]
    values[:, schedule.diagonal] = diagonal
    values[-1, schedule.diagonal] *= rng.random(SIZE) < 0.7  # These pivots may need their floor.

    def solve(values, right):
        inertia, factors = schedule.factor(values, np.float64(LEAST))
        return inertia, schedule.solve(factors, right)

    matrices = halves + halves.transpose(0, 2, 1) + np.diag(diagonal)
    return solve, (values, rng.normal(size=(3, SIZE))), matrices


@pytest.mark.parametrize("way", ways.CHECKED)
@pytest.mark.parametrize("density", [0, 0.08, 0.5])
def test_kernels_match_sweeps(density, way, monkeypatch):
    (solve, batch, matrices), taken, by_kernel = system(density), [], recurrences.by_kernel

    def noted(*arguments):
        taken.append(by_kernel(*arguments))
        return taken[-1]

    monkeypatch.setattr(recurrences, "by_kernel", noted)
    found = way(solve, *batch)
    assert sum(results is not None for results in taken) == 3
    ways.assert_same(found, ways.reference(solve, *batch), 1e-8, signs=False)
    np.testing.assert_allclose(matrices[0] @ found[1][0], batch[1][0], atol=1e-12)


@pytest.mark.parametrize("way", ways.ON_HOST)
def test_a_batch_of_right_sides_takes_the_sweeps(way):
    solve, (values, right), _ = system(0.15)
    several, sides = jax.vmap(solve, (None, 0)), np.stack([right, right[::-1]], 1)
    found, expected = way(several, values, sides), ways.reference(several, values, sides)
    ways.assert_same(found, expected, 1e-8, signs=False)
