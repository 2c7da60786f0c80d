"""`scipy.optimize.minimize`, solved by jaxip."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxip.api import sharing, solve
from jaxip.api.assembly import LARGEST_ALWAYS_DENSE
from jaxip.api.options import NAMES, read
from jaxip.frontends import callback_loop, scipy_problem, scipy_state
from jaxip.frontends.callback_loop import Point
from jaxip.frontends.scipy_order import also_in_scipy_order
from jaxip.frontends.scipy_problem import warn
from jaxip.jaxutil import closures
from jaxip.model import inputs
from jaxip.model.hessians.base import Hessian
from jaxip.model.hessians.finite_difference import FiniteDifference
from jaxip.model.hessians.limited_memory import LBFGS
from jaxip.model.hessians.quasi_newton import BFGS, SR1
from jaxip.model.program import Program
from jaxip.problem import Problem
from jaxip.solution import Solution

STOPPED_BY_CALLBACK = 99  # SciPy's status for it.
DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")
OPTION_NAMES = {"maxiter": "max_iter", "disp": "verbose"} | {name: name for name in NAMES}

Describe = Callable[[Point], optimize.OptimizeResult]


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

    The functions must be written with `jax.numpy`, or call other code through `jax.pure_callback`,
    whose derivative is then `jac` or else taken by differences. The solve is in float64 whatever
    JAX's setting is. Calls whose functions differ only in their numbers compile once. What cannot
    be honoured gives an `OptimizeWarning`.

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
    inputs.refuse_mask(x0)
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("`x0` must be a vector of real numbers. `jaxip.solve` takes any pytree.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be None or a function of x, not {callback!r}.")
    x0, args = np.atleast_1d(np.asarray(x0, float)), args if isinstance(args, tuple) else (args,)
    given = {"method": method, "hessian": _hessian(hess, hessp), "tol": tol}
    chosen = _options(given | (options or {}) | more_options)
    with closures.in_float64(sharing.forget):
        sources = scipy_problem.Derivatives(x0, bounds)
        problem = scipy_problem.problem(fun, jac, args, constraints, sources)
        # As in SciPy: a Hessian from differences would cost a gradient for each variable.
        is_dense = x0.size <= LARGEST_ALWAYS_DENSE and "linear_solver" not in chosen
        usual = {} if sources.are_exact else {"hessian": BFGS() if is_dense else LBFGS()}
        return _solve(problem, x0, callback, usual | chosen)


def _solve(
    problem: Problem, x0: np.ndarray, callback: Callable[..., Any] | None, chosen: dict[str, Any]
) -> optimize.OptimizeResult:
    choices, settings = read(**chosen)
    describe = functools.partial(scipy_state.describe, problem, choices, _may_change)
    if callback is None:
        return _result(describe, solve.run(problem, x0, (), choices, settings, _may_change))
    watcher = _Watcher(describe, callback)
    solution = callback_loop.solve(problem, x0, watcher.wants_more, choices, settings, _may_change)
    result = _result(describe, solution)
    if watcher.stopped:
        message = "`callback` raised `StopIteration`."
        result.update(success=False, status=STOPPED_BY_CALLBACK, message=message)
    return result


def _may_change(program: Program, _: str, value: np.ndarray) -> bool:
    """SciPy's users close over their data. Only a large problem gains from knowing its zeros."""
    worth_knowing = np.isinf(value).all() or (
        program.kkt_size > LARGEST_ALWAYS_DENSE and value.ndim and not value.all()
    )
    return not worth_knowing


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

    def __init__(self, describe: Describe, callback: Callable[..., Any]) -> None:
        self.describe, self.callback, self.stopped = describe, callback, False
        try:
            parameters = dict(inspect.signature(callback).parameters)
        except ValueError:  # Some built-in functions have none.
            parameters = {}
        self.by_name = set(parameters) == {"intermediate_result"}
        required = [p for p in parameters.values() if p.default is p.empty]
        self.takes_state = sum(p.kind <= p.POSITIONAL_OR_KEYWORD for p in required) == 2

    def wants_more(self, point: Point) -> bool:
        try:
            if self.by_name:
                self.callback(intermediate_result=self.describe(point))
            elif self.takes_state:
                self.stopped = bool(self.callback(point.x, self.describe(point)))
            else:
                self.callback(point.x)
        except StopIteration:
            self.stopped = True
        return not self.stopped


def _result(describe: Describe, solution: Solution) -> optimize.OptimizeResult:
    solution = jax.tree.map(np.array, solution)
    _, by_constraint, lower, upper = solution.multipliers
    multipliers = np.concatenate([np.zeros(0), *by_constraint])
    result = describe(Point(solution.x, multipliers, upper - lower, solution.stats))
    result.update(
        fun=float(solution.objective),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        maxcv=float(solution.residuals.feasibility),
        solution=solution,
    )
    return result
