"""Implicit derivatives, against values worked by hand and against finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxip import Dense, Problem, Status, solve, solve_batch
from tests.problems import (
    BOWL,
    HS71,
    HS71_P,
    HS71_START,
    INF,
    PLANE,
    SUM,
    close,
    hs71_sweep,
    plane,
    polynomial,
)


@jax.jit
def push(data, tangent, start):
    return jax.jvp(lambda data: solve(PLANE, start, data), (data,), (tangent,))


def derivative(data, **changes):
    """The solution, and its derivative along `changes` to the fields of `data`."""
    zero = jax.tree.map(np.zeros_like, data)
    return push(
        data, zero._replace(**{k: np.array(v, float) for k, v in changes.items()}), np.zeros(2)
    )


@pytest.mark.parametrize("p, slope, multiplier_slope", [(2, 1, 0), (7, 0, 2)])
def test_inactive_and_active_row(p, slope, multiplier_slope):
    data = plane(BOWL + polynomial(x=-2 * p), [(-INF, polynomial(x=1), 5)])
    solution, moved = derivative(data, objective=polynomial(x=-2))
    assert solution.regular
    close(moved.x[0], slope, 1e-9)
    close(moved.multipliers.ineq[0], multiplier_slope, 1e-9)


@pytest.mark.parametrize("lower", [-INF, 1])
def test_bound_as_a_parameter(lower):
    _, moved = derivative(plane(BOWL + polynomial(x=-6), x=(lower, 1)), bounds=[[1, 0], [1, 0]])
    close(moved.x, [1, 0])
    close(moved.objective, -4)
    close(moved.multipliers.upper, [-2, 0])
    close(moved.multipliers.lower, [0, 0])


def test_weakly_active():
    data = plane(BOWL / 2, [(2, SUM, 2)], x=(1, INF))
    solution, moved = derivative(data, row_limits=[[1, 0], [1, 0]])
    assert solution.success
    assert not solution.regular
    assert 0 <= moved.x[0] <= 0.5
    close(moved.x.sum(), 1)


@pytest.mark.parametrize("upper", [4, INF])
def test_dependent_rows(upper):
    solution, moved = derivative(plane(BOWL, [(4, SUM, upper)] * 2), row_limits=np.ones((2, 2)))
    assert not solution.regular
    close(moved.x, [0.5, 0.5])
    close(moved.multipliers.ineq.sum(), -1)


def test_a_row_that_is_parallel_to_an_active_bound_is_not_regular():
    data = plane(BOWL, [(1, BOWL, INF)], x=(1, INF))
    solution, moved = push(data, jax.tree.map(np.ones_like, data), np.array([1.0, 1e-12]))
    assert solution.success
    assert not solution.regular
    assert abs(moved.x).max() < 10


def test_a_flat_direction_is_not_regular():
    solution, moved = derivative(plane(polynomial(xx=1, x=-2)), objective=polynomial(x=-2))
    assert solution.second_order
    assert not solution.regular
    close(moved.x, [1, 0], 1e-5)


def test_closed_over_value_and_the_start():
    def optimum(p, x0):
        return solve(Problem(lambda x, power, word: (p * x - 4) ** power), x0, 2, "static").x

    close(jax.grad(optimum, (0, 1))(2.0, 0.0), (-1, 0))


def test_forward_mode_to_second_order():
    problem = Problem(lambda x, theta: (x - 3) ** 2 / 2 + theta * x**2 / 2)

    def with_slope(theta):
        return jax.jvp(lambda theta: solve(problem, 0.0, theta).x, (theta,), (1.0,))

    (x, slope), (_, bend) = jax.jvp(with_slope, (1.0,), (1.0,))
    close([x, slope, bend], [1.5, -0.75, 0.75])


def test_check_grads_at_order_two_with_an_active_nonlinear_inequality():
    @jax.jit
    def answer(p):
        solution = solve(HS71, HS71_START, p, tol=1e-12, linear_solver=Dense(pivoting=False))
        return solution.x, solution.objective, solution.multipliers

    assert answer(HS71_P)[2].ineq > 0.1
    check_grads(answer, (HS71_P,), order=2, modes=("fwd", "rev"), eps=1e-4)


@pytest.mark.parametrize("batching", ["solve_batch", "vmap"])
def test_a_failed_instance_has_derivative_zero(batching):
    problem = Problem(
        lambda x, p, w: (x - w) ** 2 + jnp.sqrt(p + 5), ineq=lambda x, p, w: [w * p - x, x - 3]
    )

    def total(many_p, w):
        if batching == "vmap":
            batch = jax.vmap(lambda p: solve(problem, 0.0, p, w))(many_p)
        else:
            batch = solve_batch(problem, 0.0, many_p, w, in_axes=(None, 0, None))
        return batch.x.sum(), batch.success

    many_p = jnp.array([-1, 1.25, 2, -9, jnp.nan])
    (by_p, by_w), success = jax.jit(jax.grad(total, (0, 1), has_aux=True))(many_p, 2.0)
    assert success.tolist() == [True, True, False, False, False]
    close(by_p, [0, 2, 0, 0, 0])
    close(by_w, 1 + 1.25)


def test_a_batch_of_several_chunks_in_both_modes():
    many_p = hs71_sweep(300)

    def objectives(many_p):
        batch = solve_batch(HS71, HS71_START, many_p, in_axes=(None, 0), tol=1e-12)
        return batch.objective, jnp.stack([batch.multipliers.ineq, -batch.multipliers.eq], 1)

    @jax.jit
    def both(many_p):
        _, push, prices = jax.linearize(objectives, many_p, has_aux=True)
        return push(many_p), jax.linear_transpose(push, many_p)(jnp.ones(300))[0], prices

    forward, reverse, prices = both(many_p)
    close(reverse, prices)
    close(forward, (prices * many_p).sum(1))


def test_memory_does_not_grow_with_max_iter():
    def lowered(max_iter):
        loss = jax.grad(lambda p: solve(HS71, HS71_START, p, max_iter=max_iter).x.sum())
        return jax.jit(loss).lower(HS71_P).as_text()

    assert lowered(987654).replace("987654", "123") == lowered(123)


def test_reverse_only_model():
    @jax.custom_vjp
    def exponential(x):
        return jnp.exp(x)

    exponential.defvjp(lambda x: (exponential(x),) * 2, lambda value, g: (value * g,))
    problem = Problem(lambda x, p: exponential(x) - p * x, ineq=lambda x, p: exponential(x) - 9)
    close(jax.value_and_grad(lambda p: solve(problem, 0.0, p).x)(2.0), (np.log(2), 0.5))


def test_smoothing_gives_the_central_path_and_its_derivatives():
    problem = Problem(lambda x, p: 1e3 * (x - p) ** 2, ineq=lambda x, p: x, bounds=(-9, None))

    def exact(p, barrier):
        def slope(x):
            return 2e3 * (x - p) - barrier / x - barrier / (x + 9)

        x = -1e-5
        for _ in range(30):
            x -= slope(x) / jax.grad(slope)(x)
        return x

    def smoothed(p, barrier):
        return solve(problem, -1.0, p, smoothing=barrier).x

    found = jax.jit(jax.value_and_grad(smoothed, (0, 1)))
    for point in ((1.0, 100.0), (0.1, 0.5)):
        chex.assert_trees_all_close(
            found(*point), jax.value_and_grad(exact, (0, 1))(*point), rtol=1e-5
        )
    close(found(1.0, 0.0)[1][0], 0)


def test_through_a_scan_with_a_solution_as_the_carry():
    problem = Problem(lambda x, p: (x - p) ** 2, bounds=(0, 1))
    targets = jnp.array([0.5, 0.9, 3, 1.2, 0.4, -2, 0.1])

    def track(targets):
        def step(earlier, p):
            solution = solve(problem, earlier, p)
            return solution, solution

        path = jax.lax.scan(step, solve(problem, 0.5, 0.5), targets)[1]
        return path.x.sum(), path

    slopes, path = jax.jit(jax.grad(track, has_aux=True))(targets)
    assert (path.status == Status.SUCCESS).all()
    close(path.x, targets.clip(0, 1))
    close(slopes, [1, 1, 0, 0, 1, 0, 1])
