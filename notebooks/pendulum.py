"""A pendulum with limited torque, whose optimal control is written out by hand."""

import jax.numpy as jnp

import jaxip

STEPS = 8
STEP_SECONDS = 0.25
MAX_TORQUE = 1.5
MAX_SPEED = 1.0


def dynamics(state, torque):
    """One step. The angle is measured from upright, so gravity pulls away from the target."""
    angle, speed = state[..., 0], state[..., 1]
    speed = speed + STEP_SECONDS * (jnp.sin(angle) + torque)
    return jnp.stack([angle + STEP_SECONDS * speed, speed], axis=-1)


def cost(plan, first_state, weights):
    return jnp.sum(plan["states"] ** 2 @ weights) + jnp.sum(plan["torques"] ** 2)


def defects(plan, first_state, weights):
    earlier = jnp.concatenate([first_state[None], plan["states"][:-1]])
    return plan["states"] - dynamics(earlier, plan["torques"])


LIMITS = {"states": jnp.array([jnp.inf, MAX_SPEED]), "torques": MAX_TORQUE}
PROBLEM = jaxip.Problem(cost, eq=defects, bounds=({k: -v for k, v in LIMITS.items()}, LIMITS))


def rest():
    """A plan that does nothing."""
    return {"states": jnp.zeros((STEPS, 2)), "torques": jnp.zeros(STEPS)}
