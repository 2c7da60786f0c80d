"""The sparse factorisation, and solves through it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxip
from jaxip import Problem, Status, solve
from jaxip.linalg.sparse.ldl import Schedule
from jaxip.linalg.sparse.ordering import by_subtrees, eliminate
from tests.problems import close

VARIABLES, ROWS = 40, 15


@pytest.mark.parametrize("shift, block", [(9.0, 99), (0.3, 99), (-1.0, 99), (0.3, 4)])
def test_inertia_and_solution_match_numpy(shift, block):
    rng = np.random.default_rng(0)
    size = VARIABLES + ROWS
    matrix = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.06), 1)
    matrix[VARIABLES:] = 0
    matrix += matrix.T + np.diag(np.repeat([shift, -0.1], [VARIABLES, ROWS]))
    elimination = eliminate(sparse.csr_array(matrix != 0), np.inf)
    schedule = Schedule(by_subtrees(elimination, block), VARIABLES, 10)
    rows, columns = np.nonzero(np.tril(matrix))
    values = np.zeros(schedule.spare)
    values[schedule.place(rows, columns)] = matrix[rows, columns]
    inertia, factors = jax.jit(schedule.factor)(values, 1e-12)
    assert inertia.negative == np.sum(np.linalg.eigvalsh(matrix) < 0) - ROWS
    right = rng.normal(size=size)
    close(matrix @ jax.jit(schedule.solve)(factors, right), right, 1e-8)


def eliminate_chain(size):
    return eliminate(
        sparse.diags_array([1, 1], offsets=[-1, 1], shape=(size, size), dtype=bool), np.inf
    )


def test_a_chain_gets_a_shallow_order_with_little_fill():
    found = eliminate_chain(20_000)
    assert found.levels.max() < 40
    assert len(found.rows) < 2 * 20_000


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
        # On a CPU, the smaller would run from a tape, whose program has no such operations at all.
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
