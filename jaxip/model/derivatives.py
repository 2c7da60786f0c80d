"""Exact derivatives from JAX, as products."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxip.linalg.operators import LinearMap

Function = Callable[[Array], Array]


def uses(jaxpr: Any, primitive: str) -> bool:
    """Whether a traced function holds `primitive`, at any depth."""
    return any(
        equation.primitive.name == primitive
        or any(uses(inner, primitive) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def jacobian(function: Function, x: Array, reverse_only: bool) -> tuple[Array, LinearMap]:
    """The value of `function` at `x`, and its Jacobian there."""
    if reverse_only:
        value, pull = jax.vjp(function, x)
        return value, LinearMap(
            (value.size, x.size),
            x.dtype,
            times=lambda vector: jax.vjp(pull, value)[1]((vector,))[0],
            transpose_times=lambda vector: pull(vector)[0],
            by_rows=True,
        )
    value, times = jax.linearize(function, x)

    def transpose_times(vector: Array) -> Array:
        return jax.linear_transpose(times, x)(vector)[0]

    return value, LinearMap((value.size, x.size), x.dtype, times, transpose_times)


def hessian(function: Function, x: Array, reverse_only: bool) -> Function:
    """The product with the Hessian of `function` at `x`."""
    if reverse_only:
        _, pull = jax.vjp(jax.grad(function), x)
        return lambda vector: pull(vector)[0]
    return jax.linearize(jax.grad(function), x)[1]
