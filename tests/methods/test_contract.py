"""Every method, Hessian and linear solver keeps the same promises."""

import functools
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import (
    BFGS,
    LBFGS,
    SR1,
    Curvilinear,
    Dense,
    ExactPenalty,
    FiniteDifference,
    GradientFlow,
    Hybrid,
    MatrixFree,
    PenaltyBarrier,
    Sparse,
    Status,
    TrustRegion,
    solve,
    solve_batch,
)
from tests.problems import (
    BOWL,
    INF,
    INFEASIBLE,
    PLANE,
    SADDLE,
    SUM,
    SYMMETRIC,
    close,
    plane,
    polynomial,
)

METHODS = [GradientFlow(), Curvilinear(), PenaltyBarrier(), ExactPenalty(), Hybrid(), TrustRegion()]
HESSIANS = [None, BFGS(), SR1(), LBFGS(memory=5), FiniteDifference()]
SOLVERS = [Dense(), Dense(pivoting=False), Sparse(), MatrixFree()]


def refused(method, hessian, solver):
    hessian = hessian or method.default_hessian
    if isinstance(solver, Sparse) and isinstance(hessian, BFGS | SR1):
        return True
    return isinstance(method, PenaltyBarrier) and isinstance(hessian, FiniteDifference)


def covering(combinations):
    """A few combinations in which every two parts meet. Each costs a compilation."""

    def pairs(parts):
        return {(a, b) for a in enumerate(parts) for b in enumerate(parts) if a[0] < b[0]}

    unmet = set().union(*map(pairs, combinations))
    while unmet:
        best = max(combinations, key=lambda parts: len(pairs(parts) & unmet))
        unmet -= pairs(best)
        yield best


EVERY = list(itertools.product(METHODS, HESSIANS, SOLVERS))
SUPPORTED = [parts for parts in EVERY if not refused(*parts)]
COMBINATIONS = SUPPORTED if os.environ.get("JAXIP_TEST_ALL") else list(covering(SUPPORTED))

# The point of the unit disc nearest to (2, 1), and that of xy = 2, x ≤ 1 nearest to the origin.
DISC = plane(BOWL + polynomial(x=-4, y=-2), [(-INF, BOWL, 1)], x=(0, 9))
HYPERBOLA = plane(BOWL, [(2, polynomial(xy=1), 2), (-INF, SUM, 9)], x=(0, 1), y=(0, INF))


def name(parts):
    return "-".join(repr(part).replace("()", "") for part in parts)


@pytest.mark.parametrize("parts", COMBINATIONS, ids=name)
def test_contract(parts):
    options = dict(zip(("method", "hessian", "linear_solver"), parts, strict=True))
    method, hessian = parts[0], parts[1] or parts[0].default_hessian

    @jax.jit
    def run(data, start):
        """The solution, and its derivative with respect to the first row's limits."""
        along = jax.tree.map(jnp.zeros_like, data)._replace(row_limits=jnp.array([[1.0, 0]] * 2))
        return jax.jvp(lambda data: solve(PLANE, start, data, **options), (data,), (along,))

    solution, moved = run(DISC, np.array([0.1, 0.1]))
    assert solution.status == Status.SUCCESS
    close(solution.x, np.array([2, 1]) / np.sqrt(5))
    close(solution.multipliers.ineq[0], np.sqrt(5) - 1)
    close(moved.x, solution.x / 2)
    assert solution.regular
    assert solution.second_order == (not hessian.learns)

    solution, moved = run(HYPERBOLA, np.array([0.5, 7.0]))
    assert solution.status == Status.SUCCESS
    close(solution.x, [1, 2])
    close(solution.multipliers.upper, [6, 0])
    close(moved.x, [0, 1])

    solution, _ = run(plane(BOWL, [(4, SUM, 4)] * 2), np.zeros(2))
    close(solution.x, [2, 2])
    assert solution.success
    assert not solution.regular

    solution, moved = run(INFEASIBLE, np.zeros(2))
    assert solution.status == Status.INFEASIBLE
    close(moved.x, 0)
    assert run(plane(BOWL * np.nan), np.zeros(2))[0].status == Status.NON_FINITE

    escapes = isinstance(method, GradientFlow | Curvilinear | PenaltyBarrier) and not hessian.learns
    for data, start, lowest in ((SADDLE, (0.0, 0.0), -0.5), (SYMMETRIC, (1.0, 1.0), -36)):
        solution, _ = run(data, np.array(start))
        assert solution.success
        assert solution.second_order or not escapes
        if solution.second_order:
            close(solution.objective, lowest)


@pytest.mark.parametrize(
    "method, hessian, solver",
    [
        (Curvilinear(), None, Sparse()),
        (PenaltyBarrier(), LBFGS(memory=5), Dense(pivoting=False)),
        (ExactPenalty(), None, Dense()),
        (Hybrid(), SR1(), Dense()),
        (TrustRegion(), FiniteDifference(), MatrixFree()),
    ],
    ids=repr,
)
def test_batches_and_warm_starts(method, hessian, solver):
    options = {"method": method, "hessian": hessian, "linear_solver": solver}
    data = jax.tree.map(lambda *leaves: np.stack(leaves), DISC, HYPERBOLA, INFEASIBLE)
    earlier = solve_batch(PLANE, np.full(2, 0.5), data, in_axes=(None, 0), **options)
    statuses = [Status.SUCCESS, Status.SUCCESS, Status.INFEASIBLE]
    assert earlier.status.tolist() == statuses
    again = jax.jit(jax.vmap(functools.partial(solve, PLANE, **options)))(earlier, data)
    assert again.status.tolist() == statuses
    assert (again.stats.iterations[:2] <= 1).all()
    close(again.x[:2], [np.array([2, 1]) / np.sqrt(5), [1, 2]])


@pytest.mark.parametrize("parts", [parts for parts in EVERY if refused(*parts)], ids=name)
def test_a_combination_that_cannot_work_names_one_that_does(parts):
    method, hessian, solver = parts
    with pytest.raises(ValueError, match=r"Use `hessian=LBFGS\(\)`"):
        solve(PLANE, np.zeros(2), DISC, method=method, hessian=hessian, linear_solver=solver)
