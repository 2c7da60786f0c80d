"""Problems from Hock and Schittkowski (1981), typed as a user would, with their optimal values."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import Problem, Status, solve
from tests.problems import HS71, HS71_OBJECTIVE, HS71_P, HS71_START, close


def hs100_rows(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def hs100(x):
    a, b, c, d, e, f, g = x
    separate = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return separate + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


PROBLEMS = {
    "HS1": (
        Problem(
            lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, bounds=([None, -1.5], None)
        ),
        [-2, 1],
        0.0,
    ),
    "HS7": (
        Problem(
            lambda x: jnp.log1p(x[0] ** 2) - x[1], eq=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4
        ),
        [2, 2],
        -np.sqrt(3),
    ),
    "HS37": (
        Problem(
            lambda x: -x.prod(),
            ineq=lambda x: x[0] + 2 * x[1] + 2 * x[2],
            ineq_bounds=(0, 72),
            bounds=(0, 42),
        ),
        [10, 10, 10],
        -3456.0,
    ),
    "HS64": (
        Problem(
            lambda x: jnp.array([5.0, 20, 10]) @ x + jnp.sum(jnp.array([5e4, 7.2e4, 1.44e5]) / x),
            ineq=lambda x: jnp.sum(jnp.array([4.0, 32, 120]) / x) - 1,
            bounds=(1e-5, None),
        ),
        [1, 1, 1],
        6299.842428,
    ),
    "HS100": (Problem(hs100, ineq=hs100_rows), [1, 2, 0, 4, 0, 1, 1], 680.6300573),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_published_optimum(name):
    problem, x0, optimum = PROBLEMS[name]
    solution = solve(problem, x0)
    assert solution.status == Status.SUCCESS
    assert solution.second_order
    close(solution.objective, optimum, 1e-7)


def test_hs71_satisfies_the_documented_conditions():
    solution = solve(HS71, HS71_START, HS71_P)
    close(solution.objective, HS71_OBJECTIVE, 1e-8)
    x, (eq, ineq, lower, upper) = np.asarray(solution.x), solution.multipliers
    total = x[:3].sum()
    gradient = np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])
    residual = gradient + 2 * x * eq - x.prod() / x * ineq - lower + upper
    assert abs(residual).max() <= 1e-8 * abs(gradient).max()
    close(solution.residuals.stationarity, abs(residual).max(), 1e-12)
    assert solution.regular
