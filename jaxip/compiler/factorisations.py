"""Orthogonal factorisations of one real matrix, in JAX. Each takes its primitive's parameters.

Eigenvectors and singular vectors may differ from LAPACK's in sign, which JAX leaves open too.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.compiler.graph import Unsupported

LARGEST_ROTATED = 64  # Columns. Beyond, LAPACK's lesser work outweighs the cost of calling it.
MOST_SWEEPS = 40  # Jacobi's method converges quadratically, in about ten.
LARGEST_UNROLLED = 4  # Columns.


def _check(matrix: Array, columns: int = 0) -> None:
    if jnp.iscomplexobj(matrix):
        raise Unsupported("the compiler has no rule for it on complex numbers")
    if columns > LARGEST_ROTATED:
        raise Unsupported(f"LAPACK is faster for more than {LARGEST_ROTATED} columns")


def _repeat(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    if count > LARGEST_UNROLLED:
        return lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def _scale(array: Array) -> Array:
    """What to divide by, so that no square leaves the range."""
    largest = jnp.max(abs(array), initial=0)
    return jnp.where(largest == 0, 1, largest)


def geqrf(matrix: Array) -> tuple[Array, Array]:
    """R, with Householder's vectors below it, and their weights. The signs are LAPACK's."""
    _check(matrix)
    rows, columns = (np.arange(n) for n in matrix.shape)

    def reflect(k: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, weights = state
        top, below = matrix[k, k], jnp.where(rows > k, matrix[:, k], 0)
        scale = _scale(jnp.where(rows >= k, matrix[:, k], 0))
        length = scale * jnp.sqrt((top / scale) ** 2 + jnp.sum((below / scale) ** 2))
        done = jnp.all(below == 0)
        image = jnp.where(done, top, -jnp.copysign(length, top))
        weight = jnp.where(done, 0, (image - top) / image)
        vector = jnp.where(rows == k, 1, below / jnp.where(done, 1, top - image))
        reflected = jnp.where(
            columns > k, matrix - jnp.outer(weight * vector, vector @ matrix), matrix
        )
        own = jnp.where(rows > k, vector, jnp.where(rows == k, image, matrix[:, k]))
        return jnp.where(columns == k, own[:, None], reflected), weights.at[k].set(weight)

    return _repeat(min(matrix.shape), reflect, (matrix, jnp.zeros(min(matrix.shape), matrix.dtype)))


def householder_product(vectors: Array, weights: Array, columns: int | None = None) -> Array:
    _check(vectors)
    rows = np.arange(len(vectors))

    def reflect(step: Any, product: Array) -> Array:
        k = len(weights) - 1 - step
        vector = jnp.where(rows > k, vectors[:, k], rows == k)
        return product - jnp.outer(weights[k] * vector, vector @ product)

    identity = jnp.eye(len(rows), columns or vectors.shape[1], dtype=vectors.dtype)
    return _repeat(len(weights), reflect, identity)


def qr(matrix: Array, full_matrices: bool, pivoting: bool = False, **_: Any) -> tuple[Array, Array]:
    if pivoting:
        raise Unsupported("the compiler has no rule for it with pivoting")
    (packed, weights), kept = geqrf(matrix), len(matrix) if full_matrices else min(matrix.shape)
    return householder_product(packed, weights, kept), jnp.triu(packed[:kept])


def _rotation(first: Array, second: Array, coupling: Array, idle: Array) -> tuple[Array, Array]:
    """The cosine and the sine of the smaller angle that makes a symmetric 2 × 2 matrix diagonal."""
    gap = (second - first) / 2
    slope = coupling / (gap + jnp.copysign(jnp.sqrt(gap**2 + coupling**2), gap))
    slope = jnp.where(idle, 0, slope)
    cosine = lax.rsqrt(1 + slope**2)
    return cosine, slope * cosine


def _next_places(size: int) -> np.ndarray:
    """As in a round-robin tournament: after `size - 1` rounds all have met, and are back home."""
    ring, order = np.r_[1 : size // 2, size - 1 : size // 2 - 1 : -1], np.arange(size)
    order[ring] = np.roll(ring, 1)
    return order


def _rotated(rows: Array, cosine: Array, sine: Array) -> Array:
    """Rotate each row of the first half with its like in the second, and pair them anew."""
    (first, second), cosine, sine = jnp.split(rows, 2), cosine[:, None], sine[:, None]
    turned = jnp.concatenate([cosine * first - sine * second, sine * first + cosine * second])
    return turned[_next_places(len(rows))]


def _sweeps(size: int, one_round: Callable[[Any], tuple[Any, Array]], state: Any) -> Any:
    """Until a whole sweep finds nothing to rotate. A round also says which of its pairs idled."""

    def counted(_: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, idle = one_round(carry[0])
        return state, carry[1] | ~jnp.all(idle)

    def sweep(carry: Any) -> Any:
        return *lax.fori_loop(0, size - 1, counted, (carry[0], False)), carry[2] + 1

    return lax.while_loop(lambda c: c[1] & (c[2] < MOST_SWEEPS), sweep, (state, True, 0))[0]


def eigh(matrix: Array, lower: bool, subset_by_index: Any = None, **_: Any) -> tuple[Array, Array]:
    """Jacobi's method, with the eigenvalues rising."""
    _check(matrix, n := len(matrix))
    matrix = jnp.where(np.tri(n, dtype=bool) == lower, matrix, matrix.T)
    scale, size, eps = _scale(matrix), n + n % 2, jnp.finfo(matrix.dtype).eps
    p, q = np.arange(size).reshape(2, -1)
    cleared = abs(np.subtract.outer(*[_next_places(size)] * 2)) == size // 2

    def one_round(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        a, vectors = state
        idle = ~(a[p, q] ** 2 > eps**2 * (abs(a[p, p] * a[q, q]) + eps**2))
        rotation = _rotation(a[p, p], a[q, q], a[p, q], idle)
        a = _rotated(_rotated(a, *rotation).T, *rotation)
        # What was rotated away is zero, and not its rounding error.
        a = jnp.where(cleared, 0, a)
        return (a, _rotated(vectors, *rotation)), idle

    start = jnp.pad(matrix / scale, (0, size - n)), jnp.eye(size, n, dtype=matrix.dtype)
    a, vectors = _sweeps(size, one_round, start)
    values, order = lax.sort([jnp.diagonal(a)[:n] * scale, jnp.arange(n)], num_keys=1)
    kept = slice(*subset_by_index or (0, n))
    return _unless_broken(scale, vectors[order].T[:, kept], values[kept])


def _unless_broken(scale: Array, *arrays: Array) -> Any:
    return tuple(jnp.where(jnp.isfinite(scale), array, jnp.nan) for array in arrays)


def svd(
    matrix: Array, full_matrices: bool, compute_uv: bool, subset_by_index: Any = None, **_: Any
) -> tuple[Array, ...]:
    """Hestenes' method rotates the columns until they are orthogonal."""
    m, n = matrix.shape
    if m < n:
        values, *vectors = svd(matrix.T, full_matrices, compute_uv, subset_by_index)
        return values, *(each.T for each in reversed(vectors))
    _check(matrix, n)
    if subset_by_index not in (None, (0, n)):
        raise Unsupported("the compiler has no rule for a part of it")
    scale, size, eps = _scale(matrix), n + n % 2, jnp.finfo(matrix.dtype).eps

    def one_round(state: list[Array]) -> tuple[list[Array], Array]:
        a, b = jnp.split(state[0], 2)
        first, second, coupling = (jnp.sum(u * v, 1) for u, v in ((a, a), (b, b), (a, b)))
        visible = jnp.minimum(first, second) > eps**4
        idle = ~(visible & (abs(coupling) > m**0.5 * eps * jnp.sqrt(first) * jnp.sqrt(second)))
        rotation = _rotation(first, second, coupling, idle)
        return [_rotated(each, *rotation) for each in state], idle

    start = [
        jnp.pad(matrix.T / scale, ((0, size - n), (0, 0))),
        jnp.eye(size, n, dtype=scale.dtype),
    ]
    columns, *right = _sweeps(size, one_round, start[: 1 + compute_uv])
    lengths = jnp.sqrt(jnp.sum(columns[:n] ** 2, 1))
    negated, order = lax.sort([-lengths, jnp.arange(n)], num_keys=1)
    if not compute_uv:
        return _unless_broken(scale, -negated * scale)
    # Reflections give orthogonal vectors for the columns that vanished too.
    packed, weights = geqrf(columns[order].T)
    left = householder_product(packed, weights, m if full_matrices else n)
    flipped = jnp.pad(jnp.diagonal(packed) < 0, (0, left.shape[1] - n))
    return _unless_broken(scale, -negated * scale, jnp.where(flipped, -left, left), right[0][order])
