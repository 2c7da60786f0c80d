"""The options of a solve that are traced, so that changing one compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import flag

DEFAULT_TOLERANCE = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}
MOST_ITERATIONS = np.iinfo(np.int32).max


class Settings(NamedTuple):
    tol: Any
    max_iter: Any
    smoothing: Any
    feasibility_tol: Any = None
    first_barrier: Any = None
    max_time: Any = None

    def typed(self, dtype: Any, xp: Any = jnp) -> "Settings":
        # `max_iter` is a float, and no more than a counter can reach as an integer or as a float.
        most = min(MOST_ITERATIONS, 2 ** np.finfo(dtype).nmant)
        return Settings(
            xp.asarray(DEFAULT_TOLERANCE[dtype] if self.tol is None else self.tol, dtype),
            xp.floor(xp.minimum(xp.asarray(self.max_iter, dtype), most)),
            *(None if value is None else xp.asarray(value, dtype) for value in self[2:]),
        )

    @property
    def valid(self) -> Array:
        valid = self.max_iter >= 0
        for value in self.tol, self.feasibility_tol, self.first_barrier:
            valid &= value is None or (value > 0) & jnp.isfinite(value)
        return valid & (self.smoothing is None or (self.smoothing >= 0) & (self.smoothing < np.inf))

    @property
    def row_weight(self) -> Array | float:
        """Times this, a row's error compares with `tol`."""
        return 1.0 if self.feasibility_tol is None else self.tol / self.feasibility_tol

    @property
    def tightest(self) -> Array:
        return self.tol / jnp.maximum(self.row_weight, 1.0)

    def exhausted_by(self, iterations: Array) -> Array:
        return iterations.astype(self.max_iter.dtype) >= self.max_iter

    @property
    def smoothed(self) -> Array:
        return flag(self.smoothing is not None and self.smoothing > 0)
