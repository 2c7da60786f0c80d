"""Exact derivatives from JAX, as products."""

import enum
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.loops import varying
from jaxip.linalg.operators import LinearMap
from jaxip.linalg.vectors import dot

Function = Callable[[Array], Array]


class Mode(enum.Enum):
    """The directions in which JAX can differentiate a function."""

    BOTH = enum.auto()
    FORWARD = enum.auto()
    REVERSE = enum.auto()


def jacobian(function: Function, x: Array, mode: Mode) -> tuple[Array, LinearMap]:
    """The value of `function` at `x`, and its Jacobian there."""
    if mode is Mode.REVERSE:
        value, pull = jax.vjp(function, x)
        return value, LinearMap(
            (value.size, x.size),
            x.dtype,
            times=lambda vector: jax.vjp(pull, value)[1]((vector,))[0],
            transpose_times=lambda vector: pull(vector)[0],
            by_rows=True,
        )
    value, times = _linearize(function, x, mode)

    def transpose_times(vector: Array) -> Array:
        if mode is Mode.BOTH:
            return jax.linear_transpose(times, x)(vector)[0]
        basis = varying(jnp.eye(x.size, dtype=x.dtype))
        return jax.vmap(lambda direction: dot(vector, times(direction)))(basis)

    by_rows = mode is Mode.BOTH and value.size < x.size
    return value, LinearMap((value.size, x.size), x.dtype, times, transpose_times, by_rows=by_rows)


def gradient(function: Function, x: Array, weights: Array, mode: Mode) -> tuple[Array, Array]:
    """The value of `function` at `x`, and the gradient of its weighted sum."""
    value, products = jacobian(function, x, mode if mode is Mode.FORWARD else Mode.REVERSE)
    return value, products.transpose_times(varying(weights))


def hessian(gradient_at: Function, x: Array, mode: Mode, once: bool = False) -> Function:
    """The product with the Hessian at `x` of the function that has this gradient.

    One that is taken only `once`, if for many vectors, need not set apart what they share.
    """
    if mode is Mode.REVERSE:
        _, pull = jax.vjp(gradient_at, x)
        return lambda vector: pull(vector)[0]
    return functools.partial(_push, gradient_at, x) if once else _linearize(gradient_at, x, mode)[1]


def _push(function: Function, x: Array, vector: Array) -> Array:
    return jax.jvp(function, (x,), (vector,))[1]


def _linearize(function: Function, x: Array, mode: Mode) -> tuple[Array, Function]:
    if mode is Mode.BOTH:
        return jax.linearize(function, x)
    # JAX cannot linearize a `while_loop` twice over.
    return function(x), functools.partial(_push, function, x)
