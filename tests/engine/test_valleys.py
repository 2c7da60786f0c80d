"""Solves that take so long that they extrapolate."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import LBFGS, Curvilinear, GradientFlow, Problem, solve, solve_batch
from jaxip.methods.parts.extrapolation import FIRST_LEG
from tests.problems import close

END = 3000.0


def washboard(x):
    """Each ripple stops Newton's step, but only those near `END` hold a minimum."""
    return jnp.sum(jnp.sqrt(100 + (x - END) ** 2) + 0.9 * jnp.cos(x))


@pytest.mark.parametrize(("method", "size"), [(GradientFlow, 5), (Curvilinear, 2)])
def test_a_long_slope_with_ripples_is_crossed(method, size):
    starts = np.random.default_rng(0).uniform(1, 9, (16, size))
    found = solve_batch(Problem(washboard), starts, method=method())
    assert found.success.all() and np.abs(found.x - END).max() < 30


def test_extrapolation_stays_inside_the_bounds():
    def guarded(x):
        return washboard(x) + 0 * jnp.sum(jnp.sqrt(2000 - x))

    problem, start = Problem(guarded, bounds=(0, 2000)), np.linspace(1, 9, 8)
    solution = solve(problem, start, method=GradientFlow(), max_iter=500, history=True)
    assert solution.success and solution.stats.iterations > FIRST_LEG
    assert np.isfinite(solution.history.objective[: solution.stats.iterations]).all()
    close(solution.x, 2000)


def test_a_quasi_newton_solve_is_not_interrupted():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(40, 40)))[0] * np.logspace(0, 1.9, 40)
    problem = Problem(lambda x: jnp.sum(((x - 1) @ axes) ** 2), bounds=(-3, 3))
    found = solve_batch(problem, rng.normal(size=(8, 40)), hessian=LBFGS(), method=GradientFlow())
    assert found.success.all()
