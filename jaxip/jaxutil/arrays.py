"""Arrays and pytrees whose types and precision hold under any of JAX's settings."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxip.jaxutil.fence import fence

T = TypeVar("T")
PyTree = Any


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    is_flag = np.shape(condition) == () and jnp.result_type(condition) == np.bool_

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # This takes a third of the time to trace, which counts for the many leaves of a state.
        if is_flag and isinstance(a, jax.core.Tracer) and jax.typeof(a) == jax.typeof(b):
            return jax.lax.select_n(condition, b, a)
        return jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def count(value: ArrayLike) -> Array:
    """A counter, of one type whether or not x64 is on."""
    return _typed(value, np.int32)


def flag(value: ArrayLike) -> Array:
    return _typed(value, np.bool_)


def scalar(value: ArrayLike, like: Array) -> Array:
    """`value` in the precision of `like`."""
    return _typed(value, like.dtype)


def _typed(value: Any, dtype: Any) -> Array:
    # `jnp.asarray` takes as long to trace as an operation does.
    if isinstance(value, jax.core.Tracer) and value.dtype == dtype and not value.weak_type:
        return value
    return jnp.asarray(value, dtype)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """A floor for denominators, whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def join(parts: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.concatenate`, in a form that every supported compiler gets right."""
    # XLA's simplifier breaks on a slice of a concatenation that has an empty part.
    filled = [part for part in parts if part.shape[axis]] or parts[:1]
    return jnp.concatenate([fence(part) for part in filled] if len(filled) > 1 else filled, axis)


def stack(parts: Sequence[Array]) -> Array:
    """`jnp.stack`, in a form that every supported compiler gets right."""
    return jnp.stack([fence(part) for part in parts])


def stored(tree: T) -> T:
    """`tree`, computed once and kept in memory, however it was put together."""
    return jax.lax.optimization_barrier(tree)


def in_full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, without the rounding that accelerators apply to the inputs of matrix products."""

    def precise(*inputs: Any, **named: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*inputs, **named)

    return precise


def zeros_like_result(compute: Callable[[], T]) -> T:
    """Zeros in the shape of `compute()`, which is traced but not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))
