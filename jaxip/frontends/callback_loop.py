"""Run the driver's loop from Python, so that a caller sees each iterate and can end the solve."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.api import compilation
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess, Shared
from jaxip.engine.driver import Driver, Instance
from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import count, in_full_precision
from jaxip.problem import Problem
from jaxip.report import iteration_table, progress_bar
from jaxip.runtime.deadline import relabelled
from jaxip.runtime.dispatch import Runner
from jaxip.solution import Solution, Stats
from jaxip.status import Status


class Point(NamedTuple):
    """An iterate, in the user's units."""

    x: np.ndarray
    multipliers: np.ndarray
    on_bounds: np.ndarray
    """The multipliers of the bounds: upper less lower."""
    stats: Stats


class _Steps(NamedTuple):
    """The driver's parts, each compiled on its own."""

    start: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]


def solve(
    problem: Problem,
    x0: np.ndarray,
    wants_more: Callable[[Point], bool],
    choices: Choices,
    settings: Settings,
    will_change: Guess,
) -> Solution:
    """What `jaxip.solve` gives for a vector, but ended once `wants_more` fails."""
    arrays, layout = compilation.split(x0, (), choices, trace_ints=True)
    shared, arrays = compilation.shared(problem, layout, arrays, will_change)
    _, parameters, first = compilation.trace(shared, layout, arrays)
    instance = Instance(parameters, first, settings.typed(shared.program.dtype))
    steps = _steps(shared, layout, arrays, settings)
    state, seen, began = steps.start(instance), 0, None
    out_of_time = instance._replace(
        settings=instance.settings._replace(max_iter=0 * instance.settings.max_iter)
    )
    # As in the driver's routine, every iteration counts toward `max_iter` or reaches a verdict.
    while state.running:
        late = (
            began
            and settings.max_time is not None
            and time.monotonic() - began >= settings.max_time
        )
        state = steps.advance(out_of_time if late else instance, state)
        began = began or time.monotonic()  # The first step compiles.
        if state.stats.iterations > seen:
            seen = int(state.stats.iterations)
            if not wants_more(_point(state, x0.size)):
                state = state._replace(verdict=count(Status.MAX_ITERATIONS))
    solution = steps.finish(instance, state)
    if choices.logger.verbose:
        jax.effects_barrier()
        iteration_table.print_summary(solution)
    return solution


def _point(state: Any, size: int) -> Point:
    iterate, scales, stats = jax.device_get((state.iterate, state.form.scales, state.stats))
    lower, upper = iterate.duals[:, :size] / (scales.objective * scales.variables)
    multipliers = iterate.multipliers * scales.rows / scales.objective
    return Point(iterate.primal[:size] * scales.variables, multipliers, upper - lower, stats)


def _steps(
    shared: Shared, layout: compilation.Layout, arrays: compilation.Arrays, settings: Settings
) -> _Steps:
    key = _Steps, layout
    if key not in shared._compiled:
        if layout.choices.logger.verbose:
            progress_bar.announce_compilation()
        driver, _ = in_full_precision(compilation.set_up)(shared, layout, arrays, settings, False)
        parts = driver.start, driver.advance, functools.partial(_solution, driver)
        runner = compilation.runner(driver, layout.choices)
        shared._compiled[key] = _Steps(*(_compiled(runner, part) for part in parts))
    return shared._compiled[key]


def _solution(driver: Driver, instance: Instance, state: Any) -> Solution:
    return relabelled(driver.finish(instance, state), instance).solution(driver.program)


def _compiled(runner: Runner, part: Callable[..., Any]) -> Callable[..., Any]:
    return compilation.jit(lambda *inputs: runner.call(lambda a: part(*a), inputs), eager=True)
