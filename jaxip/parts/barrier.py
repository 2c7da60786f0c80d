"""Rules that lower the barrier parameters."""

import jax.numpy as jnp
from jax import Array

from jaxip.control import dot, epsilon, largest, norm, tiny
from jaxip.parts.iterate import Iterate, inward
from jaxip.parts.protocol import Context

LEAST_KEEP = 0.995
SLOWEST_DECREASE = 0.25
FASTEST_DECREASE = 0.01  # Times the error. The paper's exp(−1/θ) alone underflows.
LARGE_MULTIPLIER = 100.0  # Beyond this, the dual error counts relative to the multipliers.


def keep(iterate: Iterate) -> Array:
    """The share `τ` of each gap that one step may use (gradient flow, 18)."""
    closest = jnp.maximum(norm(iterate.barrier), epsilon(iterate.primal) ** 0.5)
    return jnp.maximum(LEAST_KEEP, 1.0 - closest)


def stationarity(context: Context, iterate: Iterate) -> Array:
    gradient = context.local.lagrangian_gradient(iterate.multipliers) - inward(iterate.duals)
    return jnp.where(context.model.form.free, gradient, 0.0)


def errors(context: Context, iterate: Iterate) -> tuple[Array, Array]:
    """The dual and the primal errors by which barrier rules judge progress."""
    multipliers = jnp.maximum(largest(iterate.multipliers), largest(iterate.duals))
    dual = stationarity(context, iterate) / jnp.maximum(1.0, multipliers / LARGE_MULTIPLIER)
    return dual, context.local.residual - context.elasticity * iterate.multipliers


def with_parameters(context: Context, iterate: Iterate, barrier: Array) -> Iterate:
    floored = jnp.maximum(barrier, context.barrier_floor)
    return iterate._replace(barrier=jnp.where(context.model.form.bounded, floored, 0.0))


def per_limit(context: Context, iterate: Iterate) -> Iterate:
    """One parameter per limit, by (19) to (23) of the gradient-flow paper."""
    products = iterate.gaps * iterate.duals
    limits = jnp.maximum(jnp.sum(context.model.form.bounded, dtype=products.dtype), 1)
    squares = sum(dot(part, part) for part in (*errors(context, iterate), products))
    error = jnp.sqrt(squares / limits)
    theta = jnp.where(error >= 1, error, error**2)
    shares = theta * products / jnp.maximum(dot(products, products), tiny(theta))
    decrease = jnp.minimum(
        SLOWEST_DECREASE, jnp.maximum(jnp.exp(-1 / theta), FASTEST_DECREASE * error)
    )
    proposal = decrease * jnp.maximum(shares, jnp.sum(products) / limits)
    return with_parameters(context, iterate, jnp.minimum(proposal, iterate.barrier))
