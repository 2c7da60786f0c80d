"""Run a rare branch, with all the loops in it, as one loop.

Each loop and each branch costs an accelerator a round trip to the host. Here the branch's code is
straight, and is run in passes until every instance is through. In a pass, each loop takes up where
it left off and makes one trip. What follows an unfinished loop is computed too, and is not used.
So instances go at their own pace, and a branch that none takes costs one test.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.backends.xla import bundles
from jaxip.jaxutil.arrays import select, zeros_like_result
from jaxip.jaxutil.primitives import Equation, inner_equations

MOST_UNROLLED = 8  # Steps of a scan. Each has kernels of its own.
MOST_ENTRIES = 4096  # Of an instance's arrays. With more, repeated work costs more than launches.
HEAVY = frozenset("cholesky cond eigh lu qr svd triangular_solve".split())


class Progress(NamedTuple):
    """Of one loop, for each instance."""

    begun: Array
    going: Array
    carry: list[Array]


class Pass:
    def __init__(self, live: Array, earlier: Sequence[Progress] | None) -> None:
        self.settled = live
        """The instances for which every loop so far has ended."""
        self.loops: list[Progress] = []
        self._earlier = earlier

    def loop(
        self,
        live: Array,
        wanted: Callable[[Array, list[Array]], Array],
        step: Callable[[Array, list[Array]], list[Array]],
        start: list[Array],
    ) -> list[Array]:
        """The carry after one more trip. Both functions take the instances that they are for."""
        before, number, arriving = self.settled, len(self.loops), live & self.settled
        now = Progress(arriving, wanted(arriving, start), start)
        if self._earlier is not None:
            now = select(self._earlier[number].begun, self._earlier[number], now)
        self.loops.append(now)
        self.settled = now.going
        stepped = step(now.going, now.carry)
        # The trip counts where the loops within it have ended, and those then begin afresh.
        made, inner = self.settled, self.loops[number + 1 :]
        carry = select(made, stepped, now.carry)
        going = jnp.where(made, wanted(made, carry), now.going)
        self.loops[number] = Progress(arriving, going, carry)
        self.loops[number + 1 :] = [each._replace(begun=each.begun & ~made) for each in inner]
        self.settled = before & ~going
        return carry


def suit(equations: Sequence[Equation]) -> bool:
    """Whether this code is harmless and cheap to repeat."""

    def is_cheap(equation: Equation) -> bool:
        name, sizes = equation.primitive.name, [math.prod(v.aval.shape) for v in equation.outvars]
        if equation.effects or name in HEAVY or "callback" in name or name == "ffi_call":
            return False
        return (name != "scan" or is_short(equation.params)) and max(
            sizes, default=0
        ) <= MOST_ENTRIES

    return all(is_cheap(each) and suit(inner_equations(each)) for each in equations)


def is_short(scan: dict[str, int]) -> bool:
    return isinstance(scan["length"], int) and 0 < scan["length"] <= MOST_UNROLLED


def run(
    taking: Array, compute: Callable[[Array, Pass], list[Array]], otherwise: list[Array]
) -> list[Array]:
    """`compute(live, pass)` for the instances that are `taking` the branch, else `otherwise`."""
    State = tuple[Array, list[Progress] | None, list[Array]]

    def again(state: State) -> State:
        pending, earlier, results = state
        fresh = compute(pending, current := Pass(pending, earlier))
        return pending & ~current.settled, current.loops, select(pending, fresh, results)

    unbegun = zeros_like_result(lambda: again((taking, None, otherwise))[1])
    # Each pass takes every pending instance one trip further, and the loops are bounded.
    return bundles.while_loop(lambda state: jnp.any(state[0]), again, (taking, unbegun, otherwise))[
        2
    ]
