"""The sparse factorisation, and solves through it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxip
from jaxip import Problem, Status, solve
from jaxip.linalg.sparse import supernodes
from jaxip.linalg.sparse.ldl import Schedule
from jaxip.linalg.sparse.ordering import by_subtrees, eliminate
from jaxip.linalg.sparse.tiled import SIDE, Tiled
from tests.problems import close

VARIABLES, ROWS = 40, 15


def in_tiles(elimination, variables):
    return Tiled(elimination, variables, supernodes.groups(elimination, SIDE))


def factored(matrix, variables, tiles, block=99, least=1e-12):
    elimination = by_subtrees(eliminate(sparse.csr_array(matrix != 0), np.inf), block)
    tiled = in_tiles(elimination, variables) if tiles else None
    schedule = Schedule(elimination, variables, 10, tiled)
    rows, columns = np.nonzero(np.tril(matrix))
    values = np.zeros(schedule.storage.size)
    values[schedule.place(rows, columns)] = matrix[rows, columns]
    return schedule, *jax.jit(schedule.factor)(values, least)


def saddle(seed, density, shift, softness):
    rng, size = np.random.default_rng(seed), VARIABLES + ROWS
    matrix = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < density), 1)
    matrix[VARIABLES:] = 0
    return matrix + matrix.T + np.diag(np.repeat([shift, -softness], [VARIABLES, ROWS]))


@pytest.mark.parametrize("tiles", [False, True])
@pytest.mark.parametrize(
    "density, shift, block",
    [(0.06, 9.0, 99), (0.06, 0.3, 99), (0.06, 0.3, 4), (0.5, 0.3, 99), (0.0, 0.3, 99)],
)
def test_inertia_and_solution_match_numpy(density, shift, block, tiles):
    matrix = saddle(0, density, shift, softness=0.1)
    schedule, inertia, factors = factored(matrix, VARIABLES, tiles, block)
    assert inertia.negative == np.sum(np.linalg.eigvalsh(matrix) < 0) - ROWS
    right = np.random.default_rng(1).normal(size=len(matrix))
    close(matrix @ jax.jit(schedule.solve)(factors, right), right, 1e-8)


def test_tiles_replace_the_same_small_pivots():
    matrix = saddle(2, 0.06, 9.0, softness=0.0)
    plain, tiled = (factored(matrix, VARIABLES, tiles, least=1e-3)[2] for tiles in (False, True))
    assert np.any(plain.pivots == -1e-3)
    chex.assert_trees_all_close(plain, tiled, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_merging_groups_causes_no_further_fill(seed):
    rng = np.random.default_rng(seed)
    half = rng.random((60, 60)) < rng.uniform(0.002, 0.08)
    elimination = by_subtrees(eliminate(sparse.csr_array(half | half.T), np.inf), 1 + seed)
    groups = supernodes.groups(elimination, SIDE)
    rows, columns, levels, _ = supernodes.merged(elimination, groups)
    assert np.bincount(groups).max() <= SIDE
    assert np.all(levels[rows] > levels[columns])
    below = np.eye(len(levels), dtype=bool)
    below[rows, columns] = True
    assert np.array_equal(below @ below.T, below | below.T)


def eliminate_chain(size):
    return eliminate(
        sparse.diags_array([1, 1], offsets=[-1, 1], shape=(size, size), dtype=bool), np.inf
    )


def test_a_chain_gets_a_shallow_order_with_little_fill():
    found = eliminate_chain(20_000)
    assert found.levels.max() < 40
    assert len(found.rows) < 2 * 20_000


def test_a_grid_is_factored_in_tiles_and_a_chain_is_not():
    line = sparse.diags_array([1, 1, 1], offsets=[-1, 0, 1], shape=(60, 60), dtype=bool)
    assert Tiled.if_faster(eliminate(sparse.kron(line, line, "csr"), np.inf), 60**2)
    assert not Tiled.if_faster(eliminate_chain(60**2), 60**2)


def test_subtrees_narrow_the_levels_of_a_large_tree_alone():
    whole = eliminate_chain(20_000)
    rows, columns, levels, _ = by_subtrees(whole, 500)
    assert np.all(levels[rows] > levels[columns])
    assert np.bincount(levels).max() <= 500 < np.bincount(whole.levels).max()
    assert np.array_equal(by_subtrees(whole, 20_000).levels, whole.levels)


def chain_objective(x, p):
    return jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum((x**2 - 1) ** 2) - p * x[0]


CHAIN = Problem(
    chain_objective,
    eq=lambda x, p: x[3::7] - 0.9 * x[4::7] ** 3,
    ineq=lambda x, p: jnp.mean(x**2) - 0.8,
    bounds=(0, 2),
)


def test_sparse_and_dense_give_the_same_answer_and_derivative():
    def answer(solver):
        def point(p):
            solution = solve(CHAIN, jnp.ones(70), p, linear_solver=solver)
            return solution.x, solution.regular & solution.second_order

        return jax.jit(lambda p: jax.jvp(point, (p,), (1.0,), has_aux=True))(0.5)

    *sparse_way, regular = answer(jaxip.Sparse())
    assert regular
    close(sparse_way, answer(jaxip.Dense())[:2])


@pytest.mark.parametrize("hessian", [None, jaxip.LBFGS()], ids=repr)
def test_a_large_problem_forms_no_square_matrix_and_no_longer_program(hessian):
    def lowered(size):
        slope = jax.grad(lambda p: solve(CHAIN, jnp.ones(size), p, hessian=hessian).x[0])
        return jax.export.export(jax.jit(slope), platforms=["cuda"])(0.5).mlir_module()

    small, large = lowered(700), lowered(7000)
    assert "7000x7000" not in large
    assert len(large.splitlines()) <= 1.05 * len(small.splitlines())


def test_an_index_among_the_arguments_is_never_assumed():
    problem = Problem(lambda x, pairs: jnp.sum((x - x[pairs] - 1) ** 2) + jnp.sum(x**2))
    for pairs in ([1, 2, 3, 3], [3, 0, 0, 1]):
        solution = solve(problem, np.zeros(4), np.array(pairs), linear_solver=jaxip.Sparse())
        assert solution.status == Status.SUCCESS
        assert solution.stats.iterations == 1


def test_too_dense_a_problem_names_another_solver():
    problem = Problem(lambda x: jnp.sum(x**2) ** 2)
    with pytest.raises(ValueError, match="MatrixFree"):
        solve(problem, np.ones(30_000))
