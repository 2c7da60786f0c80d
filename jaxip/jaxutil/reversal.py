"""Derivatives of functions that JAX can differentiate in only one direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxip.jaxutil.loops import varying

ONE_WAY = ("while", "pure_callback", "ffi_call")  # What may have a forward rule alone.
NO_RULE = (NotImplementedError, RuntimeError, TypeError, ValueError)


def reverses(function: Callable[..., Any], *primals: Any) -> bool:
    """Whether JAX can differentiate `function` in reverse mode."""

    def pull(*primals: Any) -> Any:
        value, back = jax.vjp(function, *primals)
        return back(value)

    try:
        jax.eval_shape(pull, *primals)
    except NO_RULE:
        return False
    return True


def jvp_by_columns(
    function: Callable[..., Any], primals: tuple, tangents: tuple
) -> tuple[Any, Any]:
    """`jax.jvp`, through the whole Jacobian, so that it can be transposed."""
    weights, unravel = ravel_pytree(tangents)
    basis = varying(jnp.eye(weights.size, dtype=weights.dtype))
    push = jax.vmap(lambda along: jax.jvp(function, primals, unravel(along))[1], out_axes=-1)
    value, columns = function(*primals), push(basis)
    return value, jax.tree.map(lambda block: block @ weights.astype(block.dtype), columns)


def jvp_by_reversal(
    function: Callable[..., Any], primals: tuple, tangents: tuple
) -> tuple[Any, Any]:
    """`jax.jvp`, as the reverse derivative of the reverse derivative.

    What `jax.jvp` makes of a `custom_vjp` can be transposed, but neither run nor batched.
    """
    value, pull = jax.vjp(function, *primals)
    try:
        _, push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, value))
        return value, push(tangents)[0]
    except NO_RULE:
        # The rule itself has no derivative. One instance's gradient does not need it.
        return jax.jvp(function, primals, tangents)
