"""Leap along a curved valley, and come back if the leap has not paid after a few steps.

There, only a short step lowers the merit function at once. A long one lands on the valley's wall,
from which Newton's method soon finds the floor, much farther down. This is the watchdog technique.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate, Point
from jaxip.methods.parts.merit import AugmentedLagrangian
from jaxip.methods.parts.search import Trial
from jaxip.methods.protocol import Context

PATIENCE = 10  # Shortened steps before the first leap,
PAUSE = 2  # and after one that failed.
GRACE = 12  # Steps in which a leap must pay.
LONGEST_LEAP = 1.0
GROWTH, SHRINK = 2.0, 0.25  # Of the reach, after a leap that paid and one that did not.
UNUSED = 0.5  # The share of its reach that a much shorter leap keeps.


def stride(point: Array, move: Array) -> Array:
    """The length of a move, relative to the size of each unknown."""
    return largest(move / jnp.maximum(jnp.abs(point), 1.0))


class Watchdog(NamedTuple):
    origin: Iterate
    """Where the last leap began."""
    objective: Array
    residual: Array
    steps: Array
    """Taken since then, or zero if no leap is under way."""
    setbacks: Array
    """Steps that the search had to shorten."""
    reach: Array
    """The longest `stride` of the next leap, or that of the one under way."""

    @classmethod
    def at(cls, iterate: Iterate) -> "Watchdog":
        longest, no_rows = scalar(LONGEST_LEAP, iterate.primal), jnp.zeros_like(iterate.multipliers)
        return cls(iterate, longest, no_rows, count(0), count(0), longest)

    @property
    def allowed_leap(self) -> Array:
        """The `stride` within which a step may now raise the merit function at will."""
        return jnp.where((self.steps == 0) & (self.setbacks >= PATIENCE), self.reach, 0.0)

    def review(
        self,
        context: Context,
        function: AugmentedLagrangian,
        before: Iterate,
        after: Iterate,
        trial: Trial,
        allowance: Array,
    ) -> tuple["Watchdog", Iterate]:
        """Take note of a step, a leap if it rose beyond `allowance`. Say where to go on."""
        if context.real_time:  # Without setbacks it allows no leap.
            return self, after
        leaping = (self.steps == 0) & (trial.change > allowance)
        setbacks = self.setbacks + count(trial.evaluations > 1)

        def watch() -> tuple["Watchdog", Iterate]:
            here = before, context.local.objective, context.local.residual
            origin, objective, residual = select(leaping, here, self[:3])
            origin = origin.recalling(context.model.form)
            start = Point(origin.primal, origin.gaps, objective, residual)
            paid = trial.change < function.change(context, before, start)
            failed = ~paid & ((self.steps >= GRACE) | ~trial.accepted)
            length = stride(before.primal, after.primal - before.primal)
            reach = jnp.where(leaping, jnp.maximum(length, UNUSED * self.reach), self.reach)
            reach = jnp.where(paid, GROWTH * reach, jnp.where(failed, SHRINK * reach, reach))
            return Watchdog(
                origin,
                objective,
                residual,
                count(jnp.where(paid | failed, 0, self.steps + 1)),
                count(jnp.where(failed, PATIENCE - PAUSE, setbacks)),
                jnp.minimum(reach, LONGEST_LEAP),
            ), select(failed, origin, after)

        away = context.active & (leaping | (self.steps > 0))
        return rarely(away, watch, (self._replace(setbacks=setbacks), after))
