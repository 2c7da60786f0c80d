"""Models that JAX can differentiate only in forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, solve, solve_batch
from tests.problems import close

GOALS = np.array([1.5, 1.2, 1.7])


def anomaly(eccentricity):
    """The solution of Kepler's equation, iterated until it settles."""

    def step(carry):
        return 1 + eccentricity * jnp.sin(carry[0]), carry[0]

    start = jnp.ones_like(eccentricity), jnp.zeros_like(eccentricity)
    return jax.lax.while_loop(lambda c: jnp.max(jnp.abs(c[0] - c[1])) > 1e-14, step, start)[0]


def exact(goal):
    return (goal - 1) / jnp.sin(goal)


KEPLER = Problem(lambda e, goal: (anomaly(e) - goal) ** 2, bounds=(0, 0.9))


def test_solves_and_has_two_derivatives():
    def answer(goal):
        return solve(KEPLER, 0.3, goal).x

    solution = solve(KEPLER, 0.3, 1.5)
    assert solution.success and solution.second_order
    close(solution.x, exact(1.5))
    both = jax.jit(lambda goal: jax.jvp(jax.grad(answer), (goal,), (1.0,)))(1.5)
    close(both, (jax.grad(exact)(1.5), jax.hessian(exact)(1.5)), 1e-5)


def test_batch_and_its_gradient():
    def total(goals):
        x = solve_batch(KEPLER, 0.3, goals, in_axes=(None, 0)).x
        return x.sum(), x

    slopes, x = jax.grad(total, has_aux=True)(GOALS)
    close(x, exact(GOALS))
    close(slopes, jax.vmap(jax.grad(exact))(GOALS), 1e-5)


@pytest.mark.parametrize("solver", [None, jaxip.Sparse(), jaxip.MatrixFree()])
def test_loop_in_the_rows(solver):
    problem = Problem(lambda e: e @ e, eq=lambda e: anomaly(e)[:2] - GOALS[:2], bounds=(-0.9, 0.9))
    solution = solve(problem, np.full(3, 0.3), linear_solver=solver)
    assert solution.success
    close(solution.x, [*exact(GOALS[:2]), 0])


def test_loop_over_the_parameters_alone():
    problem = Problem(lambda x, e: (x - anomaly(e)) ** 2)
    close(jax.grad(lambda e: solve(problem, 0.0, e).x)(0.4), jax.jacfwd(anomaly)(0.4))


def test_minimize():
    result = jaxip.minimize(lambda e: (anomaly(e[0]) - 1.5) ** 2, [0.3], bounds=[(0, 0.9)])
    assert result.success
    close(result.x, exact(1.5))
