"""Types that the IR lacks, held in those that it has. Each keeps the bytes that JAX gives it.

A random key is a last axis of integers, and a complex number one of two floats. A float of 16 bits
is an integer, and is computed with in float32. `float0`, which has no bits, is a flag.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.compiler import complexes, stablehlo
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.primitives import ELEMENTWISE, MOVES, Equation, bind

TYPES = frozenset(map(np.dtype, "? f4 f8 i1 i2 i4 i8 u1 u2 u4 u8".split()))
HALVES = frozenset(map(np.dtype, [jnp.float16, jnp.bfloat16]))
SINGLE = jnp.finfo(np.float32)
HALF_BITS, HALF_SIGN = 16, 0x8000


def is_key(dtype: Any) -> bool:
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def is_needed(equation: Equation) -> bool:
    return not TYPES.issuperset(_dtypes(equation))


def has_halves(equation: Equation) -> bool:
    return not HALVES.isdisjoint(_dtypes(equation))


def is_by_entry(equation: Equation) -> bool:
    """Whether it only moves or combines entries, so that its encoded form folds in NumPy."""
    return equation.primitive.name in ELEMENTWISE or equation.primitive.name in MOVES


def _dtypes(equation: Equation) -> list[Any]:
    return [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)]


def kind_of(kind: Any) -> Any:
    """The shape and type of the array that holds one of this `kind`."""
    dtype: Any = getattr(kind, "dtype", None)
    if dtype in TYPES:
        return kind
    if dtype in HALVES or dtype == jax.dtypes.float0:
        return jax.ShapeDtypeStruct(kind.shape, np.uint16 if dtype in HALVES else bool)
    if is_key(dtype):
        return jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct(kind.shape, dtype))
    if getattr(dtype, "kind", None) == "c":
        return jax.ShapeDtypeStruct((*kind.shape, 2), np.finfo(dtype).dtype)
    raise Unsupported(f"it computes with the type {dtype or kind}")


def blank(var: Any) -> np.ndarray:
    """Zeros in the place of a variable."""
    held = kind_of(var.aval)
    return np.zeros(held.shape, held.dtype)


def encoded(value: Any, kind: Any) -> np.ndarray:
    """A constant of this `kind`, as the IR holds it."""
    if kind.dtype in TYPES:
        return np.asarray(value, kind.dtype)
    held = kind_of(kind)
    if kind.dtype == jax.dtypes.float0:
        return np.zeros(held.shape, held.dtype)
    if is_key(kind.dtype):
        with jax.core.eval_context():
            return np.asarray(jax.random.key_data(value))
    return np.array(value, kind.dtype).ravel().view(held.dtype).reshape(held.shape)


def decoded(array: np.ndarray, kind: Any) -> Any:
    """The inverse of `encoded`."""
    if kind.dtype in TYPES:
        return array
    if kind.dtype == jax.dtypes.float0:
        return np.zeros(kind.shape, kind.dtype)
    if is_key(kind.dtype):
        with jax.core.eval_context():
            return jax.random.wrap_key_data(jnp.asarray(array), dtype=kind.dtype)
    return array.flatten().view(kind.dtype).reshape(kind.shape)


def function_of(equation: Equation) -> Callable[..., list[Array]]:
    """What the equation does, to encoded arrays."""
    dtypes = _dtypes(equation)
    if all(var.aval.dtype == jax.dtypes.float0 for var in equation.outvars):
        return lambda *_: [jnp.zeros(var.aval.shape, bool) for var in equation.outvars]
    if has_halves(equation):
        return functools.partial(_in_single_precision, equation)
    if any(map(is_key, dtypes)) or jax.dtypes.float0 in dtypes:
        return stablehlo.function_of(equation)
    return complexes.function_of(equation)


def _in_single_precision(equation: Equation, *operands: Array) -> list[Array]:
    name, results = equation.primitive.name, [var.aval.dtype for var in equation.outvars]
    if name == "bitcast_convert_type":
        return [lax.bitcast_convert_type(operands[0], kind_of(equation.outvars[0].aval).dtype)]
    if name in ("ffi_call", "nextafter"):
        raise Unsupported("it depends on the bits of a 16-bit float")
    wide = [
        _widened(array, atom.aval.dtype) if atom.aval.dtype in HALVES else array
        for array, atom in zip(operands, equation.invars, strict=True)
    ]
    named = [key for key, v in equation.params.items() if isinstance(v, np.dtype) and v in HALVES]
    outputs = bind(equation, wide, **dict.fromkeys(named, SINGLE.dtype))
    pairs = zip(outputs, results, strict=True)
    return [_narrowed(array, dtype) if dtype in HALVES else array for array, dtype in pairs]


def _format(dtype: np.dtype) -> tuple[int, int, int]:
    """The bits that float32 has more, its exponent's greater bias in place, and infinity's bits."""
    half = jnp.finfo(dtype)
    rebias = (SINGLE.maxexp - half.maxexp) << SINGLE.nmant
    return int(SINGLE.nmant - half.nmant), int(rebias), int((2**half.nexp - 1) << half.nmant)


def _widened(bits: Array, dtype: np.dtype) -> Array:
    (extra, rebias, infinity), half = _format(dtype), jnp.finfo(dtype)
    size, sign = (bits.astype(np.uint32) & mask for mask in (HALF_SIGN - 1, HALF_SIGN))
    wide = (size << extra) + jnp.where(size >= infinity, 2 * rebias, rebias).astype(np.uint32)
    if rebias:
        subnormal = size.astype(np.float32) * float(half.smallest_subnormal)
        wide = jnp.where(size >> half.nmant == 0, subnormal.view(np.uint32), wide)
    return (wide | sign << HALF_BITS).view(np.float32)


def _narrowed(array: Array, dtype: np.dtype) -> Array:
    """Rounded to the nearest, and ties to even."""
    (extra, rebias, infinity), half = _format(dtype), jnp.finfo(dtype)
    size = abs(array).view(np.uint32)
    bits = (size - rebias + (2 ** (extra - 1) - 1) + (size >> extra & 1)) >> extra
    if rebias:
        subnormal = jnp.rint(abs(array) / float(half.smallest_subnormal)).astype(np.uint32)
        bits = jnp.where(abs(array) < float(half.tiny), subnormal, bits)
    bits = jnp.where(array != array, HALF_SIGN - 1, jnp.minimum(bits, infinity))
    return (bits | array.view(np.uint32) >> HALF_BITS & HALF_SIGN).astype(np.uint16)
