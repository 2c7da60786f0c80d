"""Equinox, Diffrax and optax work with a solve."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxip
from tests.problems import close


class Unit(eqx.Module):
    linear: eqx.nn.Linear
    activation: object

    def __call__(self, x):
        return self.activation(self.linear(x))


def unit(seed):
    return Unit(eqx.nn.Linear(2, "scalar", key=jax.random.key(seed)), jnp.tanh)


def test_an_equinox_module_as_the_variable_and_as_an_argument():
    points, teacher = np.random.default_rng(0).normal(size=(8, 2)), unit(1)
    problem = jaxip.Problem(
        lambda student, teacher: jnp.sum(jax.vmap(lambda x: student(x) - teacher(x))(points) ** 2),
        bounds=(-2, 2),
    )
    student = jaxip.solve(problem, unit(0), teacher).x
    assert eqx.tree_equal(student, teacher, atol=1e-6, typematch=False)


def test_a_diffrax_ode_inside_a_constraint():
    def left_after_a_second(rate):
        decay = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(decay, diffrax.Heun(), 0, 1, 1 / 64, 1.0, rate, max_steps=64).ys

    problem = jaxip.Problem(lambda rate: rate**2, ineq=lambda rate: left_after_a_second(rate) - 0.5)
    solution = jaxip.solve(problem, 1.0)
    assert solution.success
    close(solution.x, np.log(2), 1e-4)


def test_optax_trains_through_a_solve():
    # The layer projects its weights on the simplex.
    layer = jaxip.Problem(
        lambda x, w: jnp.sum((x - w) ** 2), eq=lambda x, w: x.sum() - 1, bounds=(0, None)
    )
    target, optimizer = jnp.array([0.2, 0.3, 0.5]), optax.sgd(0.25)

    @jax.jit
    @jax.value_and_grad
    def loss(weights):
        return jnp.sum((jaxip.solve(layer, np.ones(3), weights).x - target) ** 2)

    weights, losses = jnp.array([0.7, 0.2, 0.1]), []
    state = optimizer.init(weights)
    for _ in range(25):
        value, gradient = loss(weights)
        updates, state = optimizer.update(gradient, state)
        weights, losses = optax.apply_updates(weights, updates), [*losses, value]
    assert losses[0] > 0.1 and losses[-1] < 1e-10
