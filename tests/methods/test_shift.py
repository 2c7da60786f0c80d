"""Far from a minimum the Hessian needs a shift, which must not take the solve over."""

import jax
import jax.numpy as jnp
import numpy as np

from bench.models import applications, everyday
from jaxip import GradientFlow, OptimalControl, Problem, Status, solve_batch
from tests.problems import close

SWEEP = {"in_axes": (None, 0), "method": GradientFlow()}


def car(time, state, control, _):
    (heading, speed), (push, steering) = state[2:], control
    turn = jnp.tan(steering) / 2.7
    return jnp.r_[speed * jnp.array([jnp.cos(heading), jnp.sin(heading), turn]), push]


def test_the_shift_and_the_multipliers_do_not_inflate_each_other():
    parking = OptimalControl(
        dynamics=car,
        cost=lambda time, state, control, _: 1 + 0.1 * control @ control,
        steps=25,
        duration=(1.0, 40.0),
        initial=lambda pose: jnp.r_[pose, 0],
        final=lambda state, _: state,
        control_bounds=(-np.array([1, 0.6]), np.array([1, 0.6])),
    )
    poses = np.random.default_rng(0).uniform([-10, -5, -2], [10, 5, 2], (32, 3))
    guess = parking.guess(np.zeros(4), np.zeros(2))
    plans = solve_batch(parking, guess, poses, history=True, max_iter=200, **SWEEP)
    assert plans.success.all()
    assert np.median(np.nanmax(plans.history.shift, axis=1)) < 1e3


def test_the_barrier_waits_for_a_hessian_that_needs_no_shift():
    """Spread nine points in a square. The last variable is their least distance."""
    one, other = np.triu_indices(9, 1)

    def crowding(x):
        points = x[:-1].reshape(9, 2)
        return x[-1] ** 2 - jnp.sum((points[one] - points[other]) ** 2, axis=1)

    problem = Problem(lambda x: -x[-1], ineq=crowding, bounds=(0.0, 1.0))
    found = solve_batch(problem, np.random.default_rng(0).uniform(0, 1, (64, 19)))
    assert found.success.all() and found.stats.iterations.mean() < 30
    close(found.objective.min(), -0.5)


def test_a_torque_is_not_held_back_like_an_angle():
    arm = everyday.manipulator(applications.jax_ops(), 30)
    problem = Problem(arm.f, arm.eq, arm.ineq, (arm.lower, arm.upper))
    with jax.numpy_rank_promotion("allow"):
        plans = solve_batch(problem, arm.x0, arm.draw(np.random.default_rng(0), 16), **SWEEP)
    assert (plans.status == Status.SUCCESS).all() and plans.stats.iterations.mean() < 20
    # Ipopt's minimum, in which the arm swings down first. Lifting it at once costs 181.48.
    close(plans.objective[0], 161.4507, 1e-3)
