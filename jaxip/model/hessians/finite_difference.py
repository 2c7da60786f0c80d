"""Hessian products from differences of gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxip.jaxutil.arrays import epsilon, tiny
from jaxip.linalg.operators import Operator
from jaxip.model.hessians.base import Hessian, Lagrangian


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FiniteDifference(Hessian):
    """Hessian products from two gradients each, for models that JAX differentiates only once.

    The products are accurate to the square root of the rounding error, so iteration counts are
    close to those of the exact Hessian. Both gradients are taken inside the bounds.
    """

    def operator(self, lagrangian: Lagrangian, memory: Any) -> Operator:
        x, gradient = lagrangian.x, lagrangian.gradient
        lower, upper = lagrangian.model.form.limits[:, : x.size]
        roomy = jnp.where(upper - x >= x - lower, 1.0, -1.0).astype(x.dtype)
        reach = jnp.minimum(epsilon(x) ** 0.5 * jnp.maximum(1.0, jnp.abs(x)), (upper - lower) / 2)

        def product(vector: Array) -> Array:
            # The vector is the difference of two parts, each of which points to the roomier side.
            length = 1 / jnp.maximum(jnp.max(jnp.abs(vector) / (reach + tiny(x))), tiny(x))
            parts = roomy[None, :] * jnp.maximum(jnp.stack([roomy, -roomy]) * vector[None, :], 0.0)
            # In a loop, the gradient is compiled once.
            ahead, behind = lax.map(lambda part: gradient(x + length * part), parts)
            return (ahead - behind) / length

        return lagrangian.hold(product)
