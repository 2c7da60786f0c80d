"""Solve one instance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxip.api import checks, compilation, eager, options, starts, tasks
from jaxip.api.assembly import LARGEST_ALWAYS_DENSE
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess
from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.host import on_host
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import Extras
from jaxip.linalg.saddle import LinearSolver
from jaxip.methods.protocol import Method
from jaxip.model import flat
from jaxip.model.hessians.base import Hessian
from jaxip.model.inputs import as_point
from jaxip.model.program import Program
from jaxip.problem import Problem
from jaxip.report import iteration_table
from jaxip.solution import Solution


def solve(
    problem: Problem,
    x0: PyTree,
    *args: PyTree,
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
    max_time: float | None = None,
    backend: str | None = None,
    real_time: bool = False,
) -> Solution:
    """Find a local minimum of `problem`, starting from `x0`.

    This is a pure function, which works under `jit`, `vmap`, `scan`, `grad`, `jvp`, `shard_map`
    and `jax.export`. Called eagerly, it compiles once per structure of problem and shapes.

    Args:
        problem: The objective, the constraints and the limits.
        x0: The start: any pytree of real numbers, or an earlier `Solution` for a warm start.
            Its precision is that of the solve.
        *args: Passed to each of the problem's functions after `x`. Arrays and numbers are
            traced, and anything else is static.
        method: `None` is the tuned default, with a second try by other methods where it fails.
        linear_solver: `None` chooses one.
        hessian: `None` is exact, except with `ExactPenalty`, where it is `BFGS()`.
        tol: The bound on the relative errors in the optimality conditions. The default is 1e-8
            in float64 and 1e-5 in float32.
        max_iter: The most steps to take, in all tries together.
        smoothing: Return the point on the central path at this barrier parameter, whose
            derivative does not vanish at an active constraint.
        history: Keep arrays per iteration in `Solution.history`.
        verbose: Print a line per iteration, under `jit` too.
        feasibility_tol: Takes the place of `tol` for the violation of the rows.
        first_barrier: Centre the start at this barrier parameter, in the objective's units.
        max_time: Stop at the best point after so many seconds, not counting compilation. It is
            for eager calls only.
        backend: `"native"` is machine code from jaxip's compiler, and `"xla"` is plain JAX.
            `None` is the first on a CPU, and the second elsewhere. On a CUDA device, `"native"` is
            one kernel, whose code `"cuda-on-host"` runs on a CPU, for testing.
        real_time: Take at most `max_iter` steps, and return the last iterate. The solve never
            restores feasibility, restarts, returns to an earlier point or has a second try.

    Example:
        >>> problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
        >>> solution = jaxip.solve(problem, 0.0, 3.0)
        >>> print(f"{solution.x:.3f} {solution.multipliers.upper:.3f}")
        1.000 4.000
    """
    choices, settings = options.read(
        method=method,
        linear_solver=linear_solver,
        hessian=hessian,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        history=history,
        verbose=verbose,
        feasibility_tol=feasibility_tol,
        first_barrier=first_barrier,
        max_time=max_time,
        backend=backend,
        real_time=real_time,
    )
    return run(problem, as_point(x0), args, choices, settings, _data_of_a_small_problem)


def as_solution(problem: Problem, x0: PyTree, *args: PyTree) -> Solution:
    """`x0` as a `Solution`, from which a solve starts cold.

    It has the structure, shapes and types of what `solve` returns without `history`, so it can be
    the first carry of a loop of warm starts. Its status is `MAX_ITERATIONS`, and every field but
    `x` is zero. For a batch, use `jax.vmap`.

    Example:
        >>> problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
        >>> def tick(last, p):
        ...     solution = jaxip.solve(problem, last, p)
        ...     return solution, solution.x
        >>> first = jaxip.as_solution(problem, 0.0, 0.5)
        >>> print(jax.lax.scan(tick, first, jnp.array([0.5, 3.0]))[1].round(3))
        [0.5 1. ]
    """
    x0 = as_point(x0.x if isinstance(x0, Solution) else x0)
    call = problem, _unsolved, x0, args, options.read()[0]
    return compilation.run(*call, will_change=_data_of_a_small_problem)


def _unsolved(
    problem: compilation.Traceable, layout: compilation.Layout, arrays: compilation.Arrays
) -> Solution:
    program, _, start = compilation.trace(problem, layout, arrays)
    x = flat.unflatten(start.x, program.shapes["x"])
    return varying(jax.tree.map(jnp.asarray, dataclasses.replace(starts.blank(program), x=x)))


def run(
    problem: Problem, x0: PyTree, args: tuple, choices: Choices, settings: Settings, guess: Guess
) -> Solution:
    verbose = choices.logger.verbose

    def first_try(settings: Settings, extras: Extras) -> Solution:
        given = problem, _single, x0, args, choices, settings, extras
        return compilation.run(*given, prints=verbose, will_change=guess, complete=tasks.complete)

    solution = eager.concluded(first_try, problem, (x0, *args), choices, settings, guess, verbose)
    checks.report(problem, solution, args)
    return solution


def _data_of_a_small_problem(program: Program, part: str, value: Any) -> bool:
    """A single small solve is hardly slower for not knowing these."""
    return program.kkt_size <= LARGEST_ALWAYS_DENSE and part != "limits" and bool(value.any())


def _single(
    problem: compilation.Traceable,
    layout: compilation.Layout,
    arrays: compilation.Arrays,
    settings: Settings,
    extras: Extras,
) -> Solution:
    """The function to compile."""
    solution = tasks.solve(problem, layout, arrays, settings, extras)
    if layout.choices.logger.verbose and extras.ticket is None:
        on_host(iteration_table.print_summary, solution)
    return solution
