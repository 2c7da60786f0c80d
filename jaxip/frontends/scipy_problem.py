"""Turn SciPy's description of a problem into a `Problem`."""

import functools
import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxip.jaxutil import closures
from jaxip.model import user_functions
from jaxip.problem import Problem

Function = Callable[[Array], Array]
DICT_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}
DICT_KEYS = {"type", "fun", "jac", "args"}


class Rows(NamedTuple):
    function: Function
    lower: Any
    upper: Any


def warn(text: str) -> None:
    """Warn at the caller's line, however deep in this package the cause was found."""
    packages = (
        frame.f_globals.get("__package__")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    depth = len(list(itertools.takewhile(lambda name: name == __package__, packages)))
    warnings.warn(text, optimize.OptimizeWarning, stacklevel=depth + 1)


def problem(
    fun: Callable[..., Any], jac: Any, args: tuple, x0: np.ndarray, bounds: Any, constraints: Any
) -> Problem:
    """Each constraint becomes one entry of `ineq`, an equality as one with equal limits."""
    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    rows = [_rows(each, x0, f"constraints[{i}]") for i, each in enumerate(constraints)]
    return Problem(
        _objective(fun, jac, args, x0),
        ineq=lambda x: [each.function(x) for each in rows],
        bounds=_bounds(bounds, x0.size),
        ineq_bounds=([each.lower for each in rows], [each.upper for each in rows]),
    )


def _objective(fun: Callable[..., Any], jac: Any, args: tuple, x0: np.ndarray) -> Function:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function fun(x, *args), not {type(fun).__name__}.")
    # As a `method=`, we get `jac=True` wrapped in a NumPy cache, which JAX cannot trace.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    if jac is True:
        both = functools.partial(_value_and_gradient, fun, args)
        return _function(lambda x: both(x)[0], lambda x: both(x)[1], (), x0, "{}")
    if jac and not callable(jac):
        warn(f"`jac={jac!r}` is not used: JAX gives exact derivatives. Leave it out.")
    return _function(fun, jac, args, x0, "{}")


def _value_and_gradient(fun: Callable[..., Any], args: tuple, x: Array) -> Any:
    pair = user_functions.call("fun", fun, x, *args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("With `jac=True`, `fun` must return (value, gradient). Leave `jac` out.")
    return pair


def _function(
    fun: Callable[..., Any], jac: Any, args: tuple, x0: np.ndarray, path: str
) -> Function:
    """`fun` as a vector, with `jac` as its derivative if JAX can trace that.

    `path` is a template that gives the user's name for either.
    """

    def value(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(user_functions.call(path.format("fun"), fun, x, *args)))

    def jacobian(x: Array) -> Array:
        return jnp.asarray(jac(x, *args), x.dtype).reshape(-1, x.size)

    if not callable(jac):
        return value
    closures.trace(value, x0)  # A fault in `fun` is not the derivative's.
    try:
        closures.trace(jacobian, x0)
    except Exception as error:  # NumPy code fails on a tracer in many ways.
        warn(
            f"`{path.format('jac')}` is not used, because JAX cannot trace it to a dense array "
            f"with a column per variable ({type(error).__name__}). JAX differentiates the "
            "function itself, so leave it out."
        )
        return value
    with_jacobian = jax.custom_jvp(value)
    with_jacobian.defjvps(lambda change, _, x: jacobian(x) @ change)
    return with_jacobian


def _bounds(bounds: Any, size: int) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if isinstance(bounds, optimize.Bounds):
        return bounds.lb, bounds.ub
    pairs = list(bounds)
    if len(pairs) not in (1, size) or not all(map(_is_pair, pairs)):
        raise ValueError(
            "`bounds` must be a scipy.optimize.Bounds, or a pair (min, max) for each of the "
            f"{size} variables, with None for no limit."
        )
    lower, upper = zip(*([np.asarray(side).item() for side in pair] for pair in pairs), strict=True)
    return list(lower), list(upper)


def _is_pair(pair: Any) -> bool:
    """Whether this is two limits, each `None`, a number or an array of one number."""
    try:
        return len(pair) == 2 and all(np.size(side) == 1 for side in pair)
    except TypeError:
        return False


def _rows(constraint: Any, x0: np.ndarray, name: str) -> Rows:
    if isinstance(constraint, dict):
        return _dict_rows(constraint, x0, name)
    if not isinstance(constraint, optimize.LinearConstraint | optimize.NonlinearConstraint):
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, not "
            f"{type(constraint).__name__}. Wrap a function as {{'type': 'ineq', 'fun': function}}."
        )
    if np.any(constraint.keep_feasible):
        warn(
            f"`{name}.keep_feasible` is not honoured. `method=jaxip.PenaltyBarrier()` evaluates "
            "the objective only inside the inequalities that hold at `x0`."
        )
    if isinstance(constraint, optimize.LinearConstraint):
        return Rows(_product(constraint.A, x0.size, name), constraint.lb, constraint.ub)
    if callable(constraint.hess):
        warn(f"`{name}.hess` is not used: JAX gives exact second derivatives. Leave it out.")
    function = _function(constraint.fun, constraint.jac, (), x0, name + ".{}")
    return Rows(function, constraint.lb, constraint.ub)


def _dict_rows(constraint: dict[str, Any], x0: np.ndarray, name: str) -> Rows:
    kind = str(constraint.get("type")).lower()
    if kind not in DICT_LIMITS or not callable(constraint.get("fun")):
        raise ValueError(f"`{name}` needs a 'type', 'eq' or 'ineq', and a function as 'fun'.")
    if unknown := set(constraint) - DICT_KEYS:
        warn(f"`{name}` has keys that are not used: {', '.join(sorted(unknown))}.")
    fun, jac, args = constraint["fun"], constraint.get("jac"), constraint.get("args", ())
    return Rows(_function(fun, jac, args, x0, name + "['{}']"), *DICT_LIMITS[kind])


def _product(matrix: Any, size: int, name: str) -> Function:
    if matrix.shape[1] != size:
        raise ValueError(f"`{name}.A` has {matrix.shape[1]} columns. Give it {size}, as `x0` has.")
    if not sparse.issparse(matrix):
        return lambda x: jnp.asarray(matrix, x.dtype) @ x
    entries = sparse.coo_array(matrix, dtype=float)
    return lambda x: jax.ops.segment_sum(
        entries.data * x[entries.col], entries.row, matrix.shape[0]
    )
