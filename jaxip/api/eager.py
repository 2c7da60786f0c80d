"""Conclude an eager call on the host: wait for it, see to its failures, and print its summary."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.api import compilation, failures, retry, tasks
from jaxip.api.compilation import Arrays, Layout, Traceable
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess
from jaxip.engine.settings import Settings
from jaxip.jaxutil import shards
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.routine import Extras
from jaxip.model import inputs, kinks
from jaxip.problem import Problem
from jaxip.report import integration, iteration_table
from jaxip.runtime import dispatch, review
from jaxip.solution import Solution
from jaxip.status import Status


def concluded(
    solve: Callable[[Settings, Extras], Solution],
    problem: Problem,
    operands: tuple[PyTree, ...],
    choices: Choices,
    settings: Settings,
    guess: Guess,
    verbose: bool,
) -> Solution:
    """What `solve` gives for these `operands`, which are `x0` and the arguments, made final."""
    max_time, settings = settings.max_time, settings._replace(max_time=None)
    with tasks.watched(max_time) as extras:
        if extras.ticket is None:  # The program sees to all of this.
            return solve(settings, extras)
        choices = retry.in_time(choices, max_time)
        steps = retry.first_steps(settings.max_iter, np) if choices.retries else settings.max_iter
        first = solve(settings._replace(max_iter=steps), extras)
        solution = reviewed(first, problem, operands, choices, settings, guess, extras)
    if solution.integration_error is not None:
        integration.warn_if_inaccurate(solution.status, solution.integration_error)
    if verbose:
        jax.effects_barrier()
        iteration_table.print_summary(solution)
    return solution


def reviewed(
    solution: Solution,
    problem: Problem,
    operands: tuple[PyTree, ...],
    choices: Choices,
    settings: Settings,
    guess: Guess,
    extras: Extras,
) -> Solution:
    """With the second tries that are due, and with its kinks named."""
    # Unlike a conversion to NumPy, this wait can be interrupted.
    status = np.asarray(solution.status.block_until_ready())
    worst = status.max(initial=0) if status.ndim else int(status)
    if worst <= Status.ACCEPTABLE or choices.real_time:
        return solution
    iterations, max_iter = np.asarray(solution.stats.iterations), np.float64(settings.max_iter)
    if not failures.is_due(status, iterations, max_iter, choices.retries, True).any():
        return solution
    x0, *args = jax.device_get(operands) if shards.mesh_of(operands) else operands
    body = functools.partial(_mended, problem, solution)
    call = problem, body, x0, tuple(args), choices, settings, extras
    return compilation.run(*call, will_change=guess, complete=tasks.complete, on_host=True)


def _mended(
    problem: Problem,
    solution: Solution,
    stand_in: Traceable,
    layout: Layout,
    arrays: Arrays,
    settings: Settings,
    extras: Extras,
) -> Solution:
    arrays, flags = compilation.unstacked(arrays, np)
    is_batch = any(jax.tree.leaves(flags))
    call = tasks.prepare(stand_in, layout, arrays, settings, flags if is_batch else None, True)
    # What `x` holds besides numbers is put back later.
    solution = dataclasses.replace(
        solution, x=layout.x.fill(inputs.split(solution.x)[0], keep_constants=False)
    )
    (given, kind), (found, structure) = map(jax.tree.flatten, (call.instance, solution))
    finder = _kink_finder(problem, stand_in, layout, call)
    mender = failures.Failures(call.solvers, layout.choices, kind, structure, extras, finder)
    outputs = list(map(np.array, found))
    review.on_host(mender, dispatch.grid_of(call.instance, call.batched), given, outputs)
    places: list[Any] = [leaf.sharding if leaf.committed else None for leaf in found]
    return jax.tree.unflatten(structure, jax.device_put(outputs, places))


def _kink_finder(problem: Problem, stand_in: Traceable, layout: Layout, call: tasks.Call) -> Any:
    """A shared program has the source lines of the first problem that it stood in for."""
    program = call.solvers.program
    if stand_in is problem or not kinks.are_possible(program):
        return failures.kink_finder(program)
    if (key := (_kink_finder, stand_in, layout.x, layout.arguments)) not in problem._compiled:
        start: Any = call.example.start
        arrays = Arrays(start[0], None, list(call.example.parameters[:-1]))
        problem._compiled[key] = failures.kink_finder(compilation.trace(problem, layout, arrays)[0])
    return problem._compiled[key]
