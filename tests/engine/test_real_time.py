"""Bounded work: `real_time=True`, and `as_solution` to begin a loop of ticks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Status

STEP, TICKS, LANE = 0.1, 60, 1.6
START = np.array([0.0, 0.5, 0.0, 4.0])


def drive(state, control):
    _, _, heading, speed = state
    turn = speed * jnp.tan(control[0]) / 2.5
    rate = jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, control[1]])
    return state + STEP * rate


def cost(state, control):
    errors = jnp.array([state[1] - 2 * jnp.sin(state[0] / 8), state[3] - 6, *control])
    return errors**2 @ jnp.array([1, 0.3, 2, 0.1])


CAR = jaxip.OptimalControl(
    lambda t, state, control, _: drive(state, control),
    lambda t, state, control, _: cost(state, control),
    steps=12,
    initial=lambda state: state,
    path=lambda t, state, control, _: jnp.array([state[1] - LANE, -state[1] - LANE]),
    control_bounds=(np.array([-0.3, -3.0]), np.array([0.3, 2.0])),
    scheme="discrete",
)
SHARES = jaxip.Problem(
    lambda x, p: jnp.sum(jnp.cosh(x - p[0] * np.arange(3.0))),
    eq=lambda x, p: x[0] * p[1] + x[1] - 0.3,
    ineq=lambda x, p: p[2] * x[1] ** 2 - 0.1,
    bounds=(-1.0, 1.0),
)


@jax.jit
def closed_loop(max_iter, misreadings):
    def tick(carry, misreading):
        plan, state = carry
        plan = jaxip.solve(CAR, plan, state + misreading, max_iter=max_iter, real_time=True)
        control = plan.x.controls[0]
        return (CAR.shift(plan), drive(state, control)), (cost(state, control), plan)

    first = jaxip.as_solution(CAR, CAR.guess(START, np.zeros(2)), START)
    return jax.lax.scan(tick, (first, START), misreadings)[1]


@functools.cache
def converged():
    costs, plans = closed_loop(100, np.zeros((TICKS, 4)))
    assert plans.success.all() and plans.x.states[:, 1, 1].max() > LANE - 1e-6
    return costs


def test_one_step_per_tick_is_nearly_as_good_as_convergence():
    costs, plans = closed_loop(1, np.zeros((TICKS, 4)))
    assert (plans.stats.iterations == 1).all() and (plans.status <= Status.MAX_ITERATIONS).all()
    assert (plans.stats.factorizations <= 4).all()
    np.testing.assert_allclose(costs.sum(), converged().sum(), rtol=0.1)


@pytest.mark.parametrize("max_iter", [1, 100])
@pytest.mark.parametrize("misreading", [np.nan, np.inf, 5.0])
def test_the_loop_recovers_from_a_bad_state(misreading, max_iter):
    misreadings = np.zeros((TICKS, 4))
    misreadings[10, 1] = misreading
    costs, plans = closed_loop(max_iter, misreadings)
    assert not plans.success[10]
    assert np.isfinite(misreading) or plans.status[10] >= Status.NON_FINITE
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((plans.x, plans.multipliers)))
    assert max_iter == 1 or plans.success[11:].all()
    np.testing.assert_allclose(costs[-20:].sum(), converged()[-20:].sum(), rtol=0.1)


@pytest.mark.parametrize("tick", range(5, 40, 5))
def test_an_infeasible_tick_does_not_jam_the_next(tick):
    misreadings = np.zeros((TICKS, 4))
    misreadings[tick, 1] = 5.0
    _, plans = closed_loop(100, misreadings)
    assert not plans.success[tick]
    for later in tick + 1 + np.flatnonzero(~plans.success[tick + 1 :]):
        # The wrong control may have left the car no way to keep its lane.
        state = plans.x.states[later, 0]
        assert jaxip.solve(CAR, CAR.guess(state, np.zeros(2)), state).status == Status.INFEASIBLE


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", range(3))
def test_a_tick_with_bad_data_keeps_the_plan(place, bad):
    data, options = np.array([2.0, 0.5, 0.6]), {"max_iter": 50, "real_time": True}
    last = jaxip.solve(SHARES, np.zeros(3), data, **options)
    spoilt = jaxip.solve(SHARES, last, np.where(np.arange(3) == place, bad, data), **options)
    assert last.success and spoilt.status == Status.NON_FINITE
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(spoilt.multipliers))
    np.testing.assert_allclose(spoilt.x, last.x, atol=0.11 if np.isinf(bad) else 1e-6)
    np.testing.assert_allclose(jaxip.solve(SHARES, spoilt, data, **options).x, last.x, atol=1e-6)


def test_each_instance_of_a_batch_ends_at_its_last_iterate():
    # The valley calls for the watchdog, and the second instance for restoration and restarts.
    valley = jaxip.Problem(
        lambda x, _: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        ineq=lambda x, radius: x @ x - radius,
    )
    start, radii = np.array([-1.2, 1.0]), np.array([4.0, -1.0, np.nan])
    options = {"in_axes": (None, 0), "max_iter": 300, "history": True, "real_time": True}
    batch = jax.device_get(jaxip.solve_batch(valley, start, radii, **options))
    assert batch.status[0] == Status.SUCCESS and batch.status[2] == Status.NON_FINITE
    assert not (batch.success[1] or batch.retried.any() or batch.history.restoration.any())
    np.testing.assert_allclose(batch.x[0], 1, atol=1e-6)
    np.testing.assert_array_equal(batch.x, batch.history.x[np.arange(3), batch.stats.iterations])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_as_solution_has_the_type_of_an_answer(dtype):
    problem = jaxip.Problem(
        lambda x, p: jnp.sum((x["a"] - p) ** 2) + x["b"] ** 2,
        eq=lambda x, p: {"sum": x["a"].sum() - x["b"]},
        complementary=lambda x, p: (x["a"][0], x["a"][1]),
    )
    x0 = {"a": np.ones(2, dtype), "b": 2}
    first = jaxip.as_solution(problem, x0, 3.0)
    later = jax.eval_shape(lambda: jaxip.solve(problem, first, 3.0, real_time=True))
    assert jax.eval_shape(lambda: first) == later
    assert first.x["b"] == 2 and not first.success and "max_iter" in first.message


def test_a_solve_from_as_solution_starts_cold():
    guess = CAR.guess(START, np.zeros(2))
    plain, wrapped = (
        jaxip.solve(CAR, x0, START, max_iter=2, real_time=True)
        for x0 in (guess, jaxip.as_solution(CAR, guess, START))
    )
    np.testing.assert_array_equal(plain.x.controls, wrapped.x.controls)


def test_real_time_is_a_static_flag():
    with pytest.raises(TypeError, match="`real_time` must be True or False"):
        jaxip.solve(CAR, CAR.guess(START, np.zeros(2)), START, real_time=1e-3)
