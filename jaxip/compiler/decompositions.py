"""Primitives that are written in others, in JAX. Each takes the primitive's own parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LARGEST_UNROLLED = 8  # Rows of a matrix whose pivots are chosen by selections, with no indexing.


def _stackwise(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function` of arrays of this `rank`, for any number of leading axes."""

    def mapped(array: Array, **params: Any) -> Any:
        single = functools.partial(function, **params)
        for _ in range(array.ndim - rank):
            single = jax.vmap(single)
        return single(array)

    return mapped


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

    def exchange(lines: list[Array], partners: Array) -> tuple[list[Array], None]:
        others, smaller = [line[partners] for line in lines], False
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
    "argmax": _position_of(jnp.max),
    "argmin": _position_of(jnp.min),
    "cumlogsumexp": _cumulative(jnp.logaddexp),
    "cummax": _cumulative(lax.max),
    "cummin": _cumulative(lax.min),
    "cumprod": _cumulative(lax.mul),
    "cumsum": _cumulative(lax.add),
    "lu": _stackwise(_lu, 2),
    "lu_pivots_to_permutation": _stackwise(_permutation, 1),
    "sort": _sort,
    "top_k": _top_k,
}
