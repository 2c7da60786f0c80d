"""Models in their own units: steep terms, tiny variables and tiny rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import GradientFlow, LeastSquares, Problem, Status, solve, solve_batch
from tests.problems import HS71_START, HS71_X, close

SOFT_LIMIT = Problem(
    lambda v, cost, _: (v[0] - 0.5) ** 2 + cost * v[1],
    ineq=lambda v, *_: v[0] - 1 - v[1],
    bounds=lambda _, most: ([-2, 0], [2, most]),
)


@pytest.mark.parametrize("cost", [1, 1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("most", [np.inf, 10.0])
def test_steep_term_hides_no_gentle_one(cost, most):
    solution = solve(SOFT_LIMIT, [0.0, 0.0], float(cost), most)
    assert solution.success
    close(solution.x[0], 0.5)


def gain(part, frequencies):
    resistance, capacitance = part
    return resistance / jnp.sqrt(1 + (frequencies * resistance * capacitance) ** 2)


FILTER = Problem(lambda x, w, data: jnp.sum((gain(x, w) / data - 1) ** 2), bounds=(0, None))


@pytest.mark.parametrize(
    "part, start, decade",
    [
        ((4700, 3.3e-11), (4000, 2e-11), 5),
        ((1e6, 2.2e-15), (3e6, 1e-15), 7),
        ((0.02, 4.7e-3), (0.05, 1e-3), 2),
    ],
)
def test_tiny_variable_with_a_bound_at_zero(part, start, decade):
    frequencies = np.logspace(decade, decade + 3, 13)
    solution = solve(FILTER, np.array(start), frequencies, gain(part, frequencies))
    assert solution.success and solution.regular
    np.testing.assert_allclose(solution.x, part, rtol=1e-6)


def test_a_tiny_start_that_stands_for_zero_is_no_unit():
    chain = Problem(
        lambda x: -x[3],
        eq=lambda x: jnp.array([x[0] + x[1] - 2, x[2] - x[0] * x[1], x[3] - x[2] * x[0]]),
        bounds=(0, None),
    )
    solution = solve(chain, np.full(4, 1e-30))
    assert solution.success and solution.stats.iterations < 30
    close(solution.x, [4 / 3, 2 / 3, 8 / 9, 32 / 27])


def balance(x, strength, total):
    h, o, a, u = x
    return jnp.stack([h * o - 1e-14, h * a - strength * u, a + u - total, h - a - o])


ACID = Problem(lambda x, *_: 0.0, eq=balance, bounds=(0, None))


@pytest.mark.parametrize("strength, total", [(5e-10, 1e-3), (1.8e-5, 1e-3), (1e-12, 1e-1)])
def test_tiny_rows(strength, total):
    solution = solve(ACID, np.array([1e-7, 1e-7, total / 2, total / 2]), strength, total)
    cubic = [1, strength, -1e-14 - strength * total, -1e-14 * strength]
    assert solution.success
    np.testing.assert_allclose(solution.x[0], np.roots(cubic).real.max(), rtol=1e-6)


ENTROPY = Problem(
    lambda x, v: jnp.sum(x * jnp.log(x)) - v @ x, eq=lambda x, v: x.sum() - 1, bounds=(0, None)
)


@jax.jit
def log_shares(v):
    def logarithms(v):
        solution = solve(ENTROPY, jnp.full(3, 1 / 3), v)
        return jnp.log(solution.x), solution

    return jax.jacfwd(logarithms, has_aux=True)(v)


@pytest.mark.parametrize("depth", [4, 12, 16, 25, 60])
def test_tiny_variable_off_its_bound_has_its_derivative_or_is_not_regular(depth):
    v = np.array([0.0, -1, -depth])
    slopes, solution = log_shares(v)
    assert solution.success
    assert solution.regular or depth > 16
    if solution.regular:
        close(slopes, np.eye(3) - jax.nn.softmax(v)[None, :], 1e-4)


def hs71(x, units):
    x = x / units[3:]
    return x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, 25 - x.prod()


RESTATED = Problem(
    lambda x, units: units[0] * hs71(x, units)[0],
    eq=lambda x, units: units[1] * hs71(x, units)[1],
    ineq=lambda x, units: units[2] * hs71(x, units)[2],
    bounds=lambda units: (units[3:], 5 * units[3:]),
)


@pytest.mark.parametrize("seed", range(20))
def test_any_units_give_the_same_point(seed):
    units = 10.0 ** np.random.default_rng(seed).integers(-9, 10, 7)
    solution = solve(RESTATED, HS71_START * units[3:], units)
    assert solution.success and solution.regular
    close(solution.x / units[3:], HS71_X)
    again = solve(RESTATED, solution, units)
    assert again.success and (again.stats.iterations <= 2 or solution.status == Status.ACCEPTABLE)


def test_scales_of_a_far_start_are_revised():
    problem = Problem(lambda x: jnp.sum(jnp.cosh(x - jnp.array([1e-3, 2]))))
    solution = solve(problem, np.array([60.0, 3]))
    assert solution.status == Status.SUCCESS
    close(solution.x, [1e-3, 2], 1e-8)


def beside_a_wall(x, weight):
    return jnp.stack([x - 3, weight * jnp.minimum(x - 1, 0)])


@pytest.mark.parametrize(
    "problem",
    [LeastSquares(beside_a_wall), Problem(lambda *a: jnp.sum(beside_a_wall(*a) ** 2) / 2)],
    ids=["fit", "problem"],
)
def test_the_curvature_of_a_wall_excuses_no_slope_at_its_foot(problem):
    weights = 10.0 ** np.arange(6, 26, 2)
    for max_iter in (1, 2, 3, 300):
        batch = solve_batch(problem, 0.5, weights, in_axes=(None, 0), max_iter=max_iter)
        close(batch.x[batch.success], 3)
    assert batch.success.all()


def test_balances_in_small_units_do_not_give_way_to_rows_in_large_ones():
    """Size the pipes of a water network, with flows in m³/s and heads in metres."""
    tails, heads = np.array([[0, 1, 2, 0, 4, 5, 1, 2, 6, 3], [1, 2, 3, 4, 5, 3, 5, 6, 7, 7]])
    rng = np.random.default_rng(0)
    lengths, demands = rng.uniform(300, 1200, 10), rng.uniform(0.005, 0.04, (32, 7))

    def rows(x, demand):
        flow, level, diameter = x[0], jnp.append(80.0, x[1]), x[2]
        inflow = jnp.zeros(8).at[heads].add(flow).at[tails].add(-flow)
        loss = 1.3e-3 * lengths * flow * (flow**2 + 1e-10) ** 0.426 / diameter**4.87
        return inflow[1:] - demand, level[tails] - level[heads] - loss

    bounds = (-np.inf, 30.0, 0.05), (np.inf, 80.0, 0.8)
    problem = Problem(lambda x, _: 1100 * lengths @ x[2] ** 1.5, eq=rows, bounds=bounds)
    start = np.full(10, 0.02), np.full(7, 60.0), np.full(10, 0.3)
    batch = solve_batch(problem, start, demands, in_axes=(None, 0), method=GradientFlow())
    assert batch.success.mean() > 0.9 and np.median(batch.stats.iterations) < 150


def test_a_stock_that_starts_empty_takes_the_unit_of_its_balance():
    """Save from a wage in dollars for years without one."""
    wages = np.where(np.arange(50) < 35, 6e4, 0.0)
    problem = Problem(
        lambda x: -jnp.sum(jnp.log(x["spent"])),
        eq=lambda x: jnp.diff(x["saved"], prepend=0.0) - wages + x["spent"],
        bounds=(0, None),
    )
    solution = solve(problem, {"spent": np.full(50, 2e4), "saved": np.zeros(50)})
    assert solution.status == Status.SUCCESS and solution.stats.iterations <= 20
    np.testing.assert_allclose(solution.x["spent"], wages.mean(), rtol=1e-7)


def test_a_unit_from_the_rows_pushes_no_start_into_an_overflow():
    problem = Problem(
        lambda x: x[0] ** 2 * jnp.exp(x[0]) + (x[1] / 1e6 - 1) ** 2,
        eq=lambda x: x[0] + x[1] - 1e6,
        bounds=(0, None),
    )
    solution = solve(problem, np.zeros(2))
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 1e6], atol=1e-2)
