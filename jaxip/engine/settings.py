"""The options of a solve that are traced, so that changing one compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.tracing.arrays import flag

DEFAULT_TOLERANCE = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}
MOST_ITERATIONS = np.iinfo(np.int32).max


class Settings(NamedTuple):
    tol: Any
    max_iter: Any
    smoothing: Any

    def typed(self, dtype: Any) -> "Settings":
        return Settings(
            jnp.asarray(DEFAULT_TOLERANCE[dtype] if self.tol is None else self.tol, dtype),
            _iteration_limit(self.max_iter, dtype),
            None if self.smoothing is None else jnp.asarray(self.smoothing, dtype),
        )

    @property
    def valid(self) -> Array:
        valid = (self.tol > 0) & jnp.isfinite(self.tol) & (self.max_iter >= 0)
        if self.smoothing is None:
            return valid
        return valid & (self.smoothing >= 0) & jnp.isfinite(self.smoothing)

    def exhausted_by(self, iterations: Array) -> Array:
        return iterations.astype(self.max_iter.dtype) >= self.max_iter

    @property
    def smoothed(self) -> Array:
        return flag(self.smoothing is not None and self.smoothing > 0)


def _iteration_limit(max_iter: Any, dtype: Any) -> Array:
    """`max_iter` as a float, and no more than a counter can reach as an integer or as a float."""
    most = min(MOST_ITERATIONS, 2 ** np.finfo(dtype).nmant)
    return jnp.floor(jnp.minimum(jnp.asarray(max_iter, dtype), most))
