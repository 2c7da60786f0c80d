"""Inverse optimal control: recover a controller's cost weights from its trajectories."""

import jax
import jax.numpy as jnp
import optax
from pendulum import PROBLEM, rest

import jaxip

jax.config.update("jax_enable_x64", True)
TRUE_WEIGHTS = jnp.array([6.0, 0.8])
TRAJECTORIES = 16
EPOCHS = 250

spread = jnp.array([1.5, 0.5])
first_states = spread * jax.random.uniform(jax.random.key(0), (TRAJECTORIES, 2), minval=-1)


def plans(weights):
    return jaxip.solve_batch(PROBLEM, rest(), first_states, weights, in_axes=(None, 0, None))


def loss(log_weights, observed):
    predicted = plans(jnp.exp(log_weights))
    errors = jnp.sum((predicted.x["states"] - observed) ** 2, axis=(1, 2))
    # A failed instance has derivative zero, but its value still needs a mask.
    return jnp.mean(errors, where=predicted.success)


optimizer = optax.adam(optax.cosine_decay_schedule(0.2, EPOCHS), b1=0.8, b2=0.9)


@jax.jit
def epoch(log_weights, state, observed):
    value, gradient = jax.value_and_grad(loss)(log_weights, observed)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(log_weights, updates), state, value


observed = plans(TRUE_WEIGHTS).x["states"]
log_weights = jnp.zeros(2)
state, losses = optimizer.init(log_weights), []
for _ in range(EPOCHS):
    log_weights, state, value = epoch(log_weights, state, observed)
    losses.append(value)

weights = jnp.exp(log_weights)
error = jnp.max(jnp.abs(weights / TRUE_WEIGHTS - 1))
print(f"Recovered {weights} for {TRUE_WEIGHTS}: the largest relative error is {error:.1e}.")
