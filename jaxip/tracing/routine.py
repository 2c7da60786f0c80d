"""One instance's work, traced once so that any way of running it can share the trace."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxip.tracing.arrays import PyTree, flag
from jaxip.tracing.loops import varying, while_loop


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
    """Whether whoever runs it in turns must end each turn after one trip."""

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
        """The results for one instance, as a program for XLA to compile."""
        start, running, advance, finish = map(jaxpr_as_fun, self.parts)
        state = while_loop(
            lambda state: running(*state)[0], lambda state: advance(*inputs, *state), start(*inputs)
        )
        return finish(*inputs, *state)
