"""Two ways to work on the instances in the slots: side by side, or one by one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxip.backends.xla import bundles
from jaxip.backends.xla.lanes import Lanes
from jaxip.jaxutil.arrays import count, select
from jaxip.jaxutil.loops import while_loop
from jaxip.jaxutil.routine import Routine


class Round(NamedTuple):
    """What an executor is given. The slot is the last axis of all that differs between slots."""

    inputs: Sequence[Array]
    batched: Sequence[bool]
    busy: Array
    entering: Array
    threshold: Array
    """The round ends once no more than this many instances are running."""
    is_late: Callable[[], Array]


class Executor(Protocol):
    @property
    def width(self) -> int: ...

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        """The states of empty slots, and the shapes and types of one instance's results."""

    def work(self, states: Any, given: Round) -> tuple[Any, Array, Sequence[Array]]:
        """The new states, which slots are still running, and the results of the others."""


class SideBySide(NamedTuple):
    routine: Routine
    width: int
    on_cpu: bool

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        kinds = self.routine.start.out_avals
        states = [jnp.zeros((*kind.shape, self.width), kind.dtype) for kind in kinds]
        return states, [(kind.shape, kind.dtype) for kind in self.routine.finish.out_avals]

    def work(self, states: Any, given: Round) -> tuple[Any, Array, Sequence[Array]]:
        routine, inputs = self.routine, list(given.inputs)
        batched = [*given.batched, *[True] * len(states)]

        def apply(
            part: Any, operands: list[Array], flags: Sequence[bool], live: Array
        ) -> list[Array]:
            return Lanes(live, threshold=given.threshold, on_cpu=self.on_cpu).run(
                part, operands, flags
            )

        def running(states: list[Array]) -> Array:
            return (
                given.busy & apply(routine.running, states, batched[len(inputs) :], given.busy)[0]
            )

        def advance(states: list[Array]) -> list[Array]:
            live = running(states)
            operands = [*inputs, *states, given.is_late()]
            return select(live, apply(routine.advance, operands, [*batched, False], live), states)

        first = apply(routine.start, inputs, given.batched, given.entering)
        states = select(given.entering, first, states)
        repeat = while_loop if self.on_cpu else bundles.while_loop
        states = repeat(lambda now: count(jnp.sum(running(now))) > given.threshold, advance, states)
        live = running(states)
        return states, live, apply(routine.finish, inputs + states, batched, given.busy & ~live)


class OneByOne(NamedTuple):
    """For instances so large that each fills the cache and the vector registers."""

    routine: Routine
    width: int = 1

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        return None, [(kind.shape, kind.dtype) for kind in self.routine.finish.out_avals]

    def work(self, states: Any, given: Round) -> tuple[Any, Array, Sequence[Array]]:
        inputs = [
            a[..., 0] if wide else a for a, wide in zip(given.inputs, given.batched, strict=True)
        ]
        results = self.routine.run(inputs, given.is_late)
        return None, jnp.zeros_like(given.busy), [leaf[..., None] for leaf in results]
