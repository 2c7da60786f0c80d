"""One instance's work, traced once so that any way of running it can share the trace."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxip.jaxutil.arrays import PyTree, count, flag
from jaxip.jaxutil.loops import varying, while_loop

Report = Callable[[Array], None]  # Takes the number of finished instances.


class Extras(NamedTuple):
    wanted: Array | None = None
    """If given, only so many instances are solved, and the others' results are zero."""
    report: Report | None = None
    deadline: Any = None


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
    """

    start: ClosedJaxpr
    running: ClosedJaxpr
    advance: ClosedJaxpr
    finish: ClosedJaxpr
    result: Any
    """The pytree structure of what `finish` gives."""
    stepwise: bool = False
    """Whether whoever runs it in rounds must end each after one trip."""

    @classmethod
    def of_loop(
        cls,
        start: Callable[[PyTree], PyTree],
        running: Callable[[PyTree], Array],
        advance: Callable[[PyTree, PyTree], PyTree],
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
        step = jax.make_jaxpr(lambda *a: varying(advance(*a)))(example, state)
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
    def has_effects(self) -> bool:
        return any(part.effects for part in self.parts)

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        """The results for one instance."""
        start, running, advance, finish = map(jaxpr_as_fun, self.parts)
        state = while_loop(
            lambda state: running(*state)[0], lambda state: advance(*inputs, *state), start(*inputs)
        )
        return finish(*inputs, *state)
