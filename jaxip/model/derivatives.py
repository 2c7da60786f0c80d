"""Exact derivatives from JAX, as products."""

from collections.abc import Callable

import jax
from jax import Array

from jaxip.linalg.operators import LinearMap


def jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, LinearMap]:
    """The value of `function` at `x`, and its Jacobian there."""
    value, times = jax.linearize(function, x)

    def transpose_times(vector: Array) -> Array:
        return jax.linear_transpose(times, x)(vector)[0]

    return value, LinearMap((value.size, x.size), x.dtype, times, transpose_times)


def hessian(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """The product with the Hessian of `function` at `x`."""
    return jax.linearize(jax.grad(function), x)[1]
