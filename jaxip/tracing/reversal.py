"""Forward derivatives of functions that have only reverse rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp`, as the reverse derivative of the reverse derivative.

    What `jax.jvp` makes of a `custom_vjp` can be transposed, but neither run nor batched.
    """
    value, pull = jax.vjp(function, *primals)
    try:
        _, push = jax.vjp(pull, jax.tree.map(jnp.zeros_like, value))
        return value, push(tangents)[0]
    except (NotImplementedError, TypeError, ValueError):
        # The rule itself has no derivative. One instance's gradient does not need it.
        return jax.jvp(function, primals, tangents)
