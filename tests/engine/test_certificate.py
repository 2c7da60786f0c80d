"""What a success claims: in any unit and at any offset, at inflections, and on exact limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.models import curves, everyday
from jaxip import (
    GradientFlow,
    Hybrid,
    LeastSquares,
    Problem,
    Status,
    covariance,
    solve,
    solve_batch,
)
from tests.problems import (
    BOWL,
    HS71,
    HS71_P,
    HS71_START,
    INF,
    SUM,
    close,
    plane,
    polynomial,
    solve_plane,
)
from tests.sweeps import sweep

FLOW = GradientFlow()
STEPS = np.linspace(-4, 4, 41)
NOISE = 0.02 * np.random.default_rng(0).normal(size=STEPS.size)


def peak(v, times, data):
    return v[0] * jnp.exp(-(((times - v[1]) / v[2]) ** 2) / 2) - data


PEAK = LeastSquares(peak)
PLAIN_PEAK = Problem(lambda *a: jnp.sum(peak(*a) ** 2), bounds=lambda t, _: ([0, t[0], 0], None))


@pytest.mark.parametrize(
    "centre, width", [(1.7e9, 0.05), (1550e-9, 1e-12), (550e-9, 1e-9), (2460000.5, 1e-3)]
)
def test_a_narrow_peak_far_from_zero(centre, width):
    times, data = centre + width * STEPS, 2 * np.exp(-(STEPS**2) / 2) + NOISE
    centred = solve(PEAK, np.array([1.5, 0.5, 1.3]), (times - centre) / width, data)
    start, units = np.array([1.5, centre + width / 2, 1.3 * width]), np.array([1, width, width])
    fit, plain = (solve(problem, start, times, data, method=FLOW) for problem in (PEAK, PLAIN_PEAK))
    for solution in fit, plain:
        assert solution.success and solution.second_order
        close((solution.x - np.array([0, centre, 0])) / units, centred.x, 1e-5)
    expected = np.diag(covariance(PEAK, centred, (times - centre) / width, data))
    close(np.diag(covariance(PEAK, fit, times, data)) / units**2 / expected, 1, 1e-4)
    assert solve(PEAK, fit, times, data).stats.iterations <= 3


WAVE = Problem(lambda v, period: 30 + 10 * jnp.cos(2 * np.pi * v[0] / period) + (v[1] - 1) ** 2)


@pytest.mark.parametrize("period", [1e-6, 1.0, 86400.0, 3.2e7, 1e10])
def test_a_maximum_in_any_unit_is_left(period):
    solution = solve(WAVE, np.array([0.0, 1]), period, method=FLOW)
    assert solution.success and solution.second_order
    close(solution.objective, 20)


QUARTIC = Problem(lambda x, c: c[0] + c[1] * x**3 + x**4)


@pytest.mark.parametrize("start", [-1.0, 0.0])
@pytest.mark.parametrize("constant", [0.0, 5.0])
def test_an_inflection_is_no_minimum(start, constant):
    close(solve(QUARTIC, start, np.array([constant, -4])).x, 3)
    flat = solve(QUARTIC, start, np.array([constant, 0]))
    assert flat.success and flat.second_order and abs(flat.x) < 1e-4


@pytest.mark.parametrize("family", ["quadratics", "quintics", "peaks"])
def test_a_fit_that_is_not_declared_as_one_has_no_false_success(family):
    fits = curves.generate(family, total=500)
    problem = Problem(lambda *a: jnp.sum(curves.misfit(fits.model, *a) ** 2) / 2)
    found = solve_batch(problem, fits.starts, fits.times, fits.data, method=FLOW)
    success = np.asarray(found.success)
    assert success.mean() > 0.3 and fits.reached(found.x)[success].all()


def test_a_singular_minimum_along_the_rows_is_reached_quickly():
    hs49 = Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
        eq=lambda x: jnp.array([x[0] + x[1] + x[2] + 4 * x[3] - 7, x[2] + 5 * x[4] - 6]),
    )
    solution = solve(hs49, np.array([10, 7, 2, -3, 0.8]), method=FLOW)
    assert solution.status == Status.SUCCESS and solution.stats.iterations < 100
    close(solution.x, 1, 1e-4)


def test_minima_that_are_not_isolated_are_certified():
    trusses = sweep(everyday.truss, 4, 256)
    assert (trusses.status == Status.SUCCESS).all()


def test_exponentials_that_cancel_are_no_minimum_of_zero():
    times, rng = np.arange(33) * 10.0, np.random.default_rng(0)
    data = 0.37 + 1.9 * np.exp(-0.013 * times) - 1.46 * np.exp(-0.022 * times)

    def cost(b):
        model = b[0] + b[1] * jnp.exp(-b[3] * times) + b[2] * jnp.exp(-b[4] * times)
        return jnp.sum((model - data) ** 2)

    sizes, rates = rng.uniform(1, 2, 64), rng.uniform(-0.3, -0.2, 64)
    starts = np.c_[np.ones(64), sizes, -np.nextafter(sizes, 0), rates, rates]
    fits = solve_batch(Problem(cost), starts, method=FLOW, max_iter=100)
    assert not (fits.success & (fits.objective > 1)).any()


def test_a_power_that_runs_off_to_fit_one_point_is_no_success():
    u, rng = np.linspace(0.1, 5, 25), np.random.default_rng(0)
    data = 2 * u**1.5 + 1 + 0.05 * rng.normal(size=25)
    problem = Problem(lambda b: jnp.sum((b[0] * u ** b[1] + b[2] - data) ** 2) / 2)
    fits = solve_batch(problem, 8 * rng.normal(size=(1000, 3)), method=FLOW, max_iter=500)
    assert fits.success.sum() > 400
    close(fits.x[fits.success, 1], 1.5, 0.02)


def test_multipliers_do_not_cancel_through_a_violation():
    def spheres(x):
        rows = jnp.array([x @ x - 9, (x[0] - 1) ** 2 + x[1:] @ x[1:] - 9])
        return jnp.append(rows, rows * (2 + jnp.sin(x[0])))

    starts = np.random.default_rng(0).normal([5, 0, 0], [1, 1e-4, 1e-4], (200, 3))
    found = solve_batch(Problem(lambda x: -x.sum(), eq=spheres), starts, method=Hybrid())
    x, y = (np.asarray(each[found.success]) for each in (found.x, found.multipliers.eq))
    net = y[:, :2] + y[:, 2:] * (2 + np.sin(x[:, :1]))
    assert len(x) > 20
    close(2 * net.sum(1) * x[:, 0] - 2 * net[:, 1], 1, 1e-5)


def test_a_step_to_where_the_slopes_are_merely_tiny_is_taken_back():
    times = np.linspace(400, 500, 35)
    data = 0.38 / (1 + ((times - 451.5) / 4) ** 2)

    def cost(b):
        return jnp.sum((b[0] / b[1] * jnp.exp(-(((times - b[2]) / b[1]) ** 2) / 2) - data) ** 2)

    problem = Problem(cost)
    for start in [1, 10, 475.0], [1, 10, 500.0], [1, 15, 485.0]:
        solution = solve(problem, np.array(start), method=FLOW)
        assert solution.success
        close(solution.x[2], 451.5, 1e-3)


ATOMS = np.array([[2.0, 0, 2, 1, 1], [0, 2, 1, 1, 0]])
MIXTURE = Problem(
    lambda n, g: n @ (g + jnp.log(n / n.sum())),
    eq=lambda n, g: ATOMS @ n - np.array([5.0, 2]),
    bounds=(0, None),
)


def test_trace_amounts():
    solution = solve(MIXTURE, np.full(5, 0.9), np.array([-16.0, -25, -96, -10, 52]), method=FLOW)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.5, 9.4e-58, 2, 6.0e-34, 9.8e-27], rtol=0.02)


def test_a_sweep_of_trace_amounts():
    energies = np.random.default_rng(0).uniform(-100, 60, (200, 5))
    sweep = solve_batch(MIXTURE, np.full(5, 0.9), energies, in_axes=(None, 0), method=FLOW)
    assert sweep.success.all()
    potentials = energies + np.log(sweep.x / sweep.x.sum(1, keepdims=True))
    close(potentials + sweep.multipliers.eq @ ATOMS, 0, 1e-4)


def test_both_sides_of_a_pair_vanish():
    problem = Problem(
        lambda v, _: 2 * v[0] + v[1] - v[2],
        ineq=lambda v, slopes: v[2] - slopes * v[:2],
        complementary=lambda v, _: (v[0], v[1]),
    )
    for slopes in [7.0, 6], [4.0, 4], [30.0, 2]:
        solution = solve(problem, np.ones(3), np.array(slopes), method=FLOW)
        assert solution.success
        close(solution.x, 0)


def test_a_variable_at_a_limit_is_at_it():
    solution = solve(HS71, HS71_START, HS71_P)
    assert solution.x[0] == 1 and not solution.multipliers.lower[1:].any()
    corner = solve_plane(
        plane(BOWL + polynomial(x=-6, y=2), [(-INF, SUM, 9)], x=(-INF, 0.3), y=(0, INF))
    )
    assert corner.x.tolist() == [0.3, 0] and not corner.multipliers.ineq.any() and corner.regular


def test_a_limit_that_the_polish_runs_into_joins_the_active_set():
    """The last variable has no cost, so only the violation shows that its limit holds it."""
    problem = Problem(
        lambda x, target: x[0] + 1e-6 * (x[1] - target) ** 2,
        eq=lambda x, _: x[1] - x[2],
        bounds=(np.array([0, -INF, 0]), np.array([INF, INF, 1])),
    )
    targets = 1 + np.geomspace(1e-6, 1e-3, 16)
    found = solve_batch(problem, np.array([1, 0.5, 0.5]), targets, in_axes=(None, 0))
    assert (found.status == Status.SUCCESS).all() and (found.x[:, 2] == 1).all()
    assert found.stats.iterations.max() <= 8


def test_a_weakly_active_limit_is_met_and_is_not_regular():
    solution = solve_plane(plane(BOWL, x=(0, INF)), (1, 1))
    assert solution.status == Status.SUCCESS and not solution.regular
    close(solution.x, 0, 1e-12)


def test_a_float32_layer_has_the_right_gradients():
    simplex = Problem(
        lambda x, p: jnp.sum((x - p) ** 2) / 2, lambda x, p: x.sum() - 1, bounds=(0, None)
    )
    points = 0.3 * np.random.default_rng(0).normal(size=(2000, 10)).astype(np.float32)
    weights, start = np.linspace(-1, 1, 10, dtype=np.float32), np.full(10, 0.1, np.float32)

    def loss(point):
        solution = solve(simplex, start, point)
        return weights @ solution.x, solution

    gradients, batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(points)
    ordered = -np.sort(-points.astype(float))
    inside = points > np.max((ordered.cumsum(1) - 1) / np.arange(1, 11), 1, keepdims=True)
    exact = inside * (weights - (inside @ weights / inside.sum(1))[:, None])
    assert batch.success.all() and batch.regular.mean() > 0.98
    assert (abs(np.asarray(gradients) - exact).max(1) > 0.1).mean() <= 0.005


def test_a_regular_answer_in_a_flat_valley_is_accurate():
    times = np.linspace(0, 1.15, 24)

    def misfit(x, y):
        return jnp.exp(-times[:, None] * x[None, 3:]) @ x[:3] - y

    def cost(x, y):
        return jnp.sum(misfit(x, y) ** 2) / 2

    noise = 1e-5 * np.random.default_rng(0).normal(size=(64, times.size))
    many = np.asarray(misfit(np.array([0.1, 0.9, 1.5, 1, 3, 5]), 0)) + noise
    start = np.array([0.5, 3.6, 4, 0.7, 4.2, 6.3])
    found = solve_batch(Problem(cost), start, many, in_axes=(None, 0))
    slopes, curvatures = (jax.vmap(d(cost))(found.x, many) for d in (jax.grad, jax.hessian))
    steps = np.linalg.solve(curvatures, slopes[..., None])[..., 0] / np.maximum(1, abs(found.x))
    assert found.regular.mean() > 0.9
    assert abs(steps[found.regular]).max() < 2e-7


def test_no_curvature_is_claimed_beside_huge_multipliers():
    """The rows meet at an angle, and the multipliers are one over that."""
    problem = Problem(
        lambda x, angle: x[1] + x[2] ** 2, eq=lambda x, angle: jnp.r_[x[0], x[0] + angle * x[1]]
    )
    found = solve_batch(problem, np.ones(3), np.array([1e-5, 1e-7]), in_axes=(None, 0), method=FLOW)
    assert found.success.all() and found.second_order.tolist() == [True, False]
