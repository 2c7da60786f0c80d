"""What rides in a vector's lanes: instances, or for a single one the trips of a loop."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxip.compiler import ir
from jaxip.compiler.operations import FUNCTIONS

# Rough costs, in operations.
COSTS = dict.fromkeys(FUNCTIONS, 25) | {"div": 4, "sqrt": 6}
PER_LANE = 1.5  # To move one lane between a vector and memory.
LEAST_GAIN, LEAST_COLD_GAIN = 1.2, 3.0  # Moving lanes one by one makes much code.


def varying(statements: Sequence[ir.Statement], seeds: Iterable[Any], instances: bool) -> set[Any]:
    """The values and the buffers that differ between lanes, given some that do.

    Lanes that are no `instances` share all but the private buffers.
    """
    found = set(seeds)
    size = -1
    while size != len(found):  # It only grows, and the program is finite.
        size = len(found)
        _spread(statements, found, instances, divergent=False)
    return found


def _spread(
    statements: Sequence[ir.Statement], found: set[Any], instances: bool, divergent: bool
) -> None:
    for each in statements:
        if each in found:
            continue
        if type(each) is ir.Compute:
            if each.op != "any" and not found.isdisjoint(each.args):
                found.add(each)
        elif type(each) is ir.Load:
            if each.address.buffer in found or _moves(each.address, found):
                found.add(each)
        elif type(each) is ir.Store:
            buffer = each.address.buffer
            differs = each.value in found or each.guard in found or _moves(each.address, found)
            if differs or (each.masked and divergent):
                found.update([buffer] if instances or buffer.space is ir.Space.PRIVATE else ())
        elif type(each) is ir.Call:
            found.update(() if found.isdisjoint(each.operands) else each.results)
        elif type(each) is ir.Section:
            _spread(each.body, found, instances, divergent)
        elif type(each) is ir.For:
            _spread(each.body, found, instances, divergent)
            found.update([total for total in each.accumulators if total.term in found])
        elif isinstance(each, ir.If | ir.While):
            _spread(getattr(each, "head", ()), found, instances, divergent)
            _spread(each.body, found, instances, divergent or each.flag.buffer in found)


def _moves(address: ir.Address, differing: set[Any]) -> bool:
    return bool(address.terms) and any(term in differing for term, _ in address.terms)


def is_contiguous(address: ir.Address, counter: Any, differing: set[Any]) -> bool:
    """Whether successive trips of a loop reach successive entries."""
    return [term for term in address.terms if term[0] in differing] == [(counter, 1)]


def across_trips(loop: ir.For, width: int, cold: bool) -> set[Any] | None:
    """What differs between the trips of a parallel loop, if it pays to run them in vectors."""
    first, end = loop.start, loop.stop
    fixed = isinstance(first, ir.Literal) and isinstance(end, ir.Literal)
    if not loop.parallel or (fixed and end.value - first.value < width):  # type: ignore[attr-defined]
        return None
    differing = varying(loop.body, [loop.counter], instances=False)
    differing.update(total for total in loop.accumulators if total.term in differing)
    scalar = vector = float(len(loop.accumulators))
    for each in ir.walk(loop.body):
        if isinstance(each, ir.Compute):
            scalar, vector = (cost + COSTS.get(each.op, 1) for cost in (scalar, vector))
        elif isinstance(each, ir.Load | ir.Store):
            address, cost = each.address, 2 if getattr(each, "combine", None) else 1
            moves = _moves(address, differing)
            scattered = moves or (cost > 1 and address.buffer.space is not ir.Space.PRIVATE)
            scattered &= not is_contiguous(address, loop.counter, differing)
            if scattered and not fixed:
                return None  # The lanes before a short loop's start would stride past the margin.
            scalar, vector = scalar + cost, vector + cost * (PER_LANE * width if scattered else 1)
    return (
        differing if (LEAST_COLD_GAIN if cold else LEAST_GAIN) * vector <= width * scalar else None
    )
