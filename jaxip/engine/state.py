"""What the driver carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.diagnosis import NONE, Finding
from jaxip.engine.log import Log
from jaxip.engine.optimality import Errors
from jaxip.engine.progress import Progress
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Lessons
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Step
from jaxip.model.standard import Form
from jaxip.solution import Stats
from jaxip.tracing.arrays import count


class Report(NamedTuple):
    """What the last iteration found out about the point at which it began."""

    errors: Errors
    second_order: Array
    regular: Array


class State(NamedTuple):
    form: Form
    rejection: Finding
    """What was wrong with the inputs, if anything."""
    iterate: Iterate
    previous: Iterate
    method: Any
    lessons: Lessons
    restoration: Restoration
    progress: Progress
    shift_guess: Array
    estimate_multipliers: Array
    escapes: Array
    retreats: Array
    verdict: Array
    """A status with which to give up. One more iteration then measures the best point."""
    status: Array
    stats: Stats
    report: Report
    log: Log | None

    @property
    def running(self) -> Array:
        return self.status == NONE

    @property
    def closing(self) -> Array:
        return self.verdict != NONE

    def after(self, step: Step, context: Context) -> "State":
        progress = self.progress.after_step(self.iterate, step.iterate)
        fraction = jnp.where(progress.still > 0, 0.0, step.fraction * step.reach)
        return self._replace(
            iterate=step.iterate,
            previous=self.iterate,
            method=step.state,
            lessons=self.lessons.expect(
                context.local, self.iterate, step.iterate, ~context.restoring
            ),
            restoration=self.restoration.after_step(fraction),
            progress=progress,
            estimate_multipliers=step.estimate_multipliers,
            retreats=count(0),
            stats=tally(
                self.stats,
                iterations=1,
                factorizations=step.factorizations,
                evaluations=step.evaluations,
                negative_curvature_steps=step.curved,
            ),
        )


def tally(stats: Stats, **more: Any) -> Stats:
    return stats._replace(**{name: getattr(stats, name) + count(n) for name, n in more.items()})
