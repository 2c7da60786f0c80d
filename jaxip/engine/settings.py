"""The options of a solve that are traced, so that changing one compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.tracing.arrays import count, flag

DEFAULT_TOLERANCE = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}
MOST_ITERATIONS = np.iinfo(np.int32).max


class Settings(NamedTuple):
    tol: Any
    max_iter: Any
    smoothing: Any

    def typed(self, dtype: Any) -> "Settings":
        return Settings(
            jnp.asarray(DEFAULT_TOLERANCE[dtype] if self.tol is None else self.tol, dtype),
            _iteration_limit(self.max_iter),
            None if self.smoothing is None else jnp.asarray(self.smoothing, dtype),
        )

    @property
    def valid(self) -> Array:
        valid = (self.tol > 0) & jnp.isfinite(self.tol) & (self.max_iter >= 0)
        if self.smoothing is None:
            return valid
        return valid & (self.smoothing >= 0) & jnp.isfinite(self.smoothing)

    @property
    def smoothed(self) -> Array:
        return flag(self.smoothing is not None and self.smoothing > 0)


def _iteration_limit(max_iter: Any) -> Array:
    """`max_iter` as a counter that has not wrapped around, or -1 if it is negative or NaN."""
    size = jnp.asarray(max_iter, float)
    return jnp.where(
        size >= 0, jnp.where(size < MOST_ITERATIONS, count(max_iter), MOST_ITERATIONS), -1
    )
