"""Model-predictive control in one `lax.scan`, warm-started at each step."""

import jax
import jax.numpy as jnp
from pendulum import PROBLEM, dynamics, rest

import jaxip

jax.config.update("jax_enable_x64", True)
WEIGHTS = jnp.array([6.0, 0.8])
DURATION = 40


@jax.jit
def closed_loop(state, gusts):
    def step(carry, gust):
        state, earlier = carry
        solution = jaxip.solve(PROBLEM, earlier, state, WEIGHTS)
        torque = solution.x["torques"][0]
        return (dynamics(state, torque + gust), solution), (state, torque, solution)

    first = jaxip.solve(PROBLEM, rest(), state, WEIGHTS)
    return first, jax.lax.scan(step, (state, first), gusts)[1]


gusts = 0.1 * jax.random.normal(jax.random.key(0), (DURATION,))
first, (states, torques, solutions) = closed_loop(jnp.array([1.4, 0.5]), gusts)
print(solutions.message)
print(f"The angle went from {states[0, 0]:.2f} to {states[-1, 0]:.2f}.")
print(f"Iterations: {first.stats.iterations} cold, {solutions.stats.iterations.mean():.1f} warm.")
