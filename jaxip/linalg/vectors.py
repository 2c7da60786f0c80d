"""Norms and products of vectors, in forms that fuse with their neighbours."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.arrays import tiny


def dot(a: Array, b: Array) -> Array:
    # Unlike a matrix product, this fuses with its neighbours.
    return jnp.sum(a * b)


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def largest(vector: Array) -> Array:
    """The infinity norm, which is zero for an empty vector."""
    # The solver takes over a hundred, and `lax` traces one in a quarter of the time.
    if not vector.size:
        return jnp.zeros((), vector.dtype)
    return lax.reduce_max(lax.abs(vector), range(vector.ndim))


def unit(vector: Array) -> Array:
    """`vector` with length one, or zero if it is zero."""
    return vector / jnp.maximum(norm(vector), tiny(vector))


def weigh(weights: Array, values: Array) -> Array:
    """Their product, which is zero where the weight is, whatever the value."""
    return jnp.where(weights != 0, weights * values, 0.0)


def all_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(map(largest, arrays)))


def generic(like: Array | np.ndarray, seed: int = 0) -> Array:
    """A fixed pseudo-random array, to which no symmetry of a problem is orthogonal."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=like.shape), like.dtype)


def first_largest(scores: Array) -> Array:
    """A mask that picks the first of the largest scores."""
    return np.arange(scores.size, dtype=np.int32) == first_true(scores == jnp.max(scores))


def first_true(mask: Array) -> Array:
    """Its flat index, or the size if there is none. It compiles to less than `argmax` does."""
    index = np.arange(mask.size, dtype=np.int32).reshape(mask.shape)
    return jnp.min(jnp.where(mask, index, mask.size), initial=mask.size)
