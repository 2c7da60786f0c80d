"""Run the driver's loop from Python, so that a caller sees each iterate and can end the solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.api import compilation
from jaxip.api.options import read
from jaxip.problem import Problem
from jaxip.report import iteration_table
from jaxip.solution import Solution
from jaxip.status import Status
from jaxip.tracing.arrays import count, in_full_precision


def solve(
    problem: Problem, x0: np.ndarray, wants_more: Callable[[np.ndarray, int], bool], **options: Any
) -> Solution:
    """What `jaxip.solve` gives for a vector, but ended once `wants_more(x, iteration)` fails."""
    choices, settings = read(**options)
    arrays, layout = compilation.split(x0, (), choices, trace_ints=True)
    driver, instance = in_full_precision(compilation.set_up)(
        problem, layout, arrays, settings, False
    )
    advance = compilation.jit(driver.advance, eager=True)
    state, seen = compilation.jit(driver.start, eager=True)(instance), 0
    # As in `Driver.run`, every iteration counts toward `max_iter` or reaches a verdict.
    while state.running:
        state = advance(instance, state)
        if state.stats.iterations > seen:
            seen = int(state.stats.iterations)
            x = np.asarray(state.iterate.primal)[: x0.size] * np.asarray(
                state.form.scales.variables
            )
            if not wants_more(x, seen):
                state = state._replace(verdict=count(Status.MAX_ITERATIONS))
    solution = compilation.jit(driver.finish, eager=True)(instance, state).solution(driver.program)
    if choices.logger.verbose:
        jax.effects_barrier()
        iteration_table.print_summary(solution)
    return solution
