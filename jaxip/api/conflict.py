"""Why a problem is infeasible."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.api import compilation, starts
from jaxip.api.options import read
from jaxip.jaxutil.arrays import PyTree
from jaxip.problem import Problem
from jaxip.report.conflicts import Conflict
from jaxip.solution import Solution
from jaxip.status import Status


def conflict(problem: Problem, solution: Solution, *args: PyTree) -> list[Conflict]:
    """The rows and bounds that cannot hold together near an `INFEASIBLE` solution.

    Each has a `path`, a `kind`, a `miss` and a `share`, and the largest share comes first. For any
    other status the list is empty. This needs values, so it does not work under `jit`.

    Example:
        >>> problem = jaxip.Problem(lambda x: x**2, ineq=lambda x: {"demand": 5 - x}, bounds=(0, 2))
        >>> for each in jaxip.conflict(problem, jaxip.solve(problem, 1.0)):
        ...     if each.miss:
        ...         print(each.path, round(each.miss, 3))
        ineq['demand'] 3.0
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a jaxip.Solution, not {type(solution).__name__}.")
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError("`conflict` needs values: call it outside jit, or use `status`.")
    if np.ndim(solution.status):
        raise ValueError("This is a batch. Pick one: `jax.tree.map(lambda a: a[0], batch)`.")
    if solution.status != Status.INFEASIBLE:
        return []
    misses = compilation.run(problem, _misses, solution, args, read()[0])
    return solution._conflicts(np.asarray(misses))


def _misses(
    problem: compilation.Traceable, layout: compilation.Layout, arrays: compilation.Arrays
) -> Array:
    program, parameters, start = compilation.trace(problem, layout, arrays)
    starts.check(arrays.warm, program)
    rows = program.rows(parameters, start.x)
    return jnp.abs(rows - jnp.clip(rows, *program.row_limits(parameters)))
