"""A solve's options, split by whether changing one needs a new compilation."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np

from jaxip.engine.settings import MOST_ITERATIONS, Settings
from jaxip.jaxutil.staging import is_eager
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.sparse.solver import Sparse
from jaxip.methods.gradient_flow import GradientFlow
from jaxip.methods.protocol import Method
from jaxip.model.hessians.base import Hessian
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.quasi_newton import DenseUpdate
from jaxip.report.log import Logger

MOST_RECORDED = 10**6
BACKENDS = ("native", "xla", "cuda-on-host")


@dataclasses.dataclass(frozen=True)
class Choices:
    """Options that are static."""

    method: Method
    linear_solver: LinearSolver | None
    hessian: Hessian
    logger: Logger
    backend: str | None
    retries: bool = False
    """Whether other methods get a try where this one fails."""
    real_time: bool = False


def read(
    *,
    method: Method | None = None,
    linear_solver: LinearSolver | None = None,
    hessian: Hessian | None = None,
    tol: Any = None,
    max_iter: Any = 1000,
    smoothing: Any = None,
    history: bool = False,
    verbose: bool = False,
    feasibility_tol: Any = None,
    first_barrier: Any = None,
    max_time: Any = None,
    backend: str | None = None,
    real_time: bool = False,
    **unknown: Any,
) -> tuple[Choices, Settings]:
    """Check what can be checked before tracing."""
    if unknown:
        raise TypeError(f"There is no option `{min(unknown)}`. The options are {', '.join(NAMES)}.")
    _check_kind("method", method, Method, "jaxip.GradientFlow()")
    _check_kind("linear_solver", linear_solver, LinearSolver, "jaxip.Dense()")
    _check_kind("hessian", hessian, Hessian, "jaxip.LBFGS()")
    if not (backend is None or (isinstance(backend, str) and backend in BACKENDS)):
        raise ValueError(f"`backend` must be None or one of {BACKENDS}, not {backend!r}.")
    if not isinstance(real_time, bool | np.bool_):
        raise TypeError(f"`real_time` must be True or False, and not traced, not {real_time!r}.")
    positive = {"tol": tol, "feasibility_tol": feasibility_tol, "first_barrier": first_barrier}
    for name, value in positive.items():
        if _known(name, value) and not 0 < value < np.inf:
            raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    if max_time is not None and not is_eager():
        raise ValueError(
            "`max_time` needs an eager call. Under `jit`, `vmap` or `grad`, use `max_iter`."
        )
    if _known("max_time", max_time) and not max_time >= 0:
        raise ValueError(f"`max_time` must be in seconds, and not negative, not {max_time}.")
    if _known("smoothing", smoothing) and not 0 <= smoothing < np.inf:
        raise ValueError(f"`smoothing` must be finite and not negative, not {smoothing}.")
    if max_iter is None or _known("max_iter", max_iter):
        if max_iter is None or not 0 <= max_iter < np.inf or max_iter != int(max_iter):
            raise ValueError(f"`max_iter` must be a whole number, not negative, not {max_iter}.")
        max_iter = min(int(max_iter), MOST_ITERATIONS)
    method, retries = method or GradientFlow(), method is None and not real_time
    # `jax_debug_nans` takes any NaN in a result for a fault.
    pads_with_nan = not (history and jax.debug_nans.value)
    logger = Logger(_history_length(max_iter) if history else 0, bool(verbose), pads_with_nan)
    hessian = hessian or method.default_hessian
    choices = Choices(method, linear_solver, hessian, logger, backend, retries, bool(real_time))
    _check_combination(choices)
    return choices, Settings(tol, max_iter, smoothing, feasibility_tol, first_barrier, max_time)


NAMES = [name for name in inspect.signature(read).parameters if name != "unknown"]


def _history_length(max_iter: Any) -> int:
    if not isinstance(max_iter, int) or max_iter > MOST_RECORDED:
        raise ValueError(
            "`history=True` sets memory aside for `max_iter` iterations. Make `max_iter` a "
            f"constant, not a traced value, of at most {MOST_RECORDED}."
        )
    return max_iter + 1


def _check_combination(choices: Choices) -> None:
    if isinstance(choices.linear_solver, Sparse) and isinstance(choices.hessian, DenseUpdate):
        raise ValueError(
            f"`linear_solver=Sparse()` cannot hold the dense matrix of `{choices.hessian}`. "
            "Use `hessian=LBFGS()`, or `linear_solver=Dense()`."
        )
    if choices.method.keeps_inequalities and isinstance(choices.hessian, FiniteDifference):
        raise ValueError(
            "`hessian=FiniteDifference()` evaluates the objective off the iterates, which "
            "`PenaltyBarrier` must not. Use `hessian=LBFGS()`, or `method=GradientFlow()`."
        )


def _check_kind(name: str, value: Any, kind: type, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"`{name}` must be None or an object such as {example}, not {value!r}.")


def _known(name: str, value: Any) -> bool:
    """Whether a numeric option has a value now. It must be a scalar."""
    if isinstance(value, str) or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"`{name}` must be one real number, not {value!r}.")
    return value is not None and not isinstance(value, jax.core.Tracer)
