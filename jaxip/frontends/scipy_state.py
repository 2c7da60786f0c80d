"""Describe a point of a solve in the fields of SciPy's `minimize`, and of its `trust-constr`."""

import functools
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxip.api import compilation
from jaxip.api.options import Choices, read
from jaxip.api.sharing import Guess
from jaxip.frontends.callback_loop import Point
from jaxip.jaxutil.arrays import scalar
from jaxip.model import derivatives, flat
from jaxip.model.hessians.base import Exact
from jaxip.problem import Problem


def describe(
    problem: Problem, choices: Choices, will_change: Guess, point: Point
) -> optimize.OptimizeResult:
    call = problem, _measure, point.x, (), read()[0], point.multipliers
    found = compilation.run(*call, will_change=will_change)
    value, gradient, rows, violation, v, residual, fixed = jax.tree.map(np.array, found)
    # A fixed variable's multiplier is whatever balances it.
    on_bounds = np.where(fixed, -residual, point.on_bounds)
    residual, iterations = residual + on_bounds, int(point.stats.iterations)
    state = optimize.OptimizeResult(
        x=point.x,
        fun=float(value),
        jac=gradient,
        grad=gradient,
        constr=rows,
        maxcv=float(violation),
        constr_violation=float(violation),
        v=v + ([] if problem.bounds is None else [on_bounds]),
        lagrangian_grad=residual,
        optimality=float(abs(residual).max(initial=0.0)),
        nit=iterations,
        niter=iterations,
    )
    # The objective and the constraints are always evaluated together.
    counts = {
        "nfev": int(point.stats.evaluations),
        "njev": iterations + 1,
        "nhev": iterations + 1 if isinstance(choices.hessian, Exact) else 0,
    }
    state.update(counts | {f"constr_{name}": [n] * len(rows) for name, n in counts.items()})
    return state


def _measure(
    problem: compilation.Traceable,
    layout: compilation.Layout,
    arrays: compilation.Arrays,
    multipliers: jax.Array,
) -> tuple[Any, ...]:
    program, parameters, (x, *_) = compilation.trace(problem, layout, arrays)

    def weighted(function: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        bound = functools.partial(function, parameters)
        return derivatives.gradient(bound, x, weights, function.mode)

    value, gradient = weighted(program.objective, scalar(1, x))
    rows, of_rows = weighted(program.rows, multipliers)
    limits = program.limits(parameters)
    violation = abs(rows - rows.clip(*limits[:, x.size :])).max(initial=0.0)
    rows, v = (flat.unflatten(each, program.shapes["ineq"]) for each in (rows, multipliers))
    fixed = limits[0, : x.size] == limits[1, : x.size]
    return value, gradient, rows, violation, v, gradient + of_rows, fixed
