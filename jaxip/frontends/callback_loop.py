"""Run the driver's loop from Python, so that a caller sees each iterate and can end the solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.api import compilation, eager, retry, starts
from jaxip.api.assembly import assemble, load_of
from jaxip.api.options import Choices
from jaxip.api.sharing import Guess, Shared
from jaxip.engine.driver import Instance
from jaxip.engine.settings import Settings
from jaxip.engine.start import Start
from jaxip.engine.state import Phase
from jaxip.jaxutil.arrays import count, in_full_precision
from jaxip.jaxutil.routine import NO_EXTRAS
from jaxip.jaxutil.watches import Watch
from jaxip.methods.protocol import Method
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
    choices, watch = retry.in_time(choices, settings.max_time), Watch(settings.max_time)
    arrays, layout = compilation.split(x0, (), choices, trace_ints=True)
    shared, arrays = compilation.shared(problem, layout, arrays, will_change)
    _, parameters, first = compilation.trace(shared, layout, arrays)
    settings = settings._replace(max_time=None).typed(shared.program.dtype, np)
    loop = _Loop(wants_more, watch)

    def run(method: Method, start: Start, max_iter: Any) -> Solution:
        own = dataclasses.replace(choices, method=method, retries=False)
        steps = _steps(shared, dataclasses.replace(layout, choices=own), parameters)
        return loop.run(steps, Instance(parameters, start, settings._replace(max_iter=max_iter)))

    def attempt(_: np.ndarray, steps: np.ndarray, how: Any) -> Solution | None:
        if loop.stopped:
            return None
        if isinstance(how, Method):
            return _as_row(run(how, first, steps[0]))
        earlier = jax.tree.map(lambda leaf: leaf[0], how)
        return _as_row(run(choices.method, starts.flattened([earlier.x], earlier), steps[0]))

    if choices.retries:
        solution = run(choices.method, first, retry.first_steps(settings.max_iter, np))
        solution = retry.retried(_as_row(solution), attempt, settings)
        solution = jax.device_put(jax.tree.map(lambda leaf: leaf[0], solution))
    else:
        solution = run(choices.method, first, settings.max_iter)
    given = problem, (x0,), dataclasses.replace(choices, retries=False), settings, will_change
    solution = eager.reviewed(solution, *given, NO_EXTRAS)
    if choices.logger.verbose:
        jax.effects_barrier()
        iteration_table.print_summary(solution)
    return solution


class _Loop:
    """It runs one try after another, and shows the caller their work together."""

    def __init__(self, wants_more: Callable[[Point], bool], watch: Watch) -> None:
        self.wants_more, self.watch, self.stopped = wants_more, watch, False
        self.spent = np.zeros(len(Stats._fields), np.int32)

    def run(self, steps: _Steps, instance: Instance) -> Solution:
        self.watch.pause()  # The clock goes on after the first step, which compiles.
        state, seen, late = steps.start(instance), 0, False
        # As in the driver's routine, every iteration counts toward `max_iter` or reaches a verdict.
        while state.running:
            state = steps.advance(instance, state, np.bool_(late))
            late = self.watch.remaining() <= 0
            if state.stats.iterations > seen:
                seen, point = int(state.stats.iterations), _point(state, instance.start.x.size)
                if not self.wants_more(point._replace(stats=Stats(*self.spent + point.stats))):
                    self.stopped, settings = True, instance.settings
                    state = state._replace(
                        phase=count(Phase.CLOSE), status=count(Status.MAX_ITERATIONS)
                    )
                    none = np.zeros_like(settings.max_iter)
                    instance = instance._replace(settings=settings._replace(max_iter=none))
        self.spent += jax.device_get(state.stats)
        return steps.finish(instance, state)


def _as_row(solution: Solution) -> Solution:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution)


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
