"""Loads and stores. Instances interleave, so that one vector holds an entry for all of them."""

from typing import Any, NamedTuple

import numpy as np

from jaxip.backends.native import lanes
from jaxip.backends.native.instructions import Function, Module, Operand, literal, type_of
from jaxip.compiler import ir
from jaxip.compiler.ir import BOOL, INDEX, Space

BYTE = np.dtype(np.uint8)
PORTS = Space.INPUT, Space.OUTPUT


class Frame(NamedTuple):
    """How a program's buffers are held."""

    width: int
    side_by_side: bool
    """Whether the lanes are instances."""
    varying: set[Any]
    """What differs between instances."""
    flag: np.dtype
    """Holds a flag in a work buffer as the processor's comparisons give it."""
    ports: dict[ir.Buffer, int]
    stacked: set[ir.Buffer]
    """The ports that hold one instance after another."""
    offsets: dict[ir.Buffer, int]

    def held(self, buffer: ir.Buffer) -> np.dtype:
        if buffer.dtype != BOOL:
            return buffer.dtype
        if buffer.space not in (Space.WORK, Space.PRIVATE):
            return BYTE
        return self.flag if buffer.size > 1 or self.is_wide(buffer) else BOOL

    def is_wide(self, buffer: ir.Buffer) -> bool:
        """Whether each entry has room for every lane."""
        if buffer.space is Space.PRIVATE and not self.side_by_side:
            return True
        return buffer in self.varying and buffer.space not in PORTS

    def size_of(self, buffer: ir.Buffer) -> int:
        return (
            buffer.size * self.held(buffer).itemsize * (self.width if self.is_wide(buffer) else 1)
        )


class Accessor(Function):
    def __init__(self, module: Module, frame: Frame) -> None:
        super().__init__(module)
        self.frame, self.varying = frame, frame.varying
        self.active: Operand | None = None
        """The lanes that take part, unless all do, as a work buffer would hold them."""
        self.across: ir.Value | None = None
        """The counter whose trips are the lanes."""

    @property
    def mask(self) -> Operand | None:
        """`active` as flags. LLVM would pack and unpack flags that come from another block."""
        if self.active is None:
            return None
        if (key := (self.active.name, self.label)) not in self.values:
            self.values[key] = self.compute("lt", self.active, literal(0, self.active.dtype))
        return self.values[key]

    def activate(self, flags: Operand) -> None:
        self.active = self.cast("sext", flags, self.frame.flag)

    def load(self, address: ir.Address) -> Operand:
        buffer = address.buffer
        if width := self._in_one_piece(address):
            return self._read(buffer, self._pointer(address), width)
        return self.vector([self._read(buffer, self._pointer(address, k)) for k in self._lanes])

    def store(self, store: ir.Store) -> None:
        address, value = store.address, self.operand(store.value)
        # A loop's last vector repeats some trips, which only a combining store would count twice.
        masked = store.masked if self.frame.side_by_side else store.combine
        flag = self.operand(store.guard) if store.guard else None
        if masked and self.mask:
            flag = self.compute("and", flag, self.mask) if flag else self.mask
        width = self._in_one_piece(address)
        once_per_trip = self.across and store.combine and address.buffer.space is not Space.PRIVATE
        alike = value.width == 1 and not (flag and flag.width > 1)
        if width > 1 or (width and alike and not once_per_trip):
            return self._store_at(store, self._pointer(address), self.widened(value, width), flag)
        for k in self._lanes:
            own, pointer = flag and self.lane(flag, k), self._pointer(address, k)
            self._store_at(store, pointer, self.lane(value, k), own)

    @property
    def _lanes(self) -> range:
        return range(self.frame.width)

    def _in_one_piece(self, address: ir.Address) -> int:
        """How many lanes one access at the first lane's address serves, or zero."""
        buffer, width = address.buffer, self.frame.width
        for term, _ in address.terms:
            if term in self.varying:
                return width * lanes.is_contiguous(address, self.across, self.varying)
        return (0 if buffer.space in PORTS else width) if buffer in self.varying else 1

    def _pointer(self, address: ir.Address, lane: int | None = None) -> str:
        buffer, frame = address.buffer, self.frame
        size, wide = frame.held(buffer).itemsize, frame.is_wide(buffer)
        step = size * frame.width if wide else size
        constant = frame.offsets.get(buffer, 0) + step * address.offset + wide * size * (lane or 0)
        pointer = "%constants" if buffer.space is Space.CONSTANT else "%work"
        if buffer.space in PORTS:
            instance = lane if frame.side_by_side else 0
            pointer = self._port(buffer, instance if buffer in frame.stacked else None)
        for term, stride in address.terms:
            if isinstance(term, ir.Literal):
                constant += int(term.value) * stride * step
                continue
            own = lane if term in self.varying and term is not self.across else None
            constant += (lane or 0) * stride * step if term is self.across else 0
            key = pointer, term, stride * step, own
            if key not in self.values:
                self.values[key] = self._moved(pointer, self._index(term, own), stride * step)
            pointer = self.values[key]
        return (
            self.emit(f"getelementptr i8, ptr {pointer}, i64 {constant}") if constant else pointer
        )

    def _moved(self, pointer: str, index: Operand, step: int) -> str:
        if step < 0:
            index, step = self.compute("neg", index), -step
        return self.emit(f"getelementptr [{step} x i8], ptr {pointer}, {index}")

    def _index(self, term: ir.Value, lane: int | None) -> Operand:
        if (term, lane) not in self.values:
            if lane is None:
                value = self.values[term]
            elif isinstance(term, ir.Load) and term.address.buffer.space is Space.CONSTANT:
                # Reading a table again is quicker than taking a vector apart.
                value = self._read(term.address.buffer, self._pointer(term.address, lane))
            else:
                value = self.lane(self.values[term], lane)
            self.values[term, lane] = self.convert(value, INDEX)
        return self.values[term, lane]

    def _port(self, buffer: ir.Buffer, lane: int | None) -> str:
        if (buffer, lane) not in self.values:
            if lane is None:
                slot = self.emit(f"getelementptr ptr, ptr %ports, i64 {self.frame.ports[buffer]}")
                self.values[buffer, lane] = self.emit(f"load ptr, ptr {slot}")
            else:
                slot = self.emit(f"getelementptr i64, ptr %work, i64 {lane}")
                instance, size = Operand(self.emit(f"load i64, ptr {slot}"), INDEX), buffer.size
                step = size * self.frame.held(buffer).itemsize
                self.values[buffer, lane] = self._moved(self._port(buffer, None), instance, step)
        return self.values[buffer, lane]

    def _read(self, buffer: ir.Buffer, pointer: str, width: int = 1) -> Operand:
        held = self.frame.held(buffer)
        name = self.emit(f"load {type_of(held, width)}, ptr {pointer}, align {held.itemsize}")
        if buffer.dtype == held:
            return Operand(name, held, width)
        op = "ne" if held == BYTE else "lt"
        return self.compute(op, Operand(name, held, width), literal(0, held))

    def _store_at(
        self, store: ir.Store, pointer: str, value: Operand, flag: Operand | None
    ) -> None:
        buffer, combine = store.address.buffer, store.combine
        held, selected = self.frame.held(buffer), getattr(store.value, "op", None) == "select"
        if combine or flag:
            old = self._read(buffer, pointer, value.width)
            value = self.compute(combine, old, value) if combine else value
            value = self.compute("select", flag, value, old) if flag else value
        if buffer.dtype != held:
            value = self.cast("zext" if held == BYTE else "sext", value, held)
        # LLVM would turn a selection into a masked store, which is slow on some processors.
        how = "store volatile" if value.width > 1 and (flag or selected) else "store"
        self.lines.append(f"{how} {value}, ptr {pointer}, align {held.itemsize}")
