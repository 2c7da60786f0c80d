"""Record or print each iteration, for `history` and `verbose`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import diagnosis
from jaxip.engine.certificate import Candidate
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.host import on_host
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Step
from jaxip.report import iteration_table
from jaxip.solution import History


class Log(NamedTuple):
    line: History
    """The next line. Only the fields that describe a step are known in advance."""
    history: History | None


@dataclasses.dataclass(frozen=True)
class Logger:
    """How many lines to keep, and whether to print them."""

    length: int = 0
    verbose: bool = False
    pads_with_nan: bool = True
    """Whether the lines after the last iteration hold NaN, or else zero."""

    def init(self, x: Array) -> Log | None:
        if not (self.length or self.verbose):
            return None
        zero, no = scalar(0, x), flag(False)
        line = History._make([zero] * len(History._fields))._replace(
            x=jnp.zeros_like(x), restoration=no, negative_curvature=no, evaluations=count(0)
        )

        def blank(leaf: Array) -> Array:
            fill = jnp.nan if self.pads_with_nan and leaf.dtype == x.dtype else 0
            return jnp.full((self.length, *leaf.shape), fill, leaf.dtype)

        return Log(line, jax.tree.map(blank, line) if self.length else None)

    def note_point(
        self,
        log: Log | None,
        point: Candidate,
        restoring: Array,
        iteration: Array,
        new: Array,
        smoothing: Any,
    ) -> Log | None:
        """Finish a line with the point at which an iteration begins, if that is `new`."""
        if log is None:
            return None
        form, iterate = point.model.form, point.iterate
        line = log.line._replace(
            x=form.user_point(point.model.variables(iterate.primal)),
            objective=point.errors.objective,
            **diagnosis.residuals(point, smoothing)._asdict(),
            barrier=largest(iterate.barrier) / form.scales.objective,
            restoration=restoring,
        )
        if self.verbose:
            on_host(iteration_table.print_iteration, new, iteration, line._replace(x=None))
        if log.history is None:
            return log
        place = jnp.where(new, iteration, self.length)
        return log._replace(
            history=jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), log.history, line)
        )

    def note_step(
        self,
        log: Log | None,
        context: Context,
        before: Iterate,
        step: Step,
        shift: Array,
        taken: Array,
    ) -> Log | None:
        """Begin the next line with the step that leads to its point."""
        if log is None:
            return None
        model = context.model
        move = model.variables(step.iterate.primal - before.primal) * model.form.scales.variables
        line = log.line._replace(
            step_size=largest(move),
            step_fraction=scalar(step.fraction, move),
            shift=shift,
            negative_curvature=flag(step.curved),
            evaluations=count(step.evaluations),
        )
        return log._replace(line=select(taken, line, jax.tree.map(jnp.zeros_like, line)))
