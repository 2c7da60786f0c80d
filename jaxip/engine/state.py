"""What the driver carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.diagnosis import NONE, Finding
from jaxip.engine.log import Log
from jaxip.engine.optimality import Errors
from jaxip.engine.progress import Progress
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Secants
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Step
from jaxip.model.standard import Form, Scales
from jaxip.solution import Stats
from jaxip.tracing.arrays import count, flag


class Report(NamedTuple):
    """What the last iteration found out about the point at which it began."""

    errors: Errors
    second_order: Array
    regular: Array
    complete: Array
    """The sparsity patterns were not found to miss an entry."""


class State(NamedTuple):
    form: Form
    first_scales: Scales
    rejection: Finding
    """What was wrong with the inputs, if anything."""
    iterate: Iterate
    previous: Iterate
    method: Any
    secants: Secants
    restoration: Restoration
    progress: Progress
    shift_guess: Array
    stiffness: Array
    """The force with which the last Hessian resisted a move by each variable's size."""
    doubted: Array
    """The point passed the first-order test, but Newton's step from it was not negligible."""
    doubts: Array
    tentative: Array
    """The method may yet take its last step back."""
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
            secants=self.secants.expect(
                context.local, self.iterate, step.iterate, ~context.restoring
            ),
            restoration=self.restoration.after_step(fraction),
            progress=progress,
            estimate_multipliers=step.estimate_multipliers,
            tentative=flag(step.tentative),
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
