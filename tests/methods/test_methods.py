"""Each method's defining feature at work."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from jaxip.linalg.kkt import FIRST_SHIFT, SlackJacobian, System
from jaxip.linalg.operators import DenseMatrix
from jaxip.methods.parts import barrier
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.hessians.quasi_newton import BFGS, SR1
from tests.problems import (
    BOWL,
    HS71,
    HS71_P,
    HS71_START,
    HS71_X,
    SADDLE,
    calls_python,
    close,
    plane,
    solve_plane,
)


def test_hybrid_falls_back_on_the_trust_region_for_wachter_and_biegler():
    problem = Problem(
        lambda x: x[0],
        eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        bounds=([None, 0, 0], None),
    )
    solution = solve(problem, [-2, 3, 1], method=jaxip.Hybrid())
    assert solution.status == Status.SUCCESS
    close(solution.x, [1, 0, 0.5])
    assert 0 < solution.trust_region_steps < solution.stats.iterations


@pytest.mark.parametrize("correction", [True, False])
def test_the_correction_restores_the_full_step_on_the_maratos_example(correction):
    problem = Problem(lambda x: 2 * (x @ x - 1) - x[0], eq=lambda x: x @ x - 1)
    start = np.array([np.cos(0.1), np.sin(0.1)])
    solution = solve(problem, start, method=jaxip.Hybrid(correction))
    close(solution.x, [1, 0])
    # Only full steps converge this fast.
    assert (solution.stats.iterations <= 3) == correction


def test_the_trust_region_bounds_the_step():
    problem = Problem(lambda x: (x[0] - 100) ** 2 - x[1] ** 2, eq=lambda x: x[1])
    solution = solve(problem, np.zeros(2), method=jaxip.TrustRegion(radius=0.25), max_iter=1)
    close(solution.x, [0.25, 0])


@calls_python
@pytest.mark.parametrize("start", [[0.0, 0.0], [-0.999, 0.0], [0.0, -0.999]])
def test_penalty_barrier_evaluates_the_objective_only_inside(start):
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return -10 * x.sum() - 1e-3 * jnp.sqrt(1 - x @ x)

    # The second row is violated at the start. A push off the bounds must not leave the disc.
    problem = Problem(objective, ineq=lambda x: [x @ x - 1, 0.9 - x[0]], bounds=(None, [9, 9]))
    solution = solve(problem, start, method=jaxip.PenaltyBarrier())
    assert solution.success
    close(solution.x, [0.9, np.sqrt(0.19)], 1e-4)
    assert max(x @ x for x in seen) < 1


def test_curvilinear_leaves_a_saddle_only_by_negative_curvature():
    assert solve_plane(SADDLE, method=jaxip.Curvilinear(negative_curvature=False)).objective == 0


@calls_python
def test_exact_penalty_takes_full_steps_on_the_maratos_example_without_second_derivatives():
    @jax.custom_jvp
    def squares(x):
        return jax.pure_callback(lambda x: x @ x, jax.ShapeDtypeStruct((), x.dtype), x)

    @squares.defjvp
    def _(primals, tangents):
        (x,) = primals
        return squares(x), jax.pure_callback(lambda x: 2 * x, x, x) @ tangents[0]

    problem = Problem(lambda x: 2 * (squares(x) - 1) - x[0], eq=lambda x: squares(x) - 1)
    start = np.array([np.cos(0.1), np.sin(0.1)])
    solution = solve(problem, start, method=jaxip.ExactPenalty(), history=True, max_iter=60)
    close(solution.x, [1, 0])
    close(solution.history.step_fraction[1 : solution.stats.iterations + 1], 1)
    assert solution.stats.evaluations == solution.stats.iterations + 1


@calls_python
def test_a_model_with_one_derivative_solves_by_default():
    def outside(function, x):
        return jax.pure_callback(function, x, x, vmap_method="sequential")

    @jax.custom_vjp
    def exponential(x):
        return outside(np.exp, x)

    exponential.defvjp(lambda x: (exponential(x), x), lambda x, g: (outside(np.exp, x) * g,))
    solution = solve(
        Problem(lambda x: jnp.sum(exponential(x) - 2 * x), bounds=(None, [9, 0.5])), [0, 0]
    )
    close(solution.x, [np.log(2), 0.5])


def test_finite_differences_stay_inside_the_bounds():
    problem = Problem(lambda x: jnp.sum(x**1.5 + (1 - x) ** 1.5) + 9 * (x[0] - x[1]), bounds=(0, 1))
    solution = solve(
        problem, [0.5, 0.5], hessian=jaxip.FiniteDifference(), linear_solver=jaxip.MatrixFree()
    )
    assert solution.status == Status.SUCCESS
    close(solution.x, [0, 1])


@pytest.mark.parametrize("hessian", [BFGS(), SR1(), LBFGS(memory=3)], ids=repr)
def test_updates_satisfy_the_secant_equation(hessian):
    rng = np.random.default_rng(0)
    matrix, memory = np.diag(np.linspace(1, 2, 5)), hessian.init(jnp.zeros(5))
    for step in rng.normal(size=(6, 5)):
        memory = hessian.update(memory, jnp.asarray(step), jnp.asarray(matrix @ step))
    product = memory.matrix().times(step) if isinstance(hessian, LBFGS) else memory.matrix @ step
    close(product, matrix @ step)


def test_matrix_free_with_limited_memory_holds_no_square_matrix():
    size = 1234
    problem = Problem(lambda x: jnp.sum(x**4) + x.sum() ** 2, eq=lambda x: x @ x - 1)
    options = {"hessian": LBFGS(), "linear_solver": jaxip.MatrixFree(), "backend": "xla"}
    lowered = jax.jit(lambda x: solve(problem, x, **options).x).lower(jnp.ones(size))
    assert f"20x{size}" in lowered.as_text()
    assert f"{size}x{size}" not in lowered.as_text()


def test_restoration_does_not_inherit_the_shift_of_the_jam_before_it():
    problem = Problem(
        lambda x: x.sum(),
        eq=lambda x: x[0] + x[1] + jnp.sin(x[2] * x[3]) - 9,
        bounds=([0, 0, None, None], [1, 1, None, None]),
    )
    solution = solve(problem, np.array([0.9, 0.1, 0, 0]), history=True)
    assert solution.status == Status.INFEASIBLE
    shifts, restoring = solution.history.shift[1:], solution.history.restoration[:-1]
    first = np.argmax(restoring)
    end = first + np.argmin(restoring[first:])
    assert shifts[first - 1] > 0 == shifts[first]
    assert shifts[first + np.argmax(shifts[first:end] > 0)] == FIRST_SHIFT


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_steps_on_the_curve_are_those_that_the_newton_step_did_not_give():
    solution = solve(Problem(valley), [-1.2, 1], history=True, max_iter=60)
    assert solution.curve_steps == int(np.sum(solution.history.evaluations > 1)) > 0
    assert solution.trust_region_steps == 0 == solve_plane(plane(BOWL), (1, 2)).curve_steps


def test_as_published_every_step_but_the_polish_is_on_the_curve():
    solution = solve(Problem(valley), [-1.2, 1], method=jaxip.GradientFlow(always_curve=True))
    close(solution.x, [1, 1])
    assert solution.curve_steps >= solution.stats.iterations - 2


def test_a_failed_factorization_tells_the_next_shift():
    solver, one = jaxip.Dense(), jnp.ones(1)
    jacobian = SlackJacobian(DenseMatrix(jnp.zeros((0, 1))), variables=1, equalities=0)
    hessian = DenseMatrix(jnp.full((1, 1), -50.0))
    system = System(solver, hessian, jacobian, one > 0, one[0], 0 * one, jnp.zeros(0))

    @jax.jit
    def convexify(guess, likely):
        kkt = system.convexify(guess, jnp.array(True), likely=likely)
        return kkt.shift, kkt.factorizations, kkt.inertia.convex

    close(convexify(0 * one[0], False), (100, 2, False))
    close(convexify(60 * one[0], False), (60, 2, False))
    close(convexify(60 * one[0], True), (60, 1, False))


def test_inequalities_alone_need_no_first_multipliers():
    def factorizations(**constraint):
        solution = solve(Problem(lambda x: x @ x, **constraint), [3.0, 1.0], max_iter=1)
        assert solution.stats.iterations == 1
        return solution.stats.factorizations

    assert factorizations(ineq=lambda x: 1 - x[0]) < factorizations(eq=lambda x: 1 - x[0])


@pytest.mark.parametrize("method", [jaxip.Hybrid(), jaxip.TrustRegion()], ids=repr)
def test_the_fraction_of_a_trust_region_step_is_its_share_of_the_first_trial(method):
    # Both go 10 along the negative curvature, and the radius then shrinks to 3 and to 0.9.
    problem = Problem(lambda x: x**4 / 4 - x**2 / 2)
    solution = solve(problem, 0.1, method=method, history=True, max_iter=60)
    close(solution.history.step_size[1], 0.9)
    close(solution.history.step_fraction[1], 0.09)
    assert solution.trust_region_steps > 0


def test_only_the_primal_variant_overshoots_after_the_barrier_falls():
    def fractions(primal):
        method = jaxip.PenaltyBarrier(primal=primal)
        solution = solve(
            Problem(lambda x: x, bounds=(0, None)), 1.0, method=method, history=True, max_iter=60
        )
        assert solution.success
        return solution.history.step_fraction[3 : solution.stats.iterations + 1]

    assert fractions(primal=True).min() < 0.1 and fractions(primal=False).min() > 0.99


def test_a_learnt_curvature_excuses_no_error():
    def errors(hessian):
        problem = Problem(lambda x: 1e6 * (jnp.cosh(1e4 * x - 0.3) + 1e3 * x))
        return solve(problem, 0.0, hessian=hessian)

    assert errors(None).success
    learnt = errors(BFGS())
    assert not learnt.success or learnt.residuals.stationarity <= 1e-6


def test_in_a_long_solve_one_violated_row_among_many_bounds_holds_the_barrier_up():
    size, violation = 5000, 0.2
    ones, none = jnp.ones((2, size)), jnp.zeros(size)
    form = SimpleNamespace(free=none == 0, bounded=ones > 0)
    local = SimpleNamespace(lagrangian_gradient=lambda _: none, residual=jnp.array([violation]))
    iterate = Iterate(none, ones, jnp.zeros(1), 1e-3 * ones, 1e-2 * ones)

    def lowered(struggling):
        zero, flags = jnp.zeros(()), map(jnp.array, (False, True, struggling))
        context = Context(SimpleNamespace(form=form), local, zero, zero, zero, *flags)
        return barrier.per_bound(context, iterate, as_published=False).barrier

    assert lowered(struggling=False).max() < 1e-5
    np.testing.assert_allclose(lowered(struggling=True), 0.1 * violation**2)


def test_the_first_barrier_centres_a_cold_or_a_warm_start():
    def first_products(start, first):
        solution = solve(HS71, start, HS71_P, first_barrier=first, max_iter=0)
        return (solution.x - 1) * solution.multipliers.lower

    close(first_products(HS71_START, 7.0), 7)
    close(first_products(solve(HS71, HS71_START, HS71_P), 1e-3)[0], 1e-3)
    close(solve(HS71, HS71_START, HS71_P, first_barrier=1e-4).x, HS71_X)


def test_the_rows_can_have_a_tolerance_of_their_own():
    # Newton's method gains on a double root only slowly, so it stops soon after it may.
    problem = Problem(lambda x: 0.0, eq=lambda x: (x - 1) ** 2)
    misses = [
        solve(problem, 3.0, tol=1e-4, feasibility_tol=bound).residuals.feasibility
        for bound in (1e-1, 1e-4, 1e-6)
    ]
    assert 1e-1 > misses[0] > 1e-4 > misses[1] > misses[2]


@pytest.mark.parametrize(
    "method",
    [jaxip.Curvilinear, jaxip.ExactPenalty, jaxip.GradientFlow, jaxip.Hybrid, jaxip.TrustRegion],
)
def test_a_large_first_penalty_shortens_the_steps_along_a_curved_row(method):
    problem = Problem(lambda x: 3 * x[1] + x @ x, eq=lambda x: x @ x - 1)
    usual, large = (
        solve(problem, [0.8, -0.6], method=each) for each in (method(), method(first_penalty=1e4))
    )
    close([usual.x, large.x], [[0, -1]] * 2)
    assert large.stats.evaluations > usual.stats.evaluations


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf, "large"])
def test_settings_out_of_range_are_named(value):
    with pytest.raises(ValueError, match="`first_penalty`"):
        jaxip.PenaltyBarrier(first_penalty=value)
    for name in "first_barrier", "feasibility_tol":
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            solve(HS71, HS71_START, HS71_P, **{name: value})
