"""Gathers and scatters at places that are known to be in range, with none of indexing's checks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.loops import varying

Index = np.uint32  # XLA checks a signed index twice.
IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS
ONE_FROM_EACH = lax.GatherDimensionNumbers((), (0,), (0,))
ONE_TO_EACH = lax.ScatterDimensionNumbers((), (0,), (0,))


def pick(vector: Array, places: Array | np.ndarray) -> Array:
    """`vector[places]`."""
    if not places.size:
        return jnp.zeros(places.shape, vector.dtype)
    return lax.gather(vector, places.astype(Index)[..., None], ONE_FROM_EACH, (1,), mode=IN_BOUNDS)


def sum_into(places: np.ndarray, values: Array, size: int) -> Array:
    """A vector of this `size`, with each value added at its place."""
    return _into(lax.scatter_add, places, values, size)


def largest_into(places: np.ndarray, values: Array, size: int) -> Array:
    """A vector of this `size`, with the largest value at each place, or zero if that is more."""
    return _into(lax.scatter_max, places, values, size)


def _into(scatter: Callable[..., Array], places: np.ndarray, values: Array, size: int) -> Array:
    zeros = varying(jnp.zeros(size, values.dtype))
    if not places.size:
        return zeros
    return scatter(zeros, places.astype(Index)[:, None], values, ONE_TO_EACH, mode=IN_BOUNDS)
