"""Each method's defining feature at work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from jaxip.methods.parts import trust_region
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.hessians.quasi_newton import BFGS, SR1
from tests.problems import SADDLE, close, solve_plane


def test_hybrid_falls_back_on_the_trust_region_for_wachter_and_biegler(monkeypatch):
    taken, step = [], trust_region.step

    def recording(problem, region, wanted):
        jax.debug.callback(taken.append, wanted)
        return step(problem, region, wanted)

    monkeypatch.setattr(trust_region, "step", recording)
    problem = Problem(
        lambda x: x[0],
        eq=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        bounds=([None, 0, 0], None),
    )
    solution = solve(problem, [-2, 3, 1], method=jaxip.Hybrid())
    assert solution.status == Status.SUCCESS
    close(solution.x, [1, 0, 0.5])
    assert 0 < sum(taken) < solution.stats.iterations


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


def test_exact_penalty_takes_full_steps_on_the_maratos_example_without_second_derivatives():
    @jax.custom_jvp
    def squares(x):
        return jax.pure_callback(lambda x: x @ x, jax.ShapeDtypeStruct((), x.dtype), x)

    @squares.defjvp
    def _(primals, tangents):
        (x,) = primals
        return squares(x), jax.pure_callback(lambda x: 2 * x, x, x) @ tangents[0]

    problem = Problem(lambda x: 2 * (squares(x) - 1) - x[0], eq=lambda x: squares(x) - 1)
    solution = solve(problem, np.array([np.cos(0.1), np.sin(0.1)]), method=jaxip.ExactPenalty())
    close(solution.x, [1, 0])
    assert solution.stats.evaluations == solution.stats.iterations + 1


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
    options = {"hessian": LBFGS(), "linear_solver": jaxip.MatrixFree()}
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
    assert np.nanmax(shifts[restoring]) < 1e3 < np.nanmax(shifts[: np.argmax(restoring)])
