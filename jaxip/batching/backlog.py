"""The order in which a batch's instances enter the slots.

An instance that backtracks or refactors makes all the slots wait while it does. So one that does
so unusually often leaves its slot, and starts again at the end, among others of its kind.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.solution import Stats
from jaxip.tracing.arrays import count

POSTPONED_SHARE = 0.03  # At most, which bounds the work that is done twice.
UNUSUAL = 3.0  # Standard deviations above the mean of the finished instances.
LEAST_SAMPLE = 32


class Backlog(NamedTuple):
    """A queue of every instance in order, followed by those that were postponed."""

    started: Array
    """How many have left the queue."""
    length: Array
    postponed: Array
    moments: Array
    """The finished instances' extra work, summed to the powers 0, 1 and 2."""

    @classmethod
    def of(cls, total: int) -> "Backlog":
        room = jnp.zeros(int(POSTPONED_SHARE * total) + 1, jnp.int32)
        return cls(count(0), count(total), room, jnp.zeros(3, jnp.float32))

    @property
    def waiting(self) -> Array:
        return self.length - self.started

    def admit(self, free: Array, total: int) -> tuple["Backlog", Array, Array]:
        """What is left, which of the `free` slots get an instance, and which instance."""
        places = self.started + _ranks(free)
        entering = free & (places < self.length)
        again = jnp.take(self.postponed, places - total, mode="clip")
        left = self._replace(started=self.started + count(jnp.sum(entering)))
        return left, entering, jnp.where(places < total, places, again)

    def postpone(self, stats: Stats, running: Array, leaving: Array, total: int) -> Array:
        """Those that are `leaving`, and as many other unusual ones as there is room for."""
        sample, first, second = self.moments
        mean = first / sample
        limit = mean + UNUSUAL * jnp.sqrt(jnp.maximum(second / sample - mean**2, 0.0))
        # Near the end of the queue there are few others to spare.
        worthwhile = (sample >= LEAST_SAMPLE) & (self.started + running.size <= total)
        costly = running & ~leaving & worthwhile & (_extra_work(stats) > limit)
        queued = self.length - total + jnp.sum(leaving) + _ranks(costly)
        room = jnp.minimum(POSTPONED_SHARE * self.started, self.postponed.size)
        return leaving | (costly & (queued < room))

    def settle(
        self, occupants: Array, stats: Stats, done: Array, leaving: Array, total: int
    ) -> "Backlog":
        """Learn from the instances that are `done`, and queue those that are `leaving` again."""
        places = jnp.where(leaving, self.length - total + _ranks(leaving), self.postponed.size)
        work = jnp.where(done, _extra_work(stats), 0.0)
        return self._replace(
            length=self.length + count(jnp.sum(leaving)),
            postponed=self.postponed.at[places].set(occupants, mode="drop"),
            moments=self.moments + jnp.stack([done.astype(work.dtype), work, work**2]).sum(1),
        )


def _extra_work(stats: Stats) -> Array:
    """Beyond one factorisation and one evaluation per iteration."""
    return (stats.factorizations + stats.evaluations - 2 * stats.iterations).astype(jnp.float32)


def _ranks(chosen: Array) -> Array:
    return jnp.cumsum(chosen, dtype=jnp.int32) - 1
