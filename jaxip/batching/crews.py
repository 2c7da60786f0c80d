"""Two ways to work on the instances in the slots: from a tape, or by kernels that XLA compiles."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.tracing.arrays import join, select
from jaxip.tracing.lanes import Lanes
from jaxip.tracing.loops import varying, while_loop
from jaxip.tracing.routine import Routine
from jaxip.tracing.tape.machine import Machine


class Turn(NamedTuple):
    """What a crew is given. The slot is the last axis of all that differs between slots."""

    inputs: Sequence[Array]
    batched: Sequence[bool]
    busy: Array
    entering: Array
    quorum: Array
    """The turn ends once no more than this many instances are running."""


class Crew(Protocol):
    @property
    def width(self) -> int: ...

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        """The states of empty slots, and the shapes and types of one instance's results."""

    def work(self, states: Any, turn: Turn) -> tuple[Any, Array, Sequence[Array]]:
        """The new states, which slots are still running, and the results of the others."""

    def unpack(self, results: Sequence[Array]) -> Sequence[Array]:
        """The routine's outputs, from results whose first axis holds the instances."""


class Compiled(NamedTuple):
    routine: Routine
    width: int
    on_cpu: bool

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        kinds = self.routine.start.out_avals
        states = [jnp.zeros((*kind.shape, self.width), kind.dtype) for kind in kinds]
        return states, [(kind.shape, kind.dtype) for kind in self.routine.finish.out_avals]

    def work(self, states: Any, turn: Turn) -> tuple[Any, Array, Sequence[Array]]:
        routine, inputs = self.routine, list(turn.inputs)
        batched = [*turn.batched, *[True] * len(states)]

        def apply(
            part: Any, operands: list[Array], flags: Sequence[bool], live: Array
        ) -> list[Array]:
            return Lanes(live, quorum=turn.quorum, on_cpu=self.on_cpu).run(part, operands, flags)

        def running(states: list[Array]) -> Array:
            return turn.busy & apply(routine.running, states, batched[len(inputs) :], turn.busy)[0]

        def advance(states: list[Array]) -> list[Array]:
            live = running(states)
            return select(live, apply(routine.advance, inputs + states, batched, live), states)

        first = apply(routine.start, inputs, turn.batched, turn.entering)
        states = select(turn.entering, first, states)
        if routine.stepwise:
            states = advance(states)
        else:
            states = while_loop(lambda now: jnp.sum(running(now)) > turn.quorum, advance, states)
        live = running(states)
        return states, live, apply(routine.finish, inputs + states, batched, turn.busy & ~live)

    def unpack(self, results: Sequence[Array]) -> Sequence[Array]:
        return results


class OneByOne(NamedTuple):
    """For instances so large that each fills the cache and the vector registers."""

    routine: Routine
    width: int = 1

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        return None, [(kind.shape, kind.dtype) for kind in self.routine.finish.out_avals]

    def work(self, states: Any, turn: Turn) -> tuple[Any, Array, Sequence[Array]]:
        inputs = [
            a[..., 0] if wide else a for a, wide in zip(turn.inputs, turn.batched, strict=True)
        ]
        return None, jnp.zeros_like(turn.busy), [a[..., None] for a in self.routine.run(inputs)]

    def unpack(self, results: Sequence[Array]) -> Sequence[Array]:
        return results


class Taped(NamedTuple):
    routine: Routine
    machine: Machine

    @property
    def width(self) -> int:
        return self.machine.width

    def blank(self) -> tuple[Any, Sequence[tuple[tuple[int, ...], Any]]]:
        size = sum(kind.size for kind in self.routine.finish.out_avals)
        return self.machine.blank(), [((size,), self.machine.dtype)]

    def work(self, states: Any, turn: Turn) -> tuple[Any, Array, Sequence[Array]]:
        def rows(array: Array, batched: bool) -> Array:
            count = array.size // self.width if batched else array.size
            array = array.astype(self.machine.dtype).reshape(count, self.width if batched else 1)
            return jnp.broadcast_to(array, (count, self.width)).ravel()

        controls = map(rows, (turn.busy, turn.entering, turn.quorum), (True, True, False))
        inputs = join([*controls, *map(rows, turn.inputs, turn.batched)])
        memory, outputs = self.machine.run(states, varying(inputs))
        return memory, turn.busy & (outputs[0] != 0), [outputs[1:]]

    def unpack(self, results: Sequence[Array]) -> Sequence[Array]:
        (packed,), kinds = results, self.routine.finish.out_avals
        parts = jnp.split(packed, np.cumsum([kind.size for kind in kinds])[:-1], axis=1)
        pairs = zip(parts, kinds, strict=True)
        return [part.astype(kind.dtype).reshape(len(packed), *kind.shape) for part, kind in pairs]
