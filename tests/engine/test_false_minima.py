"""Points that look like minima and are none, in sweeps over units and offsets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import GradientFlow, LeastSquares, Problem, Status, solve, solve_batch
from tests.problems import close

FLOW, INSTANCES = GradientFlow(), 64


def in_units(objective, start, eq=None, ineq=None, spread=0.0):
    """Solve for `x = units * u`, with a constant added. Return the solutions and their costs."""
    rng, shape = np.random.default_rng(0), (INSTANCES, len(start))
    units, constants = 10 ** rng.uniform(-2, 2, shape), rng.choice([0.0, 500.0], INSTANCES)
    rows = [row and (lambda x, units, _, row=row: row(x / units)) for row in (eq, ineq)]
    problem = Problem(lambda x, units, constant: constant + objective(x / units), *rows)
    starts = units * (np.array(start) + spread * rng.normal(size=shape))
    found = solve_batch(problem, starts, units, constants, method=FLOW)
    return found, jax.vmap(objective)(found.x / units)


def quartic(t):
    return t**4 - 4 * t**3


def assert_minima(found, costs, least):
    assert found.success.all() and found.second_order.all()
    close(costs, least, 1e-5)


def test_an_inflection_among_other_variables_is_passed():
    def cost(u):
        return quartic(u[0] + u[1]) + (u[0] - u[1] - 1) ** 2 + (u[2] - 2) ** 2

    assert_minima(*in_units(cost, [-1, 0, 0], spread=0.2), -27)


def test_an_inflection_along_a_curved_row_is_mostly_passed():
    def curve(u):
        return u[1] - u[0] ** 2 - quartic(u[0])

    found, costs = in_units(lambda u: u[1] - u[0] ** 2, [-1, 1], curve, spread=0.2)
    # A straight probe leaves a sharply curved row before it has gained more than rounding.
    assert found.success.all() and np.isclose(costs, -27).mean() > 0.9


def test_a_ring_of_minima_with_changing_multipliers_is_not_refuted():
    def cost(u):
        return (u[2] - 1) ** 2 + (u[0] ** 2 + u[1] ** 2) * (3 + u[0]) - u[0]

    def ring(u):
        return u[0] ** 2 + u[1] ** 2 - 1

    found, costs = in_units(cost, [0, 0, 0], ring, spread=1.0)
    assert found.success.all() and found.stats.iterations.max() < 60
    close(costs, 3, 1e-5)


def test_a_saddle_behind_an_obstacle_is_left_for_good():
    found = in_units(lambda u: (u[0] - 0.2) ** 2 + u[1] ** 2, [-2, 0], ineq=lambda u: 1 - u @ u)
    assert_minima(*found, 0.64)


def misfit(u):
    return jnp.sum((jnp.outer(u[:2], u[2:]) - np.diag([2.0, 1])) ** 2)


def test_a_product_that_starts_at_zero_reaches_its_minimum():
    found, costs = in_units(misfit, [0, 0, 0, 0])
    assert found.success.all()
    close(costs, 1, 1e-5)


def test_a_tiny_objective_that_starts_at_a_saddle_reaches_its_minimum():
    solution = solve(Problem(lambda u: 1e-20 * misfit(u)), np.zeros(4), method=FLOW)
    assert solution.success
    close(misfit(solution.x), 1)


def test_a_logarithm_that_falls_for_ever_is_unbounded():
    found, _ = in_units(lambda u: u[1] ** 2 - jnp.log1p(u[0] ** 2), [1, 1], spread=0.2)
    assert (found.status == Status.UNBOUNDED).all()


def test_a_likelihood_whose_width_collapses_has_no_success():
    problem = Problem(
        lambda v: jnp.log(v[1]) + ((v[0] - 1) / v[1]) ** 2 / 2,
        bounds=(np.array([-np.inf, 0]), None),
    )
    starts = np.array([0, 1]) + 0.1 * np.random.default_rng(0).normal(size=(INSTANCES, 2))
    assert not solve_batch(problem, starts, method=FLOW).success.any()


@pytest.mark.parametrize("row_unit", [1.4e-4, 1.0])
def test_an_active_row_is_on_its_limit_in_tiny_units(row_unit):
    units = np.array([4.4e-6, 2.33e-4])
    problem = Problem(
        lambda x: 1446.5 - 165.3 * jnp.prod(x / units),
        ineq=lambda x: row_unit * (jnp.sum(x / units) - 2),
        bounds=(0, None),
    )
    close(solve(problem, np.zeros(2), method=FLOW).x / units, 1)


def test_a_pole_on_a_bound_far_from_zero_is_no_minimum():
    def cost(x, least):
        a, b = x - least
        return 4.04 + 3.9 * (1 / a + a / b + b)

    least = np.array([-5.21e6, 236.4]) * np.random.default_rng(0).uniform(0.5, 2, (INSTANCES, 2))
    problem = Problem(cost, bounds=lambda least: (least, None))
    found = solve_batch(problem, least + np.array([6.3, 4.0]), least, method=FLOW)
    assert found.success.mean() > 0.9
    close((found.x - least)[found.success], 1, 1e-3)


def test_a_small_amount_above_a_bound_that_is_not_zero_is_found():
    energies = np.array([0, 3, 9.0])
    problem = Problem(
        lambda x, least, unit: unit * (x - least) @ (jnp.log(x - least) + energies),
        eq=lambda x, least, _: jnp.sum(x - least) - 1,
        bounds=lambda least, _: (least, None),
    )
    least, rng = np.array([-1.8, -1288, 328]), np.random.default_rng(0)
    moved = least + rng.normal(size=(INSTANCES, 3)) * 10 ** rng.uniform(-4, -1, (INSTANCES, 1))
    earlier = solve(problem, least + 0.3, least, 5e-6, method=FLOW)
    found = solve_batch(problem, earlier, moved, 5e-10, in_axes=(None, 0, None), method=FLOW)
    assert found.success.all()
    close(np.asarray(found.x - moved) / np.exp(-energies), 1 / np.exp(-energies).sum(), 1e-2)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_rounding_far_along_a_redundant_direction_is_no_descent(level):
    times = np.linspace(-3, 3, 64)
    data = level + 0.1 * np.random.default_rng(0).normal(size=(INSTANCES, times.size))
    fit = LeastSquares(lambda x, y: x[0] * jnp.exp(-(times**2)) + x[1] + x[2] - y)
    found = solve_batch(fit, np.zeros(3), data, in_axes=(None, 0), method=FLOW)
    assert found.success.all() and found.second_order.all() and np.abs(found.x).max() < 10


def test_a_redundant_parameter_that_is_added_to_a_solved_fit_stays_put():
    times = np.linspace(-5, 5, 64)

    def line(x):
        return x[0] * jnp.exp(-(((times - x[1]) / x[2]) ** 2) / 2) + x[3] + x[4] * times

    truth = np.array([5, -0.4, 1.2, 1, -0.05])
    data = np.asarray(line(truth)) + 0.1 * np.random.default_rng(0).normal(size=(INSTANCES, 64))
    best = solve_batch(LeastSquares(lambda x, y: line(x) - y), truth, data, in_axes=(None, 0))
    twice = LeastSquares(lambda x, y: line(x) + x[5] - y)
    found = solve_batch(twice, np.pad(best.x, ((0, 0), (0, 1))), data, method=FLOW)
    assert found.success.all() and found.second_order.all() and np.abs(found.x).max() < 10


def weibull(v, data):
    shape, scale, threshold = v
    z = (data - threshold) / scale
    return -jnp.sum(jnp.log(shape / scale) + (shape - 1) * jnp.log(z) - z**shape)


def test_a_threshold_that_runs_into_its_data_is_unbounded():
    rng = np.random.default_rng(0)
    data = 10 ** rng.uniform(0, 4, (INSTANCES, 1)) + rng.weibull(0.5, (INSTANCES, 40))
    lower = np.array([0, 0, -np.inf])
    problem = Problem(weibull, bounds=lambda data: (lower, jnp.r_[np.inf, np.inf, data.min()]))
    starts = np.c_[np.ones((INSTANCES, 2)), data.min(axis=1) - 0.5]
    found = solve_batch(problem, starts, data, method=FLOW)
    assert not found.success.any() and (found.status == Status.UNBOUNDED).mean() > 0.5


def test_a_root_that_is_least_on_a_bound_far_from_zero_is_no_pole():
    least = 10 ** np.random.default_rng(0).uniform(0, 5, INSTANCES)
    problem = Problem(lambda x, least: jnp.sqrt(x - least), bounds=lambda least: (least, None))
    found = solve_batch(problem, least + 1, least, method=FLOW)
    assert found.success.all()
    close(found.x - least, 0)


TIMES = np.linspace(0, 1, 8)
POLES = {
    "distance": lambda v, a: 100 + jnp.log(jnp.sum((v - a) ** 2)),
    "noise": lambda v, a: jnp.sum(
        v[2] + ((v[0] + v[1] * TIMES - a[0] - a[1] * TIMES) / jnp.exp(v[2])) ** 2
    ),
}


@pytest.mark.parametrize("name", POLES)
def test_a_likelihood_that_only_rounding_bounds_has_no_success(name):
    starts, data = np.random.default_rng(0).normal(size=(2, INSTANCES, 3))
    found = solve_batch(Problem(POLES[name]), starts, data, method=FLOW)
    assert not found.success.any()


def test_a_density_that_narrows_until_its_terms_cancel_is_not_solved():
    fit = Problem(lambda v, seen: -jax.scipy.stats.beta.logpdf(seen, *v).sum(), bounds=(0, None))
    seen = np.random.default_rng(0).uniform(0.1, 0.9, (INSTANCES, 1)) * np.ones(5)
    found = solve_batch(fit, np.full(2, 2.0), seen, in_axes=(None, 0), method=FLOW)
    # Terms that cancel to exactly zero look like a minimum of zero.
    assert not (found.success & (found.objective != 0)).any()
