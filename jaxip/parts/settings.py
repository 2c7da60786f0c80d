"""The options of a solve that are traced, so that changing one compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.control import flag

DEFAULT_TOLERANCE = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-5}


class Settings(NamedTuple):
    tol: Any
    max_iter: Any
    smoothing: Any

    def typed(self, dtype: Any) -> "Settings":
        return Settings(
            jnp.asarray(DEFAULT_TOLERANCE[dtype] if self.tol is None else self.tol, dtype),
            jnp.asarray(self.max_iter, jnp.int32),
            None if self.smoothing is None else jnp.asarray(self.smoothing, dtype),
        )

    @property
    def valid(self) -> Array:
        return (
            (self.tol > 0) & (self.max_iter >= 0) & (self.smoothing is None or self.smoothing >= 0)
        )

    @property
    def smoothed(self) -> Array:
        return flag(self.smoothing is not None and self.smoothing > 0)
