"""Kinds of problem that trip solvers, each with its right answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from tests.problems import (
    BOWL,
    HS71,
    HS71_P,
    HS71_START,
    HS71_X,
    INF,
    INFEASIBLE,
    SADDLE,
    SUM,
    SYMMETRIC,
    calls_python,
    close,
    plane,
    polynomial,
    solve_plane,
)


def test_fixed_variable_gets_the_multiplier_that_closes_stationarity():
    ellipse = (-INF, polynomial(xx=1, xy=1, yy=1), 7)
    solution = solve_plane(plane(polynomial(x=-1), [ellipse], y=(2, 2)))
    assert solution.status == Status.SUCCESS
    close(solution.x, [1, 2])
    close(solution.multipliers.ineq[0], 0.25)
    close(solution.multipliers.lower, [0, 1.25])
    close(solution.multipliers.upper, [0, 0])


def test_everything_fixed():
    solution = solve_plane(plane(polynomial(x=-1), x=(3, 3), y=(0, 0)))
    assert solution.status == Status.SUCCESS
    assert solution.x[0] == 3
    close(solution.multipliers.upper[0], 1)


@pytest.mark.parametrize("start", [12, 1, -7])
def test_multiplier_signs_from_outside_on_and_inside_a_bound(start):
    data = plane(BOWL + polynomial(x=-6, y=2), x=(-INF, 1), y=(0, INF))
    solution = solve_plane(data, (start, -start))
    close(solution.x, [1, 0])
    close(solution.multipliers.upper, [4, 0])
    close(solution.multipliers.lower, [0, 2])


@pytest.mark.parametrize(
    "limits, multiplier", [((-1, 1), 4), ((5, 9), -4), ((1, 1), 4), ((-INF, INF), 0)]
)
def test_row_multiplier_is_positive_at_the_upper_limit(limits, multiplier):
    solution = solve_plane(
        plane(BOWL + polynomial(x=-6), [(limits[0], polynomial(x=1), limits[1])])
    )
    close(solution.x[0], np.clip(3, *limits))
    close(solution.multipliers.ineq[0], multiplier)


@calls_python
def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return x**1.5 + x

    solution = solve(Problem(objective, bounds=(0, None)), -2.0)
    assert solution.status == Status.SUCCESS
    close(solution.x, 0)
    assert min(seen) >= 0


def test_nan_at_a_trial_point():
    close(solve(Problem(lambda x: x - 2 * jnp.log(x)), 10.0).x, 2)


WHERE_TRAP = Problem(lambda x, centre: jnp.where(x < 4, (x - centre) ** 2, 24 * jnp.sqrt(x) - 39))


def test_nan_gradient_at_the_start_names_the_where_trap():
    solution = solve(WHERE_TRAP, -1.0, 1.0)
    assert solution.status == Status.NON_FINITE
    assert "objective's gradient" in solution.message
    assert "`where` trap" in solution.message


def test_nan_gradient_later_ends_at_the_best_finite_point():
    solution = solve(WHERE_TRAP, 3.0, -1.0)
    assert not solution.success
    assert 0 <= solution.x < 0.01


def test_dependent_rows():
    solution = solve_plane(plane(BOWL, [(4, SUM, 4)] * 2))
    assert solution.status == Status.SUCCESS
    close(solution.x, [2, 2])
    close(solution.multipliers.ineq.sum(), -4)


@pytest.mark.parametrize(
    "rows",
    [
        {"eq": lambda x: 0 * x, "ineq": lambda x: x, "ineq_bounds": (None, INF)},
        {"eq": lambda x: jnp.zeros(0), "ineq": lambda x: []},
    ],
)
def test_zero_empty_and_unlimited_rows(rows):
    solution = solve(Problem(lambda x: (x - 2) ** 2, **rows), 0.0)
    assert solution.status == Status.SUCCESS
    close(solution.x, 2)


def test_traced_crossed_bounds():
    solution = solve_plane(plane(BOWL, y=(4, 3.5)))
    assert solution.status == Status.INVALID_PROBLEM
    assert "x[1]" in solution.message


def test_infeasible_ends_at_the_least_violation():
    solution = solve_plane(INFEASIBLE)
    assert solution.status == Status.INFEASIBLE
    close(solution.x, [5, 0], 1e-5)
    close(solution.residuals.feasibility, 3, 1e-5)
    assert "ineq[0]" in solution.message


def test_start_where_all_gradients_vanish():
    solution = solve_plane(plane(BOWL, [(-1, polynomial(yy=-1 / 9), -1)]))
    assert solution.status == Status.SUCCESS
    close(abs(solution.x), [0, 3])
    close(solution.multipliers.ineq[0], 9)


@pytest.mark.parametrize(
    "data",
    [
        plane(polynomial(x=3), y=(0, 0)),
        plane(polynomial(x=3), [(1, SUM, 1)]),
        plane(-BOWL, x=(0, INF)),
        plane(polynomial(y=-1), [(-INF, polynomial(x=-1, y=1), 0)], x=(0, INF)),
    ],
)
def test_unbounded(data):
    assert solve_plane(data).status == Status.UNBOUNDED


def test_an_infeasible_problem_is_not_called_unbounded():
    data = plane(polynomial(x=3), [(-INF, polynomial(yy=1), -1)])
    assert solve_plane(data, (0, 1)).status == Status.INFEASIBLE


def test_symmetric_start_reaches_a_corner():
    solution = solve_plane(SYMMETRIC, (1, 1))
    close(solution.objective, -36)
    assert solution.second_order
    assert solution.stats.negative_curvature_steps > 0


def test_saddle_at_the_start():
    solution = solve_plane(SADDLE)
    close(abs(solution.x), [0, 1])
    close(solution.objective, -0.5)
    assert solution.second_order


@pytest.mark.parametrize(
    "data, start, saddle", [(SADDLE, (0, 0), (0, 0)), (SYMMETRIC, (1, 1), (3, 3))]
)
def test_without_negative_curvature_a_saddle_is_reported(data, start, saddle):
    solution = solve_plane(data, start, method=jaxip.GradientFlow(negative_curvature=False))
    close(solution.x, saddle, 1e-4)
    assert solution.success
    assert not solution.second_order
    assert "saddle" in solution.message


def test_flat_objective():
    problem = Problem(
        lambda v: -0.03 * jnp.sqrt(v[0]) - 0.04 * jnp.sqrt(v[1]),
        eq=lambda v: v.sum() - 1e4,
        bounds=(0, None),
    )
    solution = solve(problem, [5000, 5000])
    close(solution.x, [3600, 6400])
    close(solution.objective, -5)


RESCALED_HS71 = Problem(
    objective=lambda x, units: units[0] * HS71.objective(x / units[3:], HS71_P),
    eq=lambda x, units: units[1] * HS71.eq(x / units[3:], HS71_P),
    ineq=lambda x, units: units[2] * HS71.ineq(x / units[3:], HS71_P),
    bounds=lambda units: (units[3:], 5 * units[3:]),
)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("position", range(7))
def test_other_units(position, factor):
    units = np.ones(7)
    units[position] = factor
    solution = solve(RESCALED_HS71, HS71_START * units[3:], units)
    assert solution.success
    close(solution.x / units[3:], HS71_X)


def test_max_iter_returns_the_best_point_so_far():
    solution = solve(HS71, HS71_START, HS71_P, max_iter=3)
    assert solution.status == Status.MAX_ITERATIONS
    assert solution.stats.iterations == 3
    close(solution.objective, HS71.objective(solution.x, HS71_P), 1e-12)
    assert solution.residuals.feasibility < 1


def test_an_unreachable_tolerance_is_no_success():
    solution = solve(HS71, HS71_START, HS71_P, tol=1e-200)
    assert not solution.success
    close(solution.x, HS71_X)


def test_a_loop_of_eager_solves_traces_once():
    traces = []
    problem = Problem(lambda x, p: traces.append(None) or (x - p) ** 2)
    close([solve(problem, 0.0, p).x for p in range(100)], np.arange(100))
    assert len(traces) == 1


def test_a_feasible_set_of_one_point_has_no_multipliers_but_is_solved():
    solution = solve_plane(plane(SUM, [(1, BOWL, 1)], y=(1, INF)), (0.5, 2))
    assert solution.success
    close(solution.x, [0, 1], 1e-3)


def test_huge_multipliers_that_cancel_prove_nothing():
    data = plane(BOWL, [(0, SUM, 0)] * 2)
    solution = solve_plane(data)
    huge = solution.multipliers._replace(ineq=jnp.array([1e30, -1e30]))
    assert not solve_plane(
        data, dataclasses.replace(solution, multipliers=huge), max_iter=0
    ).success
    assert solve_plane(data, solution, max_iter=0).success
