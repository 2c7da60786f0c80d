"""Far from a minimum the Hessian needs a shift, which must not take the solve over."""

import jax.numpy as jnp
import numpy as np

from bench.models import everyday
from jaxip import Problem, Status, solve_batch
from tests.problems import close
from tests.sweeps import sweep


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
    plans = sweep(everyday.manipulator, 30, 16)
    assert (plans.status == Status.SUCCESS).all() and plans.stats.iterations.mean() < 20
    # Ipopt's minimum, in which the arm swings down first. Lifting it at once costs 181.48.
    close(plans.objective[0], 161.4507, 1e-3)
