"""The symmetric indefinite factorisation, against NumPy's eigenvalues."""

import jax
import numpy as np
import pytest

from jaxip.linalg import pivoted
from tests.problems import close

VARIABLES, ROWS = 7, 3
factor = jax.jit(lambda matrix: pivoted.factor(matrix, VARIABLES))


def saddle(kind, seed):
    rng = np.random.default_rng(seed)
    root = rng.integers(-4, 5, (VARIABLES, VARIABLES)) / 8
    jacobian = rng.integers(-8, 9, (ROWS, VARIABLES)) / 8
    diagonal = rng.uniform(size=ROWS) * (kind == "inequalities")
    hessian = {
        "convex": root @ root.T + np.eye(VARIABLES) / 8,
        "zero diagonal": np.triu(root, 1) + np.triu(root, 1).T,
        "singular": np.diag([1.0, 1, 1, 1, 1, 0, 0]),
    }.get(kind, root + root.T)
    if kind == "singular":
        jacobian[:, -2:] = 0
    if kind == "dependent rows":
        jacobian[2] = (jacobian[0] - jacobian[1]) / 2
    return np.block([[hessian, jacobian.T], [jacobian, -np.diag(diagonal)]])


KINDS = ["convex", "indefinite", "zero diagonal", "singular", "dependent rows", "inequalities"]


@pytest.mark.parametrize("kind", KINDS)
def test_inertia_matches_the_eigenvalues(kind):
    for seed in range(40):
        matrix = saddle(kind, seed)
        negative, flat, dependent = factor(matrix).inertia
        eigenvalues = np.linalg.eigvalsh(matrix)
        assert np.sum(eigenvalues < -1e-10) == ROWS - dependent + negative
        assert np.sum(abs(eigenvalues) <= 1e-10) == flat + dependent
        assert dependent == (kind == "dependent rows")


@pytest.mark.parametrize("kind", ["indefinite", "zero diagonal", "inequalities"])
def test_only_the_hessian_is_modified_and_it_becomes_convex(kind):
    for seed in range(20):
        matrix = saddle(kind, seed)
        inverse = jax.vmap(pivoted.solve, (None, 0))(factor(matrix).data, np.eye(len(matrix)))
        modified = np.linalg.inv(inverse)
        close(modified[VARIABLES:], matrix[VARIABLES:], 1e-8)
        assert np.sum(np.linalg.eigvalsh(modified) < 0) == ROWS


@pytest.mark.parametrize("kind", ["indefinite", "zero diagonal", "dependent rows", "inequalities"])
def test_negative_curvature_lies_along_the_rows(kind):
    checked = 0
    for seed in range(20):
        matrix = saddle(kind, seed)
        inertia, direction, _ = factor(matrix)
        if inertia.negative:
            assert direction @ matrix @ direction < 0
            close(matrix[VARIABLES:] @ direction, 0, 1e-10)
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("dependent", [False, True])
def test_solves_a_convex_system(dependent):
    matrix = saddle("dependent rows" if dependent else "convex", 0)
    matrix[:VARIABLES, :VARIABLES] = saddle("convex", 0)[:VARIABLES, :VARIABLES]
    right = matrix @ np.arange(len(matrix))
    close(matrix @ pivoted.solve(factor(matrix).data, right), right, 1e-11)
