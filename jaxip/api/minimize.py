"""`scipy.optimize.minimize`, solved by jaxip."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxip.api import callback_loop, scipy_problem
from jaxip.api.scipy_order import also_in_scipy_order
from jaxip.api.scipy_problem import warn
from jaxip.api.solve import solve
from jaxip.model import flat, limits
from jaxip.model.hessians.base import Hessian
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.quasi_newton import BFGS, SR1
from jaxip.problem import Problem
from jaxip.solution import Solution
from jaxip.tracing import closures, reversal

STOPPED_BY_CALLBACK = 99  # SciPy's status for it.
DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")
OPTION_NAMES = {"maxiter": "max_iter", "disp": "verbose"} | {
    name: name
    for name in "method linear_solver hessian tol max_iter smoothing history verbose".split()
}


@also_in_scipy_order
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    *,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> optimize.OptimizeResult:
    """Minimise `fun`, with the arguments of `scipy.optimize.minimize`, or as its `method=`.

    The functions must be written with `jax.numpy`. The solve is in float64 whatever JAX's setting
    is, and compiles at every call. What cannot be honoured gives an `OptimizeWarning`.

    If the fourth positional argument is a method or its name, those after it are read in SciPy's
    order: `jac`, `hess`, `hessp`, `bounds`, `constraints`, `tol`, `callback`, `options`.

    Args:
        fun: `fun(x, *args)` is a scalar.
        x0: A vector.
        args: Passed to `fun` and `jac`.
        bounds: A `Bounds`, or one pair `(min, max)` per variable, with `None` for no limit.
        constraints: Dicts, in which `ineq` means ≥ 0, `LinearConstraint`s and
            `NonlinearConstraint`s.
        method: One of jaxip's. `None` is its default.
        jac: The gradient as a function, or `True` if `fun` returns it too. It is never needed.
        hess: SciPy's `BFGS()` or `SR1()`, or a finite-difference scheme. `None` is exact.
        hessp: Not used.
        tol: As for `solve`.
        callback: Called after each iteration, as `callback(x)` or `callback(intermediate_result)`.
            It may raise `StopIteration`.
        options: `maxiter`, `disp`, and the options of `solve`.
        **more_options: The same, in the way that SciPy passes them to a `method=`.

    Returns:
        An `OptimizeResult`, whose `solution` is the whole `Solution`.

    Example:
        >>> result = jaxip.minimize(lambda x: (x[0] - 3) ** 2, [0.0], bounds=[(None, 1)])
        >>> print(result.success, result.x.round(6))
        True [1.]
    """
    if isinstance(x0, jax.core.Tracer):
        raise TypeError("`minimize` does not run under jit, vmap or grad. Use `jaxip.solve` there.")
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("`x0` must be a vector of real numbers. `jaxip.solve` takes any pytree.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be None or a function of x, not {callback!r}.")
    x0, args = np.atleast_1d(np.asarray(x0, float)), args if isinstance(args, tuple) else (args,)
    given = {"method": method, "hessian": _hessian(hess, hessp), "tol": tol}
    chosen = _options(given | (options or {}) | more_options)
    with closures.in_float64():
        return _solve(
            scipy_problem.problem(fun, jac, args, x0, bounds, constraints), x0, callback, chosen
        )


def _solve(
    problem: Problem, x0: np.ndarray, callback: Callable[..., Any] | None, chosen: dict[str, Any]
) -> optimize.OptimizeResult:
    if callback is None:
        return _result(problem, solve(problem, x0, **chosen))
    watcher = _Watcher(problem, callback)
    result = _result(problem, callback_loop.solve(problem, x0, watcher.wants_more, **chosen))
    if watcher.stopped:
        message = "`callback` raised `StopIteration`."
        result.update(success=False, status=STOPPED_BY_CALLBACK, message=message)
    return result


def _options(given: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(set(given) - set(OPTION_NAMES)):
        warn(f"Unknown solver options: {', '.join(unknown)}. Use `tol`, `maxiter` and `disp`.")
    if isinstance(given["method"], str):
        warn(f"`method={given.pop('method')!r}` is not used: jaxip takes its default method.")
    pairs = ((OPTION_NAMES.get(name), value) for name, value in given.items())
    return {name: value for name, value in pairs if name and value is not None}


def _hessian(hess: Any, hessp: Any) -> Hessian | None:
    if isinstance(hess, optimize.BFGS | optimize.SR1):
        return BFGS() if isinstance(hess, optimize.BFGS) else SR1()
    if isinstance(hess, str):
        if hess not in DIFFERENCE_SCHEMES:
            warn(f"`hess={hess!r}` is none of {DIFFERENCE_SCHEMES}, and is taken for one of them.")
        return FiniteDifference()
    if hess is not None or hessp is not None:
        warn("`hess` and `hessp` are not used: JAX gives exact second derivatives. Leave them out.")
    return None


class _Watcher:
    """Calls a callback in whichever of SciPy's three ways its signature asks for."""

    def __init__(self, problem: Problem, callback: Callable[..., Any]) -> None:
        self.measure = jax.jit(functools.partial(_measure, problem))
        self.callback, self.stopped = callback, False
        try:
            parameters = dict(inspect.signature(callback).parameters)
        except ValueError:  # Some built-in functions have none.
            parameters = {}
        self.by_name = set(parameters) == {"intermediate_result"}
        required = [p for p in parameters.values() if p.default is p.empty]
        self.takes_state = sum(p.kind <= p.POSITIONAL_OR_KEYWORD for p in required) == 2

    def wants_more(self, x: np.ndarray, iteration: int) -> bool:
        try:
            if self.by_name:
                self.callback(intermediate_result=self.state(x, iteration))
            elif self.takes_state:
                self.stopped = bool(self.callback(x, self.state(x, iteration)))
            else:
                self.callback(x)
        except StopIteration:
            self.stopped = True
        return not self.stopped

    def state(self, x: np.ndarray, iteration: int) -> optimize.OptimizeResult:
        """The fields of the result, and the same under the names that `trust-constr` gives them."""
        value, gradient, rows, violation = jax.tree.map(np.array, self.measure(x))
        state = optimize.OptimizeResult(
            x=x, fun=float(value), jac=gradient, maxcv=float(violation), nit=iteration
        )
        state.update(grad=gradient, constr=rows, constr_violation=state.maxcv, niter=iteration)
        return state


def _value_and_gradient(problem: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    def objective(x: jax.Array) -> jax.Array:
        return problem.objective(x)[0]

    if reversal.reverses(objective, x):
        return jax.value_and_grad(objective)(x)
    return objective(x), jax.jacfwd(objective)(x)


def _measure(problem: Any, x: jax.Array) -> tuple[Any, ...]:
    """The objective, its gradient, each constraint's values, and their largest violation."""
    value, gradient = _value_and_gradient(problem, x)
    rows = problem.ineq(x)
    shapes = [jax.ShapeDtypeStruct(row.shape, x.dtype) for row in rows]
    lower, upper = limits.read(problem.ineq_bounds, shapes, "ineq_bounds", "ineq", x.dtype)
    values = flat.flatten(rows, x.dtype)
    return value, gradient, rows, abs(values - values.clip(lower, upper)).max(initial=0.0)


def _result(problem: Problem, solution: Solution) -> optimize.OptimizeResult:
    gradient = jax.jit(lambda x: _value_and_gradient(problem, x)[1])(solution.x)
    solution = jax.tree.map(np.array, solution)
    multipliers, iterations = solution.multipliers, int(solution.stats.iterations)
    on_bounds = [] if problem.bounds is None else [multipliers.upper - multipliers.lower]
    return optimize.OptimizeResult(
        x=solution.x,
        fun=float(solution.objective),
        jac=np.array(gradient),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=iterations,
        nfev=int(solution.stats.evaluations),
        njev=iterations + 1,
        maxcv=float(solution.residuals.feasibility),
        v=multipliers.ineq + on_bounds,
        solution=solution,
    )
