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

from jaxip.frontends import differences
from jaxip.jaxutil import closures
from jaxip.model import limits, user_functions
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


class Derivatives:
    """Gives each of a problem's functions the best derivative that is to be had."""

    def __init__(self, x0: np.ndarray, bounds: Any) -> None:
        self.x0, self.bounds = x0, _bounds(bounds, x0.size)
        self.are_exact = True
        """Whether none of the first two takes differences."""

    def of(self, fun: Callable[..., Any], jac: Any, args: tuple, path: str) -> Function:
        """`fun` as a vector, with `jac` as its derivative if that can be used.

        `path` is a template that gives the user's name for either.
        """

        def value(x: Array) -> Array:
            return jnp.ravel(jnp.asarray(user_functions.call(path.format("fun"), fun, x, *args)))

        def traced(x: Array) -> Array:
            return jnp.asarray(jac(x, *args), x.dtype).reshape(-1, x.size)

        def on_host(x: Array) -> Array:
            kind = jax.ShapeDtypeStruct((jax.eval_shape(value, x).size, x.size), x.dtype)
            return jax.pure_callback(functools.partial(_dense, jac, args, kind), kind, x)

        # This traces `fun` first, since a fault in it is not the derivative's.
        is_opaque = differences.are_needed(value, self.x0)
        if not callable(jac):
            return self._by_differences(value) if is_opaque else value
        jacobian: Function = traced
        try:
            closures.trace(traced, self.x0)
        except Exception as error:  # NumPy code fails on a tracer in many ways.
            if not is_opaque:
                warn(
                    f"`{path.format('jac')}` is not used, because JAX cannot trace it to a dense "
                    f"array with a column per variable ({type(error).__name__}). JAX "
                    "differentiates the function itself, so leave it out."
                )
                return value
            jacobian = on_host
        if differences.are_needed(jacobian, self.x0):
            jacobian = self._by_differences(jacobian)
        one_by_one = jax.custom_batching.sequential_vmap(value) if is_opaque else value
        with_jacobian = jax.custom_jvp(lambda x: one_by_one(x).astype(x.dtype))
        with_jacobian.defjvps(lambda change, _, x: jacobian(x) @ change)
        return with_jacobian

    def _by_differences(self, function: Function) -> Function:
        self.are_exact, x0 = False, self.x0
        shape, pair = jax.ShapeDtypeStruct(x0.shape, x0.dtype), self.bounds or (None, None)
        bounds = np.asarray(limits.read(pair, shape, "bounds", "x", x0.dtype))
        return differences.differentiable(function, x0, bounds)


def _dense(jac: Callable[..., Any], args: tuple, kind: Any, x: Any) -> np.ndarray:
    matrix = jac(np.array(x), *args)
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    return np.asarray(matrix, kind.dtype).reshape(kind.shape)


def problem(
    fun: Callable[..., Any], jac: Any, args: tuple, constraints: Any, derivatives: Derivatives
) -> Problem:
    """Each constraint becomes one entry of `ineq`, an equality as one with equal limits."""
    objective = _objective(fun, jac, args, derivatives)
    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    rows = [_rows(each, derivatives, f"constraints[{i}]") for i, each in enumerate(constraints)]
    return Problem(
        objective,
        ineq=lambda x: [each.function(x) for each in rows],
        bounds=derivatives.bounds,
        ineq_bounds=([each.lower for each in rows], [each.upper for each in rows]),
    )


def _objective(
    fun: Callable[..., Any], jac: Any, args: tuple, derivatives: Derivatives
) -> Function:
    if not callable(fun):
        raise TypeError(f"`fun` must be a function fun(x, *args), not {type(fun).__name__}.")
    # As a `method=`, we get `jac=True` wrapped in a NumPy cache, which JAX cannot trace.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    if jac is True:
        both = functools.partial(_value_and_gradient, fun, args)
        return derivatives.of(lambda x: both(x)[0], lambda x: both(x)[1], (), "{}")
    objective = derivatives.of(fun, jac, args, "{}")
    if jac and not callable(jac) and derivatives.are_exact:
        warn(f"`jac={jac!r}` is not used: JAX gives exact derivatives. Leave it out.")
    return objective


def _value_and_gradient(fun: Callable[..., Any], args: tuple, x: Array) -> Any:
    pair = user_functions.call("fun", fun, x, *args)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("With `jac=True`, `fun` must return (value, gradient). Leave `jac` out.")
    return pair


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


def _rows(constraint: Any, derivatives: Derivatives, name: str) -> Rows:
    if isinstance(constraint, dict):
        return _dict_rows(constraint, derivatives, name)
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
        return Rows(_product(constraint.A, derivatives.x0.size, name), constraint.lb, constraint.ub)
    if callable(constraint.hess):
        warn(f"`{name}.hess` is not used: JAX gives exact second derivatives. Leave it out.")
    function = derivatives.of(constraint.fun, constraint.jac, (), name + ".{}")
    return Rows(function, constraint.lb, constraint.ub)


def _dict_rows(constraint: dict[str, Any], derivatives: Derivatives, name: str) -> Rows:
    kind = str(constraint.get("type")).lower()
    if kind not in DICT_LIMITS or not callable(constraint.get("fun")):
        raise ValueError(f"`{name}` needs a 'type', 'eq' or 'ineq', and a function as 'fun'.")
    if unknown := set(constraint) - DICT_KEYS:
        warn(f"`{name}` has keys that are not used: {', '.join(sorted(unknown))}.")
    fun, jac, args = constraint["fun"], constraint.get("jac"), constraint.get("args", ())
    return Rows(derivatives.of(fun, jac, args, name + "['{}']"), *DICT_LIMITS[kind])


def _product(matrix: Any, size: int, name: str) -> Function:
    if matrix.shape[1] != size:
        raise ValueError(f"`{name}.A` has {matrix.shape[1]} columns. Give it {size}, as `x0` has.")
    if not sparse.issparse(matrix):
        return lambda x: jnp.asarray(matrix, x.dtype) @ x
    entries = sparse.coo_array(matrix, dtype=float)
    return lambda x: jax.ops.segment_sum(
        entries.data * x[entries.col], entries.row, matrix.shape[0]
    )
