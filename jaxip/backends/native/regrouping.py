"""Keep a vector's lanes at work, though its instances take different numbers of trips.

A thread holds two groups of instances: one that runs, and a spare one. Each instance is busy, or it
waits for the others. Of two groups, at least one group's worth are alike. So an exchange of lanes
can always leave the running group all busy, or else all waiting, and then it ends in one piece.
"""

import collections
import string
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from jaxip.backends.native.access import Frame
from jaxip.backends.native.memory import MARGIN, Memory
from jaxip.compiler import ir

BUSY = MARGIN // 2  # Where a trip leaves its busy lanes, after the instances' numbers.
ALL_DONE = -1  # In their place.
# Trips' worth of idle lanes before an exchange. Until the first, a batch may be too even to gain.
FIRST_IDLE, MOST_IDLE = 3.0, 1.25

SETTLE = string.Template(resources.files(__package__).joinpath("regrouping.ll").read_text())
WITHOUT = """
define internal i64 @settle(ptr %work, ptr %ports, ptr %constants, i64 %spare, i1 %may_wait) {
  ret i64 %spare
}
define internal void @recall(ptr %work) { ret void }
"""
SWAP = """
define internal void @swap{bits}(ptr %work, i64 %start, i64 %end, i64 %here, i64 %there) noinline {{
entry:
  %own = getelementptr i{bits}, ptr %work, i64 %here
  %spare = getelementptr i8, ptr %work, i64 {row}
  %other = getelementptr i{bits}, ptr %spare, i64 %there
  br label %next
next:
  %offset = phi i64 [%start, %entry], [%following, %next]
  %a = getelementptr i8, ptr %own, i64 %offset
  %b = getelementptr i8, ptr %other, i64 %offset
  %from_a = load i{bits}, ptr %a
  %from_b = load i{bits}, ptr %b
  store i{bits} %from_b, ptr %a
  store i{bits} %from_a, ptr %b
  %following = add i64 %offset, {step}
  %more = icmp slt i64 %following, %end
  br i1 %more, label %next, label %done
done:
  ret void
}}
"""


class Stages(NamedTuple):
    """A program, cut at the loop in which instances wait for each other."""

    before: Sequence[ir.Statement]
    loop: ir.While
    after: Sequence[ir.Statement]
    vote: ir.Compute
    """Whether any instance is busy."""


def stages(program: ir.Program, varying: set[object]) -> Stages | None:
    """There are none if the host is called, since it would meet an instance's copies apart."""
    if _calls_host(program.body):
        return None
    for place, loop in enumerate(program.body):
        if type(loop) is ir.While and loop.flag.buffer in varying:
            for each in (s for part in loop.body if type(part) is ir.Section for s in part.body):
                if type(each) is ir.Compute and each.op == "any" and each.args[0] in varying:
                    return Stages(program.body[:place], loop, program.body[place + 1 :], each)
    return None


def _calls_host(statements: Sequence[ir.Statement]) -> bool:
    """No section holds a call."""
    return any(
        each.callee != ir.STOP if type(each) is ir.Call else _calls_host(ir.children(each))
        for each in statements
        if type(each) is not ir.Section
    )


def text(cut: Stages, frame: Frame, placed: Memory) -> str:
    """`settle` and `recall`, for a spare group whose memory follows that of the running one."""
    spans, row = _state(placed.carried[cut.loop], frame), placed.work
    swaps = [SWAP.format(bits=8 * size, step=size * frame.width, row=row) for size in spans]
    calls = [
        f"call void @swap{8 * size}(ptr %work, i64 {start}, i64 {end}, i64 %here, i64 %there)"
        for size, own in spans.items()
        for start, end in own
    ]
    return "".join(swaps) + SETTLE.substitute(
        all_done=ALL_DONE,
        every_lane=2**frame.width - 1,
        first_idle=round(FIRST_IDLE * frame.width),
        most_idle=round(MOST_IDLE * frame.width),
        swaps="\n  ".join(calls),
        width=frame.width,
    )


def _state(carried: Sequence[ir.Buffer], frame: Frame) -> dict[int, list[list[int]]]:
    """The ranges of bytes that hold an instance between two trips, by the size of their entries."""
    kept = [b for b in carried if b.space is ir.Space.WORK and frame.is_wide(b)]
    spans = collections.defaultdict(list)
    spans[ir.INDEX.itemsize].append([0, ir.INDEX.itemsize * frame.width])
    for buffer in sorted(kept, key=frame.offsets.__getitem__):
        own, start = spans[frame.held(buffer).itemsize], frame.offsets[buffer]
        if not own or own[-1][1] != start:
            own.append([start, start])
        own[-1][1] += frame.size_of(buffer)
    return spans
