"""Record a routine on a tape, if it suits one."""

import functools
import weakref
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxip.tracing import kernels
from jaxip.tracing.routine import Routine
from jaxip.tracing.tape import unrolling
from jaxip.tracing.tape.algebra import Algebra
from jaxip.tracing.tape.fusion import QUICK, THOROUGH
from jaxip.tracing.tape.graph import Unsuitable
from jaxip.tracing.tape.listing import Listing
from jaxip.tracing.tape.machine import FEW_INSTANCES
from jaxip.tracing.tape.unrolling import Size, Unroller, flatten, unflatten

# Beyond these, recording takes longer than compiling, or XLA's own kernels run faster.
LARGEST = Size(equations=200_000, entries=200_000_000, blocked=300_000)
LARGEST_ALONE = LARGEST._replace(entries=9_000_000)
MOST_NODES = 12_000_000
CONTROLS = 3  # Before the routine's inputs: whether a slot is busy, whether it is new, the quorum.

_recorded: weakref.WeakKeyDictionary[Routine, Listing | None] = weakref.WeakKeyDictionary()


def precision(routine: Routine) -> np.dtype:
    """The type of the routine's floats."""
    types = (kind.dtype for kind in routine.finish.out_avals)
    return next(dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating))


def record(routine: Routine, instances: int = 1) -> Listing | None:
    """The instructions that give slots one turn, or `None`.

    In a turn the new instances start, and all advance until no more than the quorum are running.
    The outputs are whether each still is, and then its results.
    """
    if routine not in _recorded:
        try:
            _recorded[routine] = _record(routine, instances > FEW_INSTANCES)
        except Unsuitable:
            _recorded[routine] = None
    return _recorded[routine]


def _record(routine: Routine, many: bool) -> Listing:
    sizes = np.sum([unrolling.size(part.jaxpr) for part in routine.parts], axis=0)
    if (
        routine.has_effects
        or not kernels.hinting()
        or np.any(sizes > (LARGEST if many else LARGEST_ALONE))
    ):
        raise Unsuitable("The routine is for XLA to compile.")
    algebra, dtype = Algebra(MOST_NODES), precision(routine)
    kinds = routine.start.in_avals
    given = algebra.cells(CONTROLS + sum(kind.size for kind in kinds))
    (busy, entering, quorum), inputs = given[:CONTROLS], unflatten(given[CONTROLS:], kinds)
    rounded = [refs for refs, kind in zip(inputs, kinds, strict=True) if _rounds(kind.dtype, dtype)]
    slots = Unroller(algebra, dtype, flatten(rounded), busy, quorum)

    cells = algebra.cells(sum(kind.size for kind in routine.start.out_avals))
    state = unflatten(cells, routine.start.out_avals)
    running = functools.partial(slots.call, routine.running, state)
    with algebra.scope():
        first = slots.only_if(entering, lambda new: new.call(routine.start, inputs))
        slots.store(cells, algebra.select(entering, flatten(first), cells))

    def wanted() -> Any:
        (flag,) = running()
        return algebra.both(flag, slots.many(flag))

    def trip(going: Unroller) -> list[Any]:
        return going.call(routine.advance, inputs + state)

    if routine.stepwise:
        with algebra.scope():
            (live,) = running()
            slots.store(cells, algebra.select(live, flatten(slots.only_if(live, trip)), cells))
    else:
        slots.loop(cells, wanted, trip)
    results = flatten([*running(), *slots.call(routine.finish, inputs + state)])
    outputs = algebra.cells(results.size)
    slots.store(outputs, results)
    return Listing.of(algebra, given, outputs, THOROUGH if many else QUICK)


def _rounds(given: Any, dtype: np.dtype) -> bool:
    """Whether a float of `dtype` cannot hold every integer of the `given` type."""
    if not isinstance(given, np.dtype) or given.kind == "c":
        raise Unsuitable("An input is no array of real numbers.")
    return given.kind in "iu" and np.iinfo(given).bits > np.finfo(dtype).nmant
