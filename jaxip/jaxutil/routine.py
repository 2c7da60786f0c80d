"""One instance's work, traced once so that any way of running it can share the trace."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxip.jaxutil import watches
from jaxip.jaxutil.arrays import PyTree, count, flag
from jaxip.jaxutil.loops import varying, while_loop

Show = Callable[[Any, Any], None]  # Takes a device's number, and its finished instances'.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extras:
    """What a run is told beyond its routine's inputs."""

    wanted: Any = None
    """If given, only so many instances are solved, and the others' results mean nothing."""
    ticket: Any = None
    """Of the `Watch` that may end the run."""
    device: Any = None
    show: Show | None = dataclasses.field(default=None, metadata={"static": True})
    timed: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the watch has a limit on the time."""

    def is_late(self) -> Array:
        return watches.is_late(self.ticket) if self.timed else flag(False)


NO_EXTRAS = Extras()


class Grid(NamedTuple):
    """The instances of a batch, with one axis for each `vmap` around it."""

    sizes: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    """Per input: along which of the batch's axes it varies. Those are its first."""

    @property
    def total(self) -> int:
        return math.prod(self.sizes)

    def place(self, instances: Array, varies: tuple[bool, ...]) -> tuple[Array, ...]:
        """Where these instances lie in an input that `varies` so."""
        strides = [math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))]
        pairs = zip(strides, self.sizes, varies, strict=True)
        return tuple(lax.rem(lax.div(instances, count(s)), count(n)) for s, n, v in pairs if v)


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    """Start, advance while running, and finish. Each part takes and gives a list of arrays.

    `running` takes the state. `advance` and `finish` take the inputs, followed by the state.
    Last, `advance` takes whether it is late, and then comes to an end within a few trips.
    """

    start: ClosedJaxpr
    running: ClosedJaxpr
    advance: ClosedJaxpr
    finish: ClosedJaxpr
    result: Any
    """The pytree structure of what `finish` gives."""

    @classmethod
    def of_loop(
        cls,
        start: Callable[[PyTree], PyTree],
        running: Callable[[PyTree], Array],
        advance: Callable[[PyTree, PyTree, Array], PyTree],
        finish: Callable[[PyTree, PyTree], PyTree],
        example: PyTree,
    ) -> "Routine":
        """The functions must close over no traced value, and the caller bounds the loop."""
        first, shapes = jax.make_jaxpr(lambda inputs: varying(start(inputs)), return_shape=True)(
            example
        )
        state = jax.tree.unflatten(jax.tree.structure(shapes), first.out_avals)
        last, result = jax.make_jaxpr(lambda *a: varying(finish(*a)), return_shape=True)(
            example, state
        )
        step = jax.make_jaxpr(lambda *a: varying(advance(*a)))(example, state, np.False_)
        return cls(first, jax.make_jaxpr(running)(state), step, last, jax.tree.structure(result))

    @classmethod
    def of_function(cls, function: Callable[[PyTree], PyTree], example: PyTree) -> "Routine":
        return cls.of_loop(
            lambda _: (), lambda _: flag(False), lambda *_: (), lambda a, _: function(a), example
        )

    @property
    def parts(self) -> tuple[ClosedJaxpr, ...]:
        return self.start, self.running, self.advance, self.finish

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset().union(*(part.effects for part in self.parts))

    def run(
        self, inputs: Sequence[Array], is_late: Callable[[], Array] = NO_EXTRAS.is_late
    ) -> list[Array]:
        """The results for one instance."""
        start, running, advance, finish = map(jaxpr_as_fun, self.parts)
        state = while_loop(
            lambda state: running(*state)[0],
            lambda state: advance(*inputs, *state, is_late()),
            start(*inputs),
        )
        return finish(*inputs, *state)
