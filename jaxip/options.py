"""A solve's options, split by whether changing one needs a new compilation."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxip.linalg.saddle import LinearSolver
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.parts.protocol import Method
from jaxip.parts.settings import Settings

MOST_ITERATIONS = np.iinfo(np.int32).max


@dataclasses.dataclass(frozen=True)
class Choices:
    """Options that are static."""

    method: Method
    linear_solver: LinearSolver | None


def read(
    *,
    method: Method | None = None,
    linear_solver: LinearSolver | None = None,
    tol: Any = None,
    max_iter: Any = 1000,
    smoothing: Any = None,
) -> tuple[Choices, Settings]:
    """Check what can be checked before tracing."""
    _check_kind("method", method, "step", "jaxip.GradientFlow()")
    _check_kind("linear_solver", linear_solver, "factor", "jaxip.Dense()")
    if _known("tol", tol) and not 0 < tol < np.inf:
        raise ValueError(f"`tol` must be positive and finite, not {tol}.")
    if _known("smoothing", smoothing) and not 0 <= smoothing < np.inf:
        raise ValueError(f"`smoothing` must be finite and not negative, not {smoothing}.")
    if max_iter is None or _known("max_iter", max_iter):
        if max_iter is None or not 0 <= max_iter < np.inf or max_iter != int(max_iter):
            raise ValueError(f"`max_iter` must be a whole number, not negative, not {max_iter}.")
        max_iter = min(int(max_iter), MOST_ITERATIONS)
    choices = Choices(GradientFlow() if method is None else method, linear_solver)
    return choices, Settings(tol, max_iter, smoothing)


def _check_kind(name: str, value: Any, attribute: str, example: str) -> None:
    if value is not None and (isinstance(value, type) or not hasattr(value, attribute)):
        raise TypeError(f"`{name}` must be None or an object such as {example}, not {value!r}.")


def _known(name: str, value: Any) -> bool:
    """Whether a numeric option has a value now. It must be a scalar."""
    if isinstance(value, str) or np.ndim(value):
        raise TypeError(f"`{name}` must be one number, not {value!r}.")
    return value is not None and not isinstance(value, jax.core.Tracer)
