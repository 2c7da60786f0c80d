"""A program as LLVM's text, in functions that are short enough to compile in linear time."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.backends.native import lanes, memory, regrouping
from jaxip.backends.native.access import Accessor, Frame
from jaxip.backends.native.heat import USUAL, Heat, Usage
from jaxip.backends.native.instructions import Module, Operand, literal
from jaxip.backends.native.sites import Site
from jaxip.backends.native.target import Target
from jaxip.compiler import ir
from jaxip.compiler.ir import BOOL, INDEX, STOP

LONGEST_FUNCTION = 400  # Statements.
WORTH_A_CALL = 40  # Cold statements among hot ones.
POINTERS = "ptr noalias %work", "ptr noalias %ports", "ptr noalias %constants"


class Rendered(NamedTuple):
    """The function `run(work, ports, constants, first, count)`.

    It solves the instances from `first` on that fit its lanes. `ports` points at the addresses of
    the inputs and then of the outputs, in which those that differ hold `count` instances. It
    leaves the functions `host(work, site, lanes)` and `stop(work)` for the caller to define.
    """

    text: str
    constants: bytes
    work: int
    """Bytes."""
    instances: int
    statements: int
    sites: Sequence[Site] = ()
    regroups: bool = False
    """Then `run` only starts its instances, and `settle` of `regrouping.py` does the rest."""


def render(
    program: ir.Program,
    target: Target,
    dtype: np.dtype,
    batched: Sequence[bool],
    side_by_side: bool,
    regroup: bool = False,
    usage: Usage = USUAL,
) -> Rendered:
    """Vectors are as wide as suits `dtype`. `batched` flags the inputs that instances differ in.

    Instances may change their lanes if the caller can `regroup`.
    """
    width, differing = target.lanes(dtype), set()
    given = [buffer for buffer, differs in zip(program.inputs, batched, strict=True) if differs]
    if side_by_side:
        differing = lanes.varying(program.body, given + program.outputs, instances=True)
    ports = {buffer: number for number, buffer in enumerate(program.inputs + program.outputs)}
    flag = np.dtype(f"i{dtype.itemsize}")
    frame = Frame(width, side_by_side, differing, flag, ports, {*given, *program.outputs}, {})
    module = Module(target.is_x86, target.has("avx512dq"))
    placed = memory.place(program, frame.size_of)
    frame, heat = frame._replace(offsets=placed.offsets), Heat(program.body, usage)
    run, cut = (
        Renderer(module, frame, heat),
        regrouping.stages(program, differing) if regroup else None,
    )
    first, count = Operand("%first", INDEX), Operand("%count", INDEX)
    # Lanes past the end repeat the last instance.
    numbers = run.compute("add", first, _ramp(width))
    numbers = run.compute("min", numbers, run.compute("sub", count, literal(1, INDEX)))
    run.lines.append(f"store {numbers}, ptr %work, align 8")
    run.block(cut.before if cut else program.body)
    run.lines.append("ret void")
    run.define("run", "void", [*POINTERS, first, count])
    if cut:
        _render_rest(cut, module, frame, heat)
        module.parts["settle"] = regrouping.text(cut, frame, placed)
    work, statements = placed.work * (2 if cut else 1), sum(map(heat.length, program.body))
    sites = [Site.of(call, frame) for call in module.calls]
    instances = width if side_by_side else 1
    return Rendered(module.text(), placed.constants, work, instances, statements, sites, bool(cut))


def _render_rest(cut: regrouping.Stages, module: Module, frame: Frame, heat: Heat) -> None:
    """The functions `trip`, which gives the lanes that were busy, and `finish`."""
    trip, finish = Renderer(module, frame, heat), Renderer(module, frame, heat)
    trip.vote, busy = cut.vote, trip.busy_lanes()
    trip.lines.append(f"store i64 {regrouping.ALL_DONE}, ptr {busy}")
    trip.block(cut.loop.head)
    trip.conditional(ir.If(cut.loop.flag, cut.loop.body))
    trip.lines.append(f"ret i64 {trip.emit(f'load i64, ptr {busy}')}")
    trip.define("trip", "i64", POINTERS)
    finish.block(cut.after)
    finish.lines.append("ret void")
    finish.define("finish", "void", POINTERS)


def _ramp(width: int) -> Operand:
    return Operand(f"<{', '.join(f'i64 {lane}' for lane in range(width))}>", INDEX, width)


class Renderer(Accessor):
    def __init__(self, module: Module, frame: Frame, heat: Heat, cold: bool = False) -> None:
        super().__init__(module, frame)
        self.heat, self.cold, self.counters = heat, cold, list[ir.Value]()
        self.vote: ir.Compute | None = None
        """The `any` whose flags say which lanes are busy."""

    def busy_lanes(self) -> str:
        return self.emit(f"getelementptr i8, ptr %work, i64 {regrouping.BUSY}")

    def block(self, statements: Sequence[ir.Statement]) -> None:
        """Statements that share no values, in functions of their own if they are long or cold."""
        is_short = sum(map(self.heat.length, statements)) <= LONGEST_FUNCTION
        for cold, run in itertools.groupby(self._temperatures(statements), lambda pair: pair[0]):
            members = [statement for _, statement in run]
            if is_short and cold == self.cold:
                self._inline(members)
            else:
                for group in self._groups(members):
                    self._call(group, cold)

    def _temperatures(self, statements: Sequence[ir.Statement]) -> Iterator[tuple[bool, Any]]:
        for cold, run in itertools.groupby(statements, self.heat.is_cold):
            members = list(run)
            cold = self.cold or (cold and sum(map(self.heat.length, members)) >= WORTH_A_CALL)
            yield from ((cold, statement) for statement in members)

    def _groups(self, statements: Sequence[ir.Statement]) -> list[list[ir.Statement]]:
        groups: list[list[ir.Statement]] = []
        room = 0
        for statement in statements:
            if self.heat.length(statement) > room:
                groups.append([])
                room = LONGEST_FUNCTION
            groups[-1].append(statement)
            room -= self.heat.length(statement)
        return groups

    def _call(self, statements: Sequence[ir.Statement], cold: bool) -> None:
        inner = type(self)(self.module, self.frame, self.heat, cold)
        inner.varying, inner.across, inner.counters = self.varying, self.across, list(self.counters)
        inner.vote = self.vote
        given = [self.values[counter] for counter in self.counters]
        given += [self.active] if self.active else []
        taken = [Operand(f"%a{number}", a.dtype, a.width) for number, a in enumerate(given)]
        inner.values.update(zip(self.counters, taken, strict=False))
        inner.active = taken[-1] if self.active else None
        inner._inline(statements)
        inner.lines.append("ret void")
        name = f"part{len(self.module.parts)}"
        inner.define(name, "void", [*POINTERS, *taken], cold=cold)
        self.lines.append(f"call fastcc void @{name}({', '.join(map(str, [*POINTERS, *given]))})")

    def _inline(self, statements: Sequence[ir.Statement], shared: bool = False) -> None:
        """If their values are `shared`, nothing within them may move to another function."""
        values = self.values
        for each in statements:
            if type(each) is ir.Compute:
                args = map(self.operand, each.args)
                if each.op == "any":
                    values[each] = self.any(flags := self._among_active(*args))
                    if each is self.vote:
                        self.lines.append(f"store {self._bits(flags)}, ptr {self.busy_lanes()}")
                else:
                    values[each] = self.compute(each.op, *args, dtype=each.dtype)
            elif type(each) is ir.Load:
                values[each] = self.load(each.address)
            elif type(each) is ir.Store:
                self.store(each)
            elif type(each) is ir.Section:
                self._inline(each.body, shared=True)
            elif type(each) is ir.For:
                self._for(
                    each, functools.partial(self._inline, shared=True) if shared else self.block
                )
            elif isinstance(each, ir.If | ir.While):
                self.conditional(each)
            elif type(each) is ir.Call:
                self._ask_host(each)

    def _ask_host(self, call: ir.Call) -> None:
        if call.callee == STOP:
            answer = Operand(self.emit("call i1 @stop(ptr %work)"), BOOL)
            self.values[flag := ir.Value(BOOL)] = answer
            return self.store(ir.Store(ir.Address(call.results[0]), flag))
        here = self._bits(self.mask) if self.mask else "i64 -1"
        self.lines.append(f"call void @host(ptr %work, i64 {len(self.module.calls)}, {here})")
        self.module.calls.append(call)

    def _bits(self, flags: Operand) -> str:
        bits = self.emit(f"bitcast {flags} to i{flags.width}")
        return f"i64 {self.emit(f'zext i{flags.width} {bits} to i64')}"

    def _among_active(self, flags: Operand) -> Operand:
        return self.compute("and", flags, self.mask) if self.mask and flags.width > 1 else flags

    def _scoped(self, write: Any, statements: Sequence[ir.Statement]) -> None:
        """What is computed here is not known afterwards."""
        known = len(self.values)
        write(statements)
        self._forget(known)

    def _forget(self, known: int) -> None:
        for _ in range(len(self.values) - known):
            self.values.popitem()

    def conditional(self, statement: ir.If | ir.While) -> None:
        head, body, end, outer = self.fresh(), self.fresh(), self.fresh(), self.active
        if isinstance(statement, ir.While):
            self.lines.append(f"br label %{head}")
            self.begin(head)
            self.block(statement.head)
        flags = self._among_active(self.load(statement.flag))
        if flags.width > 1:
            self.activate(flags)
        self.lines.append(f"br {self.any(flags)}, label %{body}, label %{end}")
        self.begin(body)
        self._scoped(self.block, statement.body)
        self.lines.append(f"br label %{head if isinstance(statement, ir.While) else end}")
        self.begin(end)
        self.active = outer

    def _next(self, counter: Operand, step: int) -> Operand:
        """Frozen, it is hidden from LLVM's strength reduction, which is slow and gains nothing."""
        following = self.compute("add", counter, literal(step, INDEX))
        return Operand(self.emit(f"freeze {following}"), INDEX)

    def _for(self, loop: ir.For, write: Any) -> None:
        start, stop, width = self.operand(loop.start), self.operand(loop.stop), self.frame.width
        count = None if None in (start.literal, stop.literal) else stop.literal - start.literal
        free = not (self.frame.side_by_side or self.across)
        differing = lanes.across_trips(loop, width, self.cold) if free else None
        outer, known = (self.active, self.across, self.varying), len(self.values)
        body, end, before, counter = self.fresh(), self.fresh(), self.label, f"%{self.fresh()}"
        entered = self.compute("lt", start, stop) if count is None else literal(count > 0, BOOL)
        self.lines.append(f"br {entered}, label %{body}, label %{end}")
        self.begin(body)
        place, index = len(self.lines), Operand(counter, INDEX)
        self.values[loop.counter] = index
        if differing:
            self.across, self.varying = loop.counter, differing
            if count is None or count % width:
                last = self.compute("sub", stop, literal(width, INDEX))
                first = self.values[loop.counter] = self.compute("min", index, last)
                self.activate(self.compute("le", self.compute("sub", index, first), _ramp(width)))
        self.counters.append(loop.counter)
        write(loop.body)
        self.counters.pop()

        phis, results = [], []
        for total in loop.accumulators:
            wide = width if differing or total in self.varying else 1
            zero, now = literal(total.neutral.value, total.dtype, wide), f"%{self.fresh()}"
            old = Operand(now, total.dtype, wide)
            new = self.compute(total.combine, old, self.operand(total.term))
            new = self.compute("select", self.mask, new, old) if differing and self.mask else new
            results.append(f"phi {old.type} [{zero.name}, %{before}], [{new.name}, %{self.label}]")
            phis.append(f"{now} = {results[-1]}")
        following = self._next(index, width if differing else 1)
        phis.append(
            f"{counter} = phi i64 [{start.name}, %{before}], [{following.name}, %{self.label}]"
        )
        self.lines[place:place] = phis
        self.lines.append(f"br {self.compute('lt', following, stop)}, label %{body}, label %{end}")
        self.begin(end)
        self._forget(known)
        widths = [width if differing or total in self.varying else 1 for total in loop.accumulators]
        self.active, self.across, self.varying = outer
        finals = zip(loop.accumulators, list(map(self.emit, results)), widths, strict=True)
        for total, name, wide in finals:
            value = Operand(name, total.dtype, wide)
            if differing:
                parts = [self.lane(value, lane) for lane in range(width)]
                value = functools.reduce(functools.partial(self.compute, total.combine), parts)
            self.values[total] = value
