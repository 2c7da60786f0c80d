"""A plan that is reported as a success is one that the true system follows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip import OptimalControl, Trajectory, solve
from jaxip.frontends.schemes import RADAU_SLOPES
from tests.frontends.test_optimal_control import follow
from tests.problems import close

pytestmark = pytest.mark.filterwarnings("error:The true system")
PRICES = np.array([1.0, 4, 1, 4, 1, 4])


def tariff(hour, **more):
    def cost(t, x, u):
        return jnp.asarray(PRICES, u.dtype)[(t // hour).astype(int)] * u**2 / hour

    return OptimalControl(follow, cost, steps=6, duration=6 * hour, initial=0.0, **more)


def test_data_that_jump_between_steps():
    problem = tariff(1.0, final=lambda x: x - 15)
    plan = solve(problem, problem.guess(0, 0))
    close(plan.x.controls, 4 / PRICES)
    close(plan.objective, 60)


@pytest.mark.parametrize("scheme", ["rk4", "radau"])
@pytest.mark.parametrize("hour, substeps", [(0.1, 1), (1 / 3, 3), (3600.0, 2)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_step_reads_its_own_data_despite_rounding(scheme, hour, substeps, dtype):
    problem = tariff(hour, scheme=scheme, substeps=substeps, path=lambda t, x, u: t // hour - u)
    plan = problem.guess(np.zeros((), dtype), np.zeros((), dtype))
    plan = plan._replace(controls=np.arange(6, dtype=dtype))
    cost, rows = jax.jit(lambda x: (problem.objective(x), problem.ineq(x)))(plan)
    close(cost, PRICES @ np.arange(6) ** 2, 1e-4)
    close(rows["path"][:-1], 0)


def test_a_path_row_on_the_state_alone_by_value():
    problem = OptimalControl(
        follow,
        lambda t, x, u, D, first: 0.01 * u**2,
        steps=4,
        duration=4.0,
        initial=lambda D, first: first,
        final_cost=lambda x, D, first: -x,
        path=lambda t, x, u, D, first: jnp.array([1.0, 0]) * x + D * u - jnp.array([1.0, 2]),
    )
    for first in 0.0, 1.5:  # A given state may break such a row.
        plan = solve(problem, problem.guess(0, 0), np.array([0.0, 1]), first)
        assert plan.success
        close(plan.x.states[-1], 1)
    # With the control in it, the row holds at the start of each step: x₃ + u₃ / 2 ≤ 1 and u₃ ≤ 2.
    plan = solve(problem, problem.guess(0, 0), np.array([0.5, 1]), 0.0)
    close(plan.x.states[-2:], [0, 2])


def motor(**more):
    return OptimalControl(
        lambda t, x, u, lag: jnp.array([(u - x[0] - 0.1 * x[1]) / lag, 10 * x[0] - 0.1 * x[1]]),
        lambda t, x, u, lag: u**2,
        steps=20,
        duration=1.0,
        initial=[0, 0],
        final=lambda x, lag: x[1] - 50,
        control_bounds=(-24, 24),
        **more,
    )


def test_an_unstable_integrator_warns_with_the_step_and_the_cure():
    problem, words = motor(), "step 19.*`substeps`.*radau"
    start = problem.guess([0, 0], 0)
    with pytest.warns(UserWarning, match=words) as caught:
        plan = solve(problem, start, 0.01)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert plan.integration_error.shape == (20,) and plan.integration_error[-1] > 0.5
    assert solve(problem, start, 0.2).integration_error.max() < 1e-4

    sweep = jax.jit(jax.vmap(lambda lag: solve(problem, start, lag).objective))
    with pytest.warns(UserWarning, match=f"2 plans.*{words}"):
        sweep(np.array([0.01, 0.2, 0.01])).block_until_ready()
    sweep(np.full(3, 0.2)).block_until_ready()


@pytest.mark.parametrize("scheme", ["rk4", "radau"])
def test_the_estimate_is_near_the_true_error(scheme):
    """For one step of x′ = λx from 1, mild and stiff."""
    rates = np.array([-0.3, 0.5, -1.0] + ([-8, -100, -1e4] if scheme == "radau" else []))
    problem = OptimalControl(
        lambda t, x, u, rate: rate * x, follow, steps=1, duration=1, initial=1, scheme=scheme
    )

    def errors(rate):
        if scheme == "rk4":
            within, end = None, jnp.polyval(1 / jnp.array([24.0, 6, 2, 1, 1]), rate)
        else:
            points = jnp.linalg.solve(RADAU_SLOPES - rate * np.eye(3), RADAU_SLOPES.sum(axis=1))
            within, end = points[None, :2], points[2]
        plan = Trajectory(jnp.stack([1.0, end]), jnp.zeros(1), 1.0, within)
        return problem._integration_error()(plan, rate)[0], abs((end - jnp.exp(rate)) / (end - 1))

    estimated, true = jax.jit(jax.vmap(errors))(rates)
    assert np.all(abs(np.log(estimated / true)) < np.log(2))
