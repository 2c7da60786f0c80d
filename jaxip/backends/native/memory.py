"""Place the buffers: constants end to end, and the others so that dead ones are used again."""

import bisect
import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxip.compiler import ir

ALIGNMENT = 64
# A loop's last vector overlaps the one before, or if there is none, what lies before its buffer.
# The lanes' instance numbers are kept at the start of this margin.
MARGIN = 256


class Memory(NamedTuple):
    offsets: dict[ir.Buffer, int]
    constants: bytes
    work: int
    """Bytes that one thread needs."""
    carried: dict[ir.While, list[ir.Buffer]]
    """For each outermost `while`, the buffers that are used before it and from it on."""


def place(program: ir.Program, size_of: Callable[[ir.Buffer], int]) -> Memory:
    offsets, constants, heap = {}, bytearray(), _Heap()
    events = collections.defaultdict(list)
    spans, beginnings = _lifetimes(program.body)
    for buffer, (first, last) in spans.items():
        if buffer.space is ir.Space.CONSTANT:
            constants += bytes(-len(constants) % min(ALIGNMENT, _power_of_two(size_of(buffer))))
            offsets[buffer] = len(constants)
            constants += buffer.data.tobytes()
        elif buffer.space in (ir.Space.WORK, ir.Space.PRIVATE):
            events[first, False].append(buffer)
            events[last, True].append(buffer)
    for (_, ends), buffers in sorted(events.items(), key=lambda event: event[0]):
        for buffer in buffers:
            if ends:
                heap.give(offsets[buffer], size_of(buffer))
            else:
                offsets[buffer] = heap.take(size_of(buffer))
    carried = {
        loop: [b for b, (first, last) in spans.items() if first < beginnings[loop] <= last]
        for loop in program.body
        if type(loop) is ir.While
    }
    return Memory(offsets, bytes(constants), heap.end + MARGIN, carried)


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _lifetimes(
    statements: Sequence[ir.Statement],
) -> tuple[dict[ir.Buffer, list[int]], dict[ir.Statement, int]]:
    """The first and the last time of each buffer, and the first of each loop.

    A buffer that is used both in a loop and outside it lives through all of the loop.
    """
    spans: dict[ir.Buffer, list[int]] = {}
    loops: dict[ir.Statement, tuple[int, int, set[ir.Buffer]]] = {}
    time = 0

    def visit(statements: Sequence[ir.Statement], touched: set[ir.Buffer]) -> None:
        nonlocal time
        for each in statements:
            if type(each) is ir.Compute:
                continue
            time += 1
            if type(each) is ir.Load or type(each) is ir.Store:
                spans.setdefault(each.address.buffer, [time, time])[1] = time
                touched.add(each.address.buffer)
                continue
            began, own = time, set() if isinstance(each, ir.For | ir.While) else touched
            visit(getattr(each, "head", ()), own)
            flag = getattr(each, "flag", None)
            passed = (*each.operands, *each.results) if type(each) is ir.Call else ()
            for buffer in (flag.buffer,) if flag else passed:
                spans.setdefault(buffer, [time, time])[1] = time
                own.add(buffer)
            visit(getattr(each, "body", ()), own)
            if own is not touched:
                loops[each] = began, time, own
                touched |= own

    visit(statements, set())
    for began, ended, buffers in loops.values():
        for span in map(spans.__getitem__, buffers):
            if span[0] < began or span[1] > ended:
                span[:] = min(span[0], began), max(span[1], ended)
    return spans, {loop: began for loop, (began, *_) in loops.items()}


class _Heap:
    """Small blocks are reused by size, the latest first. Large ones merge with their neighbours."""

    def __init__(self) -> None:
        self.end = MARGIN
        self._small: dict[int, list[int]] = collections.defaultdict(list)
        self._gaps: list[tuple[int, int]] = []

    def take(self, size: int) -> int:
        if size < ALIGNMENT:
            free = self._small[_power_of_two(size)]
            if not free:
                start = self.take(ALIGNMENT)
                free += range(start, start + ALIGNMENT, _power_of_two(size))
            return free.pop()
        size += -size % ALIGNMENT
        fitting = [
            (end - start, i) for i, (start, end) in enumerate(self._gaps) if end - start >= size
        ]
        if fitting:
            start, end = self._gaps.pop(place := min(fitting)[1])
            self._gaps[place:place] = [(start + size, end)] if start + size < end else []
            return start
        last_is_free = self._gaps and self._gaps[-1][1] == self.end
        start = self._gaps.pop()[0] if last_is_free else self.end
        self.end = start + size
        return start

    def give(self, start: int, size: int) -> None:
        if size < ALIGNMENT:
            return self._small[_power_of_two(size)].append(start)
        gaps, end = self._gaps, start + size + -size % ALIGNMENT
        place = bisect.bisect(gaps, (start, end))
        if place < len(gaps) and gaps[place][0] == end:
            end = gaps.pop(place)[1]
        if place and gaps[place - 1][1] == start:
            place, start = place - 1, gaps.pop(place - 1)[0]
        gaps.insert(place, (start, end))
