"""Fits, and their error bars."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxip
from bench.models import curves
from jaxip import LeastSquares, Problem, Status, covariance, solve
from tests.problems import close

TIMES = np.linspace(0, 4, 20)
TRUTH, START = np.array([2.5, 1.3, 0.5]), np.ones(3)
FREE = np.array([[-np.inf] * 3, [np.inf] * 3])
pytestmark = pytest.mark.filterwarnings("error:.*do not determine")


def decay(t, height, rate, floor, xp=np):
    return height * xp.exp(-rate * t) + floor


def misfit(x, y, limits):
    return decay(TIMES, *x, jnp) - y


def given_limits(y, limits):
    return limits


FIT = LeastSquares(misfit, bounds=given_limits)


def data(*shape):
    return decay(TIMES, *TRUTH) + 0.05 * np.random.default_rng(0).normal(size=(*shape, TIMES.size))


def scipy_fit(y, model=decay, start=START, **options):
    return optimize.curve_fit(model, TIMES, y, start, ftol=1e-14, xtol=1e-14, **options)


def alike(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_error_bars_are_those_of_curve_fit(absolute_sigma):
    best = solve(FIT, START, data(), FREE)
    x, expected = scipy_fit(data(), absolute_sigma=absolute_sigma)
    assert best.status == Status.SUCCESS and best.second_order and best.regular
    close(best.x, x)
    alike(covariance(FIT, best, data(), FREE, absolute_sigma=absolute_sigma), expected)


def test_a_parameter_at_a_bound_has_no_variance():
    limits = np.array([[0, 0, 0.7], [9, 9, 9]])
    found = covariance(FIT, solve(FIT, START, data(), limits), data(), limits)
    alike(found[:2, :2], scipy_fit(data(), lambda t, a, b: decay(t, a, b, 0.7), START[:2])[1])
    assert not found[2].any() and not found[:, 2].any()


def test_a_bound_that_is_near_but_inactive_changes_nothing():
    x, expected = scipy_fit(data())
    limits = np.array([x - 1e-3, x + 1])
    alike(covariance(FIT, solve(FIT, START, data(), limits), data(), limits), expected)


TIED = LeastSquares(
    lambda x, y, p: misfit(x, y, None),
    eq=lambda x, y, p: x[0] * x[2] - p,
    ineq=lambda x, y, p: [x[1] - 9],
)


def test_error_bars_follow_an_active_row():
    best = solve(TIED, START, data(), 1.0)
    (a, _), reduced = scipy_fit(data(), lambda t, a, b: decay(t, a, b, 1 / a), START[:2])
    along = np.array([[1, 0], [0, 1], [-1 / a**2, 0]])
    alike(covariance(TIED, best, data(), 1.0), along @ reduced @ along.T)


def test_error_bars_have_derivatives():
    def spread(p):
        return covariance(TIED, solve(TIED, START, p * data(), p), p * data(), p).sum()

    slope = jax.jit(jax.grad(spread))(1.0)
    alike(slope, (spread(1.0001) - spread(0.9999)) / 0.0002)
    text = jax.export.export(jax.jit(spread), platforms=["cuda"])(1.0).mlir_module()
    assert "callback" not in text and "lapack" not in text


def test_a_batch_has_a_matrix_each_and_nan_where_it_failed():
    many = data(6)
    many[4, 0] = np.nan
    batch = jaxip.solve_batch(FIT, START, many, FREE, in_axes=(None, 0, None))
    found = covariance(FIT, batch, many, FREE)
    assert found.shape == (6, 3, 3) and np.isnan(found[4]).all()
    alike(found[5], scipy_fit(many[5])[1])
    close(covariance(FIT, batch, many.T, FREE, in_axes=(1, None)), found)


def test_other_data_than_those_of_the_solve_are_an_error():
    best = solve(FIT, START, data(), FREE)
    with pytest.raises(ValueError, match="`args` do not give"):
        covariance(FIT, best, data() + 1, FREE)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_parameters_that_the_data_do_not_determine(unit):
    fit = LeastSquares(lambda x, y, unit: (x["a"] + x["b"] / unit) * TIMES + x["c"] - y)
    best = solve(fit, {"a": 1.0, "b": float(unit), "c": 0.0}, data(), float(unit))
    assert best.success
    with pytest.warns(UserWarning, match=r"do not determine the variance of x\['a'\], x\['b'\],"):
        variances = np.diag(covariance(fit, best, data(), float(unit)))
    alike(variances, [np.inf, np.inf, np.polyfit(TIMES, data(), 1, cov=True)[1][1, 1]])


def test_fewer_residuals_than_parameters_are_named():
    fit = LeastSquares(lambda x: x[:2] + x[2] - 1)
    best = solve(fit, np.zeros(3))
    assert best.success and "fewer residuals" in best.message
    with pytest.warns(UserWarning, match="no more residuals than parameters"):
        assert np.isinf(covariance(fit, best)).all()


def test_a_likelihood_gets_the_inverse_of_its_hessian():
    sample = np.random.default_rng(0).normal(3, 2, 50)
    problem = Problem(
        lambda x, y: -jax.scipy.stats.norm.logpdf(y, *x).sum(), bounds=([None, 0], None)
    )
    found = covariance(problem, solve(problem, [0, 1], sample), sample)
    close(found, np.diag([1, 0.5]) * sample.var() / 50)


def test_an_objective_that_cancels_to_zero_is_no_mismatch():
    problem = Problem(lambda x: x**2 - 0.6 * x + 0.09)
    close(covariance(problem, solve(problem, 5.0)), 0.5)


def test_a_peak_that_slides_off_the_data_is_no_success():
    places = np.linspace(400, 500, 35)

    def peak(x):
        return x[0] / x[1] * jnp.exp(-(((places - x[2]) / x[1]) ** 2) / 2)

    fit, truth = LeastSquares(lambda x, y: peak(x) - y), np.array([1.5, 4.1, 451.5])
    for centre in (470, 480, 490, 500, 510):
        best = solve(fit, [1, 10, centre], peak(truth))
        assert best.success or centre > 480
        assert not best.success or np.allclose(abs(best.x), truth)
    starts = np.random.default_rng(0).uniform([1, 8, 470], [1, 12, 520], (200, 3))
    sweep = jaxip.solve_batch(fit, starts, peak(truth), in_axes=(0, None))
    # A few still pass where the model is flat to rounding, or fits a single point exactly.
    assert np.mean(sweep.objective[sweep.success] > 1e-10) < 0.02


def test_large_residuals_converge_fast_and_leave_a_saddle():
    # Gauss-Newton alone diverges from the minimum of the first, and cannot see the second's saddle.
    fit = LeastSquares(lambda x, p: [x + p[0], p[1] * x**2 + x * p[0] - 1])
    best = solve(fit, 1.0, np.array([1.0, -2]))
    assert best.status == Status.SUCCESS and abs(best.x) < 1e-8 and best.stats.iterations < 25
    best = solve(fit, 0.0, np.array([0.0, 1]))
    close(abs(best.x), 0.5**0.5)


def test_a_sparse_fit_with_pytree_residuals():
    signal = np.sin(np.linspace(0, 3, 200))
    fit = LeastSquares(lambda x: {"data": x**3 + x - signal, "smooth": 3 * jnp.diff(x)})
    plain = Problem(lambda x: fit.objective(x))
    close(solve(fit, np.zeros(200)).x, solve(plain, np.zeros(200)).x)


def test_it_pickles_and_refuses_bad_residuals():
    assert pickle.loads(pickle.dumps(FIT)).residuals is misfit
    with pytest.raises(TypeError, match="`residuals` must be a function"):
        LeastSquares(TIMES)
    with pytest.raises(ValueError, match="`residuals` returned no values"):
        solve(LeastSquares(lambda x: []), 0.0)
    with pytest.raises(TypeError, match="`residuals` calls NumPy"):
        solve(LeastSquares(lambda x: np.exp(x)), 0.0)


U = np.linspace(-1, 1, 31)
YEARS = 2005 + 15 * U
WAVE = np.sin(1.7 * U) + np.cos(3 * U) / 2 + 0.02 * np.random.default_rng(0).normal(size=U.size)
POLYNOMIAL = LeastSquares(functools.partial(curves.misfit, curves.polynomial))


def least_cost(y, degree, u=U):
    return np.polyfit(u, y, degree, full=True)[1][0] / 2


def test_a_cubic_in_calendar_years_is_the_centred_fit():
    best = solve(POLYNOMIAL, np.ones(4), YEARS, WAVE)
    assert best.success and best.second_order and best.stats.iterations < 40
    alike(best.objective, least_cost(WAVE, 3))
    # The leading coefficient does not depend on the origin.
    variance = np.polyfit(YEARS - 2005, WAVE, 3, cov=True)[1][0, 0]
    alike(covariance(POLYNOMIAL, best, YEARS, WAVE)[0, 0], variance)
    slopes = jax.grad(lambda y: solve(POLYNOMIAL, np.ones(4), YEARS, y).x[0])(WAVE)
    close(15**3 * slopes, np.linalg.pinv(np.vander(U, 4))[0], 1e-5)


@pytest.mark.parametrize("offset", [3e4, 1e5, 1e6])
def test_a_fit_that_rounding_drowns_is_no_success(offset):
    assert not solve(POLYNOMIAL, np.ones(4), offset + U, WAVE).success


def test_an_ill_conditioned_fit_with_a_bound_and_a_row():
    fit = LeastSquares(
        lambda x, most: jnp.polyval(x, YEARS) - WAVE,
        eq=lambda x, most: jnp.polyval(x, 2005.0) - 0.5,
        bounds=lambda most: (None, jnp.array([most, jnp.inf, jnp.inf, jnp.inf])),
    )
    for most, known, powers in [(1.0, 0, [1, 2, 3]), (-(15.0**-3), -(U**3), [1, 2])]:
        cost = np.linalg.lstsq(U[:, None] ** powers, WAVE - 0.5 - known)[1][0] / 2
        best = solve(fit, np.zeros(4), most)
        assert best.success
        alike(best.objective, cost)


def test_an_ill_conditioned_fit_in_single_precision():
    times, y = np.float32(U + 20), np.float32(WAVE)
    with jax.enable_x64(False):
        best = solve(POLYNOMIAL, np.ones(3, np.float32), times, y)
    assert best.success
    np.testing.assert_allclose(best.objective, least_cost(WAVE, 2), rtol=1e-3)


def test_an_ill_conditioned_fit_of_many_parameters():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 40)))[0] for rows in (60, 40))
    matrix, y = left * np.logspace(0, -10, 40) @ right, rng.normal(size=60)
    best = solve(LeastSquares(lambda x: matrix @ x - y), np.zeros(40))
    assert best.success
    alike(best.objective, np.sum((y - left @ (left.T @ y)) ** 2) / 2)


def test_growth_in_calendar_years():
    years = np.arange(2000.0, 2021)
    y = 50 * np.exp(0.06 * (years - 2010)) * (1 + 0.02 * np.random.default_rng(0).normal(size=21))
    fit = LeastSquares(functools.partial(curves.misfit, curves.exponential))
    best = solve(fit, [1, 0.01], years, y)
    centred, _ = optimize.curve_fit(lambda t, a, k: a * np.exp(k * t), years - 2010, y, [50, 0.06])
    assert best.success
    alike(best.x[1], centred[1])


GROWTH = LeastSquares(
    lambda x, t, y, _: curves.misfit(curves.exponential, x, t, y),
    bounds=lambda t, y, least: (jnp.stack([least, -jnp.inf]), None),
)


@pytest.mark.parametrize("least", [-np.inf, 0.0])
@pytest.mark.parametrize(
    "times, rate, guess",
    [
        (np.arange(2000.0, 2021), 0.06, 0.01),
        (np.arange(2000.0, 2021), -0.06, 0.01),
        (np.log(np.linspace(1e5, 3e5, 21)), 3.4, 1.0),
        (-1 / np.linspace(300, 340, 21), 1.2e4, 100.0),
    ],
    ids=["growth", "decay", "power law", "Arrhenius"],
)
def test_a_factor_travels_through_orders_of_magnitude(times, rate, guess, least):
    """Several draws, so that no lucky leap can pass."""
    centred = times - times.mean()
    many = 50 * np.exp(rate * centred) * (1 + 0.02 * np.random.default_rng(0).normal(size=(16, 21)))
    given, axes = (np.array([1, guess]), times, many, least), (None, None, 0, None)
    found = jaxip.solve_batch(
        GROWTH, *given, in_axes=axes, method=jaxip.GradientFlow(), max_iter=500
    )
    assert found.success.all()
    for y, x in zip(many, found.x, strict=True):
        best, _ = optimize.curve_fit(lambda t, a, k: a * np.exp(k * t), centred, y, [50, rate])
        np.testing.assert_allclose(x[1], best[1], rtol=1e-5)


def test_parameters_of_which_only_the_product_counts():
    fit = LeastSquares(lambda x, y: x[0] * x[1] * TIMES + x[2] - y)
    many = data(20)
    found = jaxip.solve_batch(fit, np.array([1.0, -2, 0]), many, in_axes=(None, 0))
    assert found.success.all()
    alike(found.objective, [least_cost(y, 1, TIMES) for y in many])


@pytest.mark.parametrize("family", ["cubics", "exponentials", "peaks"])
def test_generated_fits_reach_the_centred_fit(family):
    fits = curves.generate(family, total=100, seed=1)
    fit = LeastSquares(functools.partial(curves.misfit, fits.model))
    found = jaxip.solve_batch(fit, fits.starts, fits.times, fits.data)
    assert found.success.all() and fits.reached(found.x).all()


@pytest.mark.parametrize(
    "mask", [lambda kept, r: jnp.where(kept, r, 0.0), lambda kept, r: kept.astype(float) * r]
)
def test_masked_points_are_no_degrees_of_freedom(mask):
    fit = LeastSquares(lambda x, kept: mask(kept, x[0] * U + x[1] - WAVE))
    kept = np.arange(U.size) % 3 == 0
    expected = np.polyfit(U[kept], WAVE[kept], 1, cov=True)[1]
    close(covariance(fit, solve(fit, np.zeros(2), kept), kept), expected)
    kept = np.arange(U.size) < 2
    with pytest.warns(UserWarning, match="no more residuals than parameters"):
        assert np.isinf(covariance(fit, solve(fit, np.zeros(2), kept), kept)).all()
