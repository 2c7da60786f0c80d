"""Hock and Schittkowski's problem 71, a line and a cart. Pickled problems name these functions."""

import jax.numpy as jnp


def objective(x, p):
    return x[0] * x[3] * x[:3].sum() + x[2]


def sphere(x, p):
    return {"radius": x @ x - p[1]}


def volume(x, p):
    return p[0] - x.prod()


def residuals(x, data):
    return x[0] + x[1] * jnp.arange(len(data), dtype=float) - data


def dynamics(time, state, control, start):
    return jnp.stack([state[1], control])


def initial(start):
    return start


def effort(time, state, control, start):
    return control**2


def at_rest(state, start):
    return state
