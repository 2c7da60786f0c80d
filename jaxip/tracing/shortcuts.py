"""Functions that have a form of their own for a tape."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxip.tracing.loops import varying
from jaxip.tracing.shards import reshaped
from jaxip.tracing.tape.operations import Operation

Arrays = Callable[..., Sequence[Any]]

_shortcut = Primitive("shortcut")
_shortcut.multiple_results = True


def with_shortcut(
    function: Arrays, unrolled: Arrays, shapes: Sequence[tuple[int, ...]], *arrays: Array
) -> list[Array]:
    """`function(*arrays)`, or on a tape `unrolled(algebra, *references)`. It has no derivative.

    The results have these `shapes`, and the type of the first array. Neither form is traced until
    it is needed, and `function` must fit into one kernel.
    """
    params = {"function": function, "unrolled": unrolled, "shapes": tuple(shapes)}
    return _shortcut.bind(*varying(arrays), **params)


def _types(first: Any, *_: Any, shapes: Sequence[Any], **__: Any) -> list[Any]:
    return [reshaped(first, shape) for shape in shapes]


def _run(*arrays: Array, function: Arrays, **_: Any) -> Sequence[Array]:
    return function(*arrays)


def _batched(arrays: Any, axes: Any, function: Arrays, shapes: Any, **_: Any) -> tuple[Any, Any]:
    return jax.vmap(function, tuple(axes))(*arrays), [0] * len(shapes)


_shortcut.def_impl(_run)
_shortcut.def_abstract_eval(_types)
batching.primitive_batchers[_shortcut] = _batched
mlir.register_lowering(_shortcut, mlir.lower_fun(_run))


def leading_power(values: Array) -> Array:
    """The largest power of two that is at most each of these positive, normal floats."""
    return with_shortcut(_without_mantissa, _unrolled_power, [values.shape], values)[0]


def _without_mantissa(values: Array) -> list[Array]:
    bits = values.view(f"int{8 * values.dtype.itemsize}")
    cleared = (bits & -(2 ** jnp.finfo(values.dtype).nmant)).view(values.dtype)
    return [jnp.where(jnp.isnan(values), values, cleared)]


LEADING_POWER = Operation(
    "leading_power", 1, lambda a: _without_mantissa(a)[0], lambda a: a / (2 * np.frexp(a)[0])
)


def _unrolled_power(algebra: Any, refs: np.ndarray) -> list[np.ndarray]:
    return [algebra.apply(LEADING_POWER, refs)]
