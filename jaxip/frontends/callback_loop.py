"""Run the driver's loop from Python, so that a caller sees each iterate and can end the solve."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.api import compilation
from jaxip.api.assembly import assemble, load_of
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess, Shared
from jaxip.engine.driver import Instance
from jaxip.engine.settings import Settings
from jaxip.engine.state import Phase
from jaxip.jaxutil.arrays import count, in_full_precision
from jaxip.jaxutil.watches import Watch
from jaxip.model.program import Parameters
from jaxip.problem import Problem
from jaxip.report import iteration_table, progress_bar
from jaxip.runtime import dispatch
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
    typed = settings._replace(max_time=None).typed(shared.program.dtype)
    instance, steps = Instance(parameters, first, typed), _steps(shared, layout, parameters)
    state, seen, watch, late = steps.start(instance), 0, Watch(settings.max_time), False
    # As in the driver's routine, every iteration counts toward `max_iter` or reaches a verdict.
    while state.running:
        state = steps.advance(instance, state, np.bool_(late))
        late = watch.remaining() <= 0  # The clock starts after the first step, which compiles.
        if state.stats.iterations > seen:
            seen = int(state.stats.iterations)
            if not wants_more(_point(state, x0.size)):
                state = state._replace(
                    phase=count(Phase.CLOSE), status=count(Status.MAX_ITERATIONS)
                )
                instance = instance._replace(settings=typed._replace(max_iter=0 * typed.max_iter))
    solution = steps.finish(instance, state)
    if choices.logger.verbose:
        jax.effects_barrier()
        iteration_table.print_summary(solution)
    return solution


def _point(state: Any, size: int) -> Point:
    iterate, scales, stats = jax.device_get((state.iterate, state.form.scales, state.stats))
    lower, upper = iterate.duals[:, :size] / (scales.objective * scales.variables)
    multipliers = iterate.multipliers * scales.rows / scales.objective
    return Point(
        np.asarray(state.form.user_point(iterate.primal[:size])), multipliers, upper - lower, stats
    )


def _steps(shared: Shared, layout: compilation.Layout, parameters: Parameters) -> _Steps:
    key = _Steps, layout
    if key not in shared._compiled:
        if layout.choices.logger.verbose:
            progress_bar.announce_compilation()
        types = list(map(jax.typeof, parameters))
        driver = in_full_precision(assemble)(shared.program, types, layout.choices, False)
        call = functools.partial(dispatch.call, layout.choices.backend, load_of(driver))
        parts = driver.start, driver.advance, lambda *a: driver.finish(*a).solution(driver.program)
        shared._compiled[key] = _Steps(*(_compiled(call, part) for part in parts))
    return shared._compiled[key]


def _compiled(call: Callable[..., Any], part: Callable[..., Any]) -> Callable[..., Any]:
    return compilation.jit(lambda *inputs: call(lambda a: part(*a), inputs), eager=True)
