"""Primitives that are written in others, in JAX. Each takes the primitive's own parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.compiler import factorisations
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil import windows
from jaxip.jaxutil.primitives import opened

LARGEST_UNROLLED = 8  # Rows of a matrix whose pivots are chosen by selections, with no indexing.
DIGAMMA_SHIFT = 10  # From here on, the series is exact in float64.
DIGAMMA_SERIES = 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12  # B₂ₖ / 2k.


def _stackwise(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function`, whose first array has this `rank`, for any number of leading axes."""

    def mapped(*arrays: Array, **params: Any) -> Any:
        single = functools.partial(function, **params)
        for _ in range(arrays[0].ndim - rank):
            single = jax.vmap(single)
        return single(*arrays)

    return mapped


def _reduce(*operands: Array, jaxpr: Any, dimensions: tuple[int, ...], **_: Any) -> list[Array]:
    """With a function of the user's, on pairs of neighbours until one entry is left."""
    arrays, starts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    kept = [axis for axis in range(arrays[0].ndim) if axis not in dimensions]
    shape = [arrays[0].shape[axis] for axis in kept]
    combine = functools.partial(jax.core.eval_jaxpr, *opened(jaxpr))
    for _axis in range(len(shape) + 1):
        combine = jax.vmap(combine)
    lines = [
        jnp.vstack(
            [
                jnp.full((1, *shape, 1), start),
                a.transpose(*dimensions, *kept).reshape(-1, *shape, 1),
            ]
        )[..., 0]
        for a, start in zip(arrays, starts, strict=True)
    ]
    for _round in range((len(lines[0]) - 1).bit_length()):
        even = len(lines[0]) // 2 * 2
        pairs = combine(*(line[first:even:2] for first in (0, 1) for line in lines))
        lines = [jnp.concatenate([a, line[even:]]) for a, line in zip(pairs, lines, strict=True)]
    return [line[0] for line in lines]


def _digamma(x: Array) -> Array:
    """Reflection, recurrence and the asymptotic series. JAX's own form takes far longer."""
    z = jnp.where(x < 0, 1 - x, x)
    far = z + DIGAMMA_SHIFT
    series, step = jnp.zeros_like(x), far**-2
    for term in reversed(DIGAMMA_SERIES):
        series = (series + term) * step
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (z + k) for k in range(DIGAMMA_SHIFT))
    angle = np.pi * (x - jnp.round(x))
    value = jnp.where(x < 0, value - np.pi * jnp.cos(angle) / jnp.sin(angle), value)
    return jnp.where((x <= 0) & (x == jnp.floor(x)), np.nan, value)


def _population_count(array: Array) -> Array:
    """Neighbouring counts are added, in fields that double in width."""
    bits, counts = 8 * array.dtype.itemsize, array.view(f"u{array.dtype.itemsize}")
    for width in (1 << power for power in range(bits.bit_length() - 1)):
        mask = counts.dtype.type((2**bits - 1) // (2**width + 1))
        counts = (counts & mask) + (counts >> width & mask)
    return counts.astype(array.dtype)


def _leading_zeros(array: Array) -> Array:
    for power in range((8 * array.dtype.itemsize).bit_length() - 1):
        array |= lax.shift_right_logical(array, array.dtype.type(1 << power))
    return _population_count(~array)


def _reduce_precision(array: Array, exponent_bits: int, mantissa_bits: int) -> Array:
    """Ties go to even. What the narrower exponent cannot hold becomes zero or infinite."""
    kind, bits = jnp.finfo(array.dtype), array.view(f"u{array.dtype.itemsize}")
    if (extra := int(kind.nmant) - mantissa_bits) > 0:
        bits = (
            (bits + bits.dtype.type(2 ** (extra - 1) - 1) + (bits >> extra & 1)) >> extra << extra
        )
    rounded, limit = bits.view(array.dtype), 2 ** (exponent_bits - 1)
    if exponent_bits < kind.nexp:
        size = jnp.where(abs(rounded) < 2.0 ** (2 - limit), 0, abs(rounded))
        rounded = jnp.copysign(jnp.where(size >= 2.0**limit, np.inf, size), array)
    return jnp.where(array != array, array, rounded)


def _tridiagonal_solve(
    below: Array, diagonal: Array, above: Array, sides: Array, **params: Any
) -> Array:
    """Elimination with partial pivoting. A row is its three entries and its right sides."""
    if params.get("perturb_singular"):
        raise Unsupported("the compiler has no rule for it on singular matrices")
    rows = jnp.column_stack([below, diagonal, above.at[-1].set(0), sides])

    def shifted(row: Array) -> Array:
        return jnp.concatenate([row[1:3], jnp.zeros(1, row.dtype), row[3:]])

    def eliminate(row: Array, following: Array) -> tuple[Array, Array]:
        swap = abs(following[0]) > abs(row[0])
        pivot, other = jnp.where(swap, following, row), jnp.where(swap, row, following)
        return shifted(other - other[0] / pivot[0] * pivot), pivot

    def substitute(later: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        found = (row[3:] - row[1] * later[0] - row[2] * later[1]) / row[0]
        return (found, later[0]), found

    last, upper = lax.scan(eliminate, shifted(rows[0]), rows[1:])
    start = (jnp.zeros_like(sides[0]),) * 2
    return lax.scan(substitute, start, jnp.vstack([upper, last]), reverse=True)[1]


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def rule(array: Array, axis: int, reverse: bool) -> Array:
        lines = jnp.moveaxis(array, axis, 0)[:: -1 if reverse else 1]
        _, later = lax.scan(lambda a, b: (combine(a, b),) * 2, lines[0], lines[1:])
        return jnp.moveaxis(
            lax.concatenate([lines[:1], later], 0)[:: -1 if reverse else 1], 0, axis
        )

    return rule


def _position_of(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def rule(array: Array, axes: tuple[int], index_dtype: Any) -> Array:
        best = (array == extreme(array, axes, keepdims=True)) | (array != array)
        places = lax.broadcasted_iota(index_dtype, array.shape, axes[0])
        return jnp.min(jnp.where(best, places, array.shape[axes[0]] - 1), axes)

    return rule


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: the factors, the swaps and the order."""
    rows, columns = (np.arange(n, dtype=np.int32) for n in matrix.shape)
    steps = min(matrix.shape)

    def eliminate(carry: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], Array]:
        matrix, order = carry
        best = lax.argmax(jnp.where(rows >= k, jnp.abs(matrix[:, k]), -1), 0, np.int32)
        matrix, order = (_swap(each, k, best) for each in carry)
        pivot = matrix[k, k]
        ratios = (matrix[:, k] * (1 / jnp.where(pivot == 0, 1, pivot)))[:, None]
        updated = jnp.where((columns > k)[None, :], matrix - ratios * matrix[k][None, :], matrix)
        updated = jnp.where((columns == k)[None, :], ratios, updated)
        return (jnp.where((rows > k)[:, None], updated, matrix), order), best

    carry, swaps = (matrix, jnp.asarray(rows)), []
    if len(rows) > LARGEST_UNROLLED:
        (matrix, order), found = lax.scan(eliminate, carry, rows[:steps])
        return matrix, found, order
    for k in range(steps):
        carry, best = eliminate(carry, k)
        swaps.append(best)
    return carry[0], jnp.stack(swaps), carry[1]


def _swap(array: Array, k: Any, other: Array) -> Array:
    """Exchange row `k` with the same or a later one."""
    if len(array) > LARGEST_UNROLLED:
        first, second = array[k], array[other]
        return lax.dynamic_update_index_in_dim(
            lax.dynamic_update_index_in_dim(array, second, k, 0), first, other, 0
        )
    rows = list(array)
    for i in range(k + 1, len(rows)):
        rows[k], rows[i] = (
            jnp.where(other == i, rows[i], rows[k]),
            jnp.where(other == i, array[k], rows[i]),
        )
    return jnp.stack(rows)


def _permutation(swaps: Array, permutation_size: int) -> Array:
    def exchange(k: Array, order: Array) -> Array:
        return order.at[k].set(order[swaps[k]]).at[swaps[k]].set(order[k])

    return lax.fori_loop(0, len(swaps), exchange, jnp.arange(permutation_size, dtype=swaps.dtype))


def _sort(*arrays: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """Batcher's merge exchange. The entries' positions break ties, which makes it stable."""
    size = arrays[0].shape[dimension]
    lines = [jnp.moveaxis(array, dimension, 0) for array in arrays]
    lines.insert(num_keys, lax.broadcasted_iota(np.int32, lines[0].shape, 0))

    def exchange(lines: list[Array], partners: Any) -> tuple[list[Array], None]:
        others, smaller = [line[partners] for line in lines], jnp.asarray(False)
        for own, other in list(zip(lines, others, strict=True))[num_keys::-1]:
            smaller = _before(other, own) | (~_before(own, other) & smaller)
        lower = lax.expand_dims(partners > np.arange(size, dtype=np.int32), range(1, lines[0].ndim))
        return [
            jnp.where(smaller == lower, *pair) for pair in zip(others, lines, strict=True)
        ], None

    lines, _ = lax.scan(exchange, lines, _merge_exchange(size))
    return [jnp.moveaxis(line, 0, dimension) for line in lines[:num_keys] + lines[num_keys + 1 :]]


def _before(a: Array, b: Array) -> Array:
    """NaN comes last, and the two zeros are equal."""
    return (a < b) | ((b != b) & (a == a))


def _merge_exchange(size: int) -> np.ndarray:
    """Each entry's partner in each round of Knuth's Algorithm 5.2.2M."""
    rounds, places, bits = [], np.arange(size, dtype=np.int32), (size - 1).bit_length()
    for p in (1 << bit for bit in reversed(range(bits))):
        later = [((1 << bit) - p, p) for bit in reversed(range(p.bit_length(), bits))]
        for distance, phase in [(p, 0), *later]:
            low, partners = (
                places[(places < size - distance) & (places & p == phase)],
                places.copy(),
            )
            partners[low], partners[low + distance] = low + distance, low
            rounds.append(partners)
    return np.array(rounds, np.int32).reshape(len(rounds), size)


def _top_k(array: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    axis %= array.ndim
    # Sorted upward from the back, the first of equal entries ends up last.
    places = lax.broadcasted_iota(np.int32, array.shape, axis)
    ranked = lax.sort([lax.rev(each, [axis]) for each in (array, places)], axis, num_keys=1)
    return [lax.slice_in_dim(lax.rev(each, [axis]), 0, k, axis=axis) for each in ranked]


RULES: dict[str, Callable[..., Any]] = {
    **windows.RULES,
    **{
        name: _stackwise(getattr(factorisations, name), 2)
        for name in "eigh geqrf householder_product qr svd".split()
    },
    "argmax": _position_of(jnp.max),
    "argmin": _position_of(jnp.min),
    "clz": _leading_zeros,
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "cummax": _cumulative(lax.max),
    "cummin": _cumulative(lax.min),
    "cumprod": _cumulative(lax.mul),
    "cumsum": _cumulative(lax.add),
    "digamma": _digamma,
    "lu": _stackwise(_lu, 2),
    "lu_pivots_to_permutation": _stackwise(_permutation, 1),
    "population_count": _population_count,
    "reduce": _reduce,
    "reduce_precision": _reduce_precision,
    "sort": _sort,
    "top_k": _top_k,
    "tridiagonal_solve": _stackwise(_tridiagonal_solve, 1),
}
