"""Every pair of awkward numbers gives what XLA gives, as data and as constants."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends import ways

TYPES = list(map(np.dtype, "? i1 u1 i2 i4 u4 i8 u8 f4 f8".split()))
COMMON = [lax.max, lax.min, lax.lt, lax.ge, lax.eq, lax.ne]
ON_NUMBERS = [*COMMON, lax.add, lax.sub, lax.mul, lax.div, lax.rem, jnp.remainder]
ON_NUMBERS += [lambda a, b: lax.clamp(b, a, b * b), lambda a, _: [-a, abs(a), jnp.sign(a), a**3]]
ON_BITS = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, lambda a, _: ~a]
SHIFTS = [lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical]
ROUNDINGS = [jnp.floor, jnp.ceil, jnp.rint, lax.round, jnp.sqrt, jnp.isfinite, jnp.isnan]
OPERATIONS = {
    "b": COMMON + ON_BITS,
    **dict.fromkeys("iu", [*ON_NUMBERS, *ON_BITS, *SHIFTS, jnp.floor_divide]),
    "f": [*ON_NUMBERS, jnp.copysign, jnp.arctan2, lambda a, _: [f(a) for f in ROUNDINGS]],
}


def awkward(dtype):
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        sizes = [0, 0.5, 1, 2.5, 255.5, 2.0**31, 2.0**63, 2.0**64, np.inf]
        return np.array([*sizes, *(-np.array(sizes)), np.nan], dtype)
    limits, small = np.iinfo(dtype), np.array([0, 1, 2, 7, -1, -7]).astype(dtype)
    edges = [limits.min, limits.min + 1, limits.max, limits.max // 3, limits.bits - 1, limits.bits]
    return np.r_[small, np.array(edges, dtype)]


def everything(a, b):
    pair = jnp.broadcast_arrays(a[:, None], b[None, :])
    results = [operation(*pair) for operation in OPERATIONS[a.dtype.kind]]
    return results, [lax.convert_element_type(a, dtype) for dtype in TYPES]


@functools.cache
def expected(dtype):
    return ways.reference(everything, *[awkward(dtype)[None]] * 2)


def compare(way, function, dtypes):
    found = way(function, *(awkward(dtype)[None] for dtype in dtypes))
    for own, dtype in zip(found, dtypes, strict=True):
        ways.assert_same(
            own, expected(dtype), np.finfo(dtype).eps if dtype.kind == "f" else 0, dtype
        )


def on_data(*arrays):
    return [everything(a, a) for a in arrays]


@pytest.mark.parametrize("way", ways.ON_HOST[:1] + ways.COLD[1:])
def test_on_data(way):
    compare(way, on_data, TYPES)


@pytest.mark.parametrize("way", ways.ON_AVX2[1:] + ways.ON_ARM64[1:])
@pytest.mark.parametrize("dtype", ["i4", "u8", "f4", "f8"])
def test_on_other_processors(way, dtype):
    compare(way, on_data, [np.dtype(dtype)])


@pytest.mark.parametrize("way", ways.ON_HOST[:1])
@pytest.mark.parametrize("known", [(0,), (1,), (0, 1)])
def test_on_constants(way, known):
    """Each is a literal of its own, so that the simplifications see it."""

    def function(*arrays):
        pairs = [
            [jnp.asarray(awkward(a.dtype)) if side in known else a for side in (0, 1)]
            for a in arrays
        ]
        return [everything(*pair) for pair in pairs]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxip.compiler.arrays.FEW_VALUES", 32)
        compare(way, function, list(map(np.dtype, ["?", "i4", "u1", "f8"])))
