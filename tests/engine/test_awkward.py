"""Degenerate rows, awkward starts and curved valleys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr

from jaxip import BFGS, GradientFlow, PenaltyBarrier, Problem, Status, solve, solve_batch
from jaxip.engine.monitor import Monitor, Record
from jaxip.methods.parts.iterate import Iterate
from tests.problems import INF, PLANE, SYMMETRIC, close, plane, polynomial, solve_plane

EAST = np.array([1.0, 0.0])
TURN = np.array([[0.0, -1], [1, 0]])


def rotation_rows(x, angle):
    q, w = x["q"], x["w"]
    before = jnp.vstack([EAST, q[:-1]])
    return {
        "dynamics": q - before - w[:, None] * (q + before) @ TURN.T / 2,
        "norm": jnp.sum(q**2, axis=1) - 1,
        "goal": q[-1] - jnp.stack([jnp.cos(angle), jnp.sin(angle)]),
    }


ROTATION = Problem(lambda x, _: jnp.sum(x["w"] ** 2), eq=rotation_rows)


@jax.jit
def rates(angle):
    def turn(angle):
        solution = solve(ROTATION, {"q": np.tile(EAST, (2, 1)), "w": np.zeros(2)}, angle)
        return solution.x["w"], solution

    return jax.jacfwd(turn, has_aux=True)(angle)


@pytest.mark.parametrize("angle", [0.001, 0.1, -0.3, 0.7, 1.5, 2.5])
def test_nonlinear_rows_that_follow_from_the_others(angle):
    slopes, solution = rates(angle)
    assert solution.status == Status.SUCCESS
    close(solution.x["w"], 2 * np.tan(angle / 4), 1e-7)
    assert not solution.regular
    close(slopes, 0.5 / np.cos(angle / 4) ** 2, 1e-3)


# Stabilisation is local: on a long way in, the split among the multipliers drifts.
@pytest.mark.parametrize("angle", [0.001, 0.1, -0.3, 0.7, 1.5])
def test_such_rows_keep_small_multipliers_and_converge_fast_from_nearby(angle):
    _, solution = rates(angle)
    assert int(solution.stats.iterations) <= 20 * max(1, angle)
    assert max(abs(leaf).max() for leaf in jax.tree.leaves(solution.multipliers.eq)) < 100


@pytest.mark.parametrize("target", [(200, 100), (1, 1.5), (0.02, 0.01), (3, -1)])
@pytest.mark.parametrize("lower", [0, -INF])
def test_row_with_no_interior(target, lower):
    a, b = target
    objective = polynomial(xx=1, yy=1, x=-2 * a, y=-2 * b)
    data = plane(objective, [(lower, polynomial(xy=1), 0)], x=(0, INF), y=(0, INF))
    solution = solve_plane(data, (1, 1))
    assert solution.success
    assert any(np.allclose(solution.x, x, atol=1e-6) for x in ([a, 0], [0, max(b, 0)]))


POWERS = Problem(lambda u, total: u @ u, eq=lambda u, total: jnp.sum(u**3) - total)


@pytest.mark.parametrize("total", [8.0, -27.0])
def test_start_where_two_derivatives_of_the_row_vanish(total):
    solution = solve(POWERS, np.zeros(4), total)
    assert solution.success
    close(solution.objective, abs(total) ** (2 / 3))


def test_fixed_variable_with_an_infinite_slope():
    problem = Problem(lambda x: -entr(x).sum(), eq=lambda x: x.sum() - 1, bounds=(0, [1, 1, 0]))
    solution = solve(problem, [0.3, 0.7, 0.0])
    assert solution.success and solution.x[2] == 0
    close(solution.x, [0.5, 0.5, 0])


def test_derivative_that_is_nan_at_the_start_alone():
    target = np.array([0.9, 0.9, -0.9])

    def least_eigenvalue(x):
        above = jnp.zeros((3, 3)).at[np.triu_indices(3, 1)].set(x)
        return jnp.linalg.eigvalsh(jnp.eye(3) + above + above.T)[0]

    problem = Problem(
        lambda x: jnp.sum((x - target) ** 2), ineq=lambda x: 0.1 - least_eigenvalue(x)
    )
    solution = solve(problem, np.zeros(3))
    assert solution.success
    close(solution.x, target / 2)


def test_norm_at_zero_as_the_start():
    problem = Problem(lambda x: jnp.linalg.norm(x) + jnp.sum((x - jnp.array([3.0, 4])) ** 2))
    close(solve(problem, np.zeros(2)).x, [2.7, 3.6])


def test_message_blames_no_where_that_cannot_be_the_cause():
    problem = Problem(lambda x: jnp.sqrt(x - x) + jnp.where(x > 0, x, 2 * x**2))
    solution = solve(problem, 1.0)
    assert solution.status == Status.NON_FINITE
    assert "gradient" in solution.message and "`where`" not in solution.message


def test_leaps_shorten_a_curved_valley():
    problem = Problem(lambda x: (1 - x[0]) ** 2 + 1e10 * (x[1] - x[0] ** 2) ** 2)
    solution = solve(problem, np.array([-1.2, 1.0]), max_iter=200)
    assert solution.success
    close(solution.x, [1, 1])


def test_a_step_onto_a_plateau_is_taken_back():
    # The slope is steep but the curvature slight, so Newton's step leaps far past the well.
    well = Problem(lambda x: 1 - jnp.exp(-(x**2)))
    for start in (-0.7, 0.705, -0.707):
        solution = solve(well, start)
        assert solution.success
        close(solution.x, 0)


def test_a_flat_minimum_beside_a_slope_is_still_found():
    for offset in (0.0, 3.0):
        solution = solve(Problem(lambda x, c: c + jnp.maximum(x, 0) ** 2), 2.0, offset)
        assert solution.success and solution.x < 1e-6


def test_a_variable_without_cost_is_not_driven_to_infinity():
    def objective(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    problem = Problem(objective, ineq=lambda x: x[0] + x[1] - x[2])
    solution = solve(problem, np.array([-1.2, 1.0, 0.0]))
    assert solution.status == Status.SUCCESS
    close(solution.x[:2], [1, 1])
    assert 2 <= solution.x[2] < 1e3


def test_a_linear_program_with_a_redundant_row_ends_at_a_vertex_that_is_a_minimum():
    sources, sinks = 12, 15
    transport = Problem(
        lambda flows, costs, _: jnp.sum(costs * flows),
        eq=lambda flows, _, total: (flows.sum(1) - total / sources, flows.sum(0) - total / sinks),
        bounds=(0.0, None),
    )
    costs = np.random.default_rng(0).uniform(size=(8, sources, sinks))
    small, large = (
        solve_batch(transport, np.ones_like(costs[0]), costs, total, in_axes=(None, 0, None))
        for total in np.array([1.0, 1e6])
    )
    assert np.all(large.second_order)
    assert np.all(np.count_nonzero(large.x, axis=(1, 2)) < sources + sinks)
    close(large.objective / 1e6, small.objective)


@pytest.mark.parametrize("method", [None, PenaltyBarrier()])
def test_a_learnt_hessian_is_not_misled_by_concavity_across_the_rows(method):
    starts = np.random.default_rng(0).uniform(0.5, 2, (20, 2))
    batch = solve_batch(PLANE, starts, SYMMETRIC, in_axes=(0, None), method=method, hessian=BFGS())
    assert np.all(batch.status == Status.SUCCESS)
    close(batch.objective, -36)
    assert np.mean(batch.stats.iterations) < 20


def test_a_learnt_hessian_does_not_stop_at_an_inflection():
    solution = solve(Problem(lambda x: x**3, bounds=(-1.0, None)), 1.0, hessian=BFGS())
    assert solution.success and solution.x == -1


def test_a_minimum_that_is_not_isolated_is_not_regular():
    # Two rows and a cost of one variable leave a line of minima.
    problem = Problem(lambda x, _: (x[0] - 1) ** 2, eq=lambda x, rows: rows @ x - 1)
    rows = np.random.default_rng(0).normal(size=(100, 2, 4))
    batch = solve_batch(problem, np.zeros(4), rows, in_axes=(None, 0))
    assert np.all(batch.success) and not np.any(batch.regular)


def test_the_minimum_of_a_quartic_is_not_regular():
    problem = Problem(lambda x, c: (x[0] - 1) ** 2 + x[1] ** 4 + c * x[1] ** 2)
    batch = solve_batch(problem, np.array([0.0, 1.0]), np.array([0, 1e-4]), in_axes=(None, 0))
    assert np.all(batch.success)
    assert batch.regular.tolist() == [False, True]


def weld_limits(x):
    """Shear, bending, shape, deflection and buckling of a welded beam, in pounds and inches."""
    weld, length, depth, width = x
    arm = jnp.hypot(length, weld + depth) / 2
    direct = 6000 / (2**0.5 * weld * length)
    inertia = 8**0.5 * weld * length * (length**2 / 12 + (weld + depth) ** 2 / 4)
    twist = 6000 * (14 + length / 2) * arm / inertia
    shear = jnp.sqrt(direct**2 + direct * twist * length / arm + twist**2)
    return {
        "shear": shear - 13600,
        "bending": 504000 / (width * depth**2) - 30000,
        "shape": weld - width,
        "deflection": 2.1952 / (width * depth**3) - 0.25,
        "buckling": 6000 - 102372.45 * depth * width**3 * (1 - 0.0282346 * depth),
    }


def test_a_steep_row_far_from_its_limit_does_not_hold_the_steps_back():
    box = np.array([0.125, 0.1, 0.1, 0.1]), np.array([2.0, 10, 10, 2])
    problem = Problem(
        lambda x: 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1]),
        ineq=weld_limits,
        bounds=box,
    )
    solutions = solve_batch(problem, np.random.default_rng(0).uniform(*box, (128, 4)))
    assert solutions.success.all() and solutions.stats.iterations.max() <= 50
    close(solutions.objective, 1.72485, 1e-4)


def test_a_shallow_inequality_does_not_give_way():
    problem = Problem(lambda x: 5 * x @ x, ineq=lambda x: 0.02 * (3 - x.sum()))
    solutions = solve_batch(problem, np.random.default_rng(0).uniform(-3, 0, (32, 2)))
    assert solutions.success.all() and solutions.stats.iterations.mean() <= 8
    close(solutions.x, 1.5)


def test_an_overloaded_line_is_infeasible_though_a_steep_row_is_slack():
    def flow(x):
        return 100 * jnp.sin(x[1])

    problem = Problem(
        lambda x, load: x[0],
        eq=lambda x, load: jnp.array([x[0] - flow(x), flow(x) - load]),
        ineq=lambda x, load: flow(x) ** 2 - 36,
        bounds=(np.array([0, -1]), np.array([5, 1])),
    )
    loads = np.linspace(5.1, 6, 8)
    found = solve_batch(problem, EAST, loads, in_axes=(None, 0), method=GradientFlow())
    assert (found.status == Status.INFEASIBLE).all() and found.stats.iterations.max() < 80


def unicycle_defects(plan, first):
    heading, speed, turn = plan[:-1, 2:].T
    rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn], axis=1)
    return plan[:, :3] - jnp.vstack([first, plan[:-1, :3] + 0.2 * rates])


TRAPPED = Problem(
    lambda plan, first: jnp.sum((plan - 1) ** 2),
    eq=unicycle_defects,
    ineq=lambda plan, first: 0.25 - jnp.sum(plan[:, :2] ** 2, axis=1),
    bounds=(np.array([-INF] * 3 + [-2, -2]), np.array([INF] * 3 + [2, 2])),
)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_start_inside_an_obstacle_is_infeasible(tol):
    """Past the first step, nothing holds the path, and the violation is flat."""
    first = np.random.default_rng(0).uniform(-0.2, 0.2, (32, 3))
    options = {"in_axes": (None, 0), "method": GradientFlow(), "tol": tol}
    found = solve_batch(TRAPPED, np.ones((8, 5)), first, **options)
    assert (found.status == Status.INFEASIBLE).all()


def test_a_restart_leaves_a_local_minimum_of_the_violation():
    """The row dips to 1 at zero, and its roots lie beyond humps at ±1.6."""
    problem = Problem(lambda x: jnp.sum(x**2), eq=lambda x: 1 + 5 * x**2 - x**4, bounds=(-4, 4))
    found = solve_batch(problem, np.linspace(-0.5, 0.5, 5)[:, None], method=GradientFlow())
    assert (found.status == Status.SUCCESS).all()
    close(found.x**2, (5 + 29**0.5) / 2)


@pytest.mark.parametrize(("rate", "ends"), [(0.99, False), (1.0, True)])
def test_a_restart_goes_on_while_it_nears_the_least_violation_so_far(rate, ends):
    iterate, tol = Iterate(*jnp.zeros((5, 1))), jnp.asarray(1e-8)

    def observe(monitor, violation):
        record = Record(iterate, (), *jnp.array([0, 0, violation, violation, INF]))
        return monitor.observe(record, jnp.ones(()), False, tol), None

    restarted = observe(Monitor.at(iterate, (), tol), 0.1)[0].afresh(tol, restarts=1)
    monitor, _ = jax.lax.scan(observe, restarted, rate ** jnp.arange(150.0))
    assert monitor.has_ended == ends and monitor.best.violation == 0.1
