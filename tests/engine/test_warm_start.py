"""An earlier solution as the start."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, Status, solve, solve_batch
from tests.problems import (
    BOWL,
    HS71,
    HS71_P,
    HS71_START,
    INF,
    INFEASIBLE,
    SUM,
    close,
    hs71_sweep,
    plane,
    polynomial,
    solve_plane,
)


@pytest.mark.parametrize("limits", [{"x": (0, INF), "y": (0, INF)}, {}, {"rows": [(3, SUM, 9)]}])
def test_restart_at_the_solution(limits):
    data = plane(BOWL + polynomial(x=2, y=-4), **limits)
    again = solve_plane(data, solve_plane(data))
    assert again.status == Status.SUCCESS
    assert again.stats.iterations <= 1


def test_a_small_change_takes_under_half_the_iterations():
    many_p = hs71_sweep(64)
    earlier = solve_batch(HS71, HS71_START, many_p, in_axes=(None, 0))
    cold = solve_batch(HS71, HS71_START, 1.01 * many_p, in_axes=(None, 0))
    warm = solve_batch(HS71, earlier, 1.01 * many_p)
    close(warm.x, cold.x)
    assert 2 * warm.stats.iterations.mean() <= cold.stats.iterations.mean()


def test_the_active_set_may_change():
    rng, solution = np.random.default_rng(0), solve_plane(plane(BOWL))
    for _ in range(30):
        x, y, limit, edge = rng.normal(size=4) * 3
        data = plane(BOWL + polynomial(x=x, y=y), [(limit, SUM, limit + 2)], x=(edge, edge + 3))
        solution = solve_plane(data, solution)
        assert solution.status == Status.SUCCESS
        close(solution.x, solve_plane(data).x, 1e-5)


@pytest.mark.parametrize(
    "data, options",
    [
        (INFEASIBLE, {}),
        (plane(BOWL * np.nan), {}),
        (plane(BOWL, x=(2, 1)), {}),
        (plane(SUM), {}),
        (INFEASIBLE, {"max_iter": 3}),
    ],
)
def test_a_failed_solution_is_a_usable_start(data, options):
    failed = solve_plane(data, **options)
    assert not failed.success
    solution = solve_plane(plane(BOWL, [(4, SUM, INF)]), failed)
    assert solution.status == Status.SUCCESS
    close(solution.x, [2, 2])


def test_a_solution_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="`x0` solves a problem with 0 equalities"):
        solve(HS71, solve_plane(plane(BOWL)), HS71_P)


def test_a_bound_that_has_moved_past_the_start_may_be_a_pole():
    problem = Problem(lambda x, least: x - jnp.log(x - least), bounds=lambda least: (least, None))
    solution = solve(problem, solve(problem, 3.0, 0.0), 2.0)
    assert solution.success
    close(solution.x, 3)
