"""Record or print each iteration, for `history` and `verbose`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, flag, scalar
from jaxip.jaxutil.host import on_host
from jaxip.report import iteration_table
from jaxip.solution import History

Fields = dict[str, Any]  # Of `History`.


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

    def note(self, log: Log, iteration: Array, new: Array, point: Fields, step: Fields) -> Log:
        """Finish a line with its `point` if that is `new`, and begin the next with the `step`."""
        line, history = log.line._replace(**point), log.history
        if self.verbose:
            on_host(iteration_table.print_iteration, new, iteration, line._replace(x=None))
        if history is not None:
            place = jnp.where(new, iteration, self.length)
            history = jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), history, line)
        typed = {name: jnp.asarray(a, getattr(line, name).dtype) for name, a in step.items()}
        return Log(log.line._replace(**typed), history)
