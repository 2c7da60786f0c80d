"""A program as LLVM's text for one thread, which solves its instances one after another.

The threads of a warp interleave their memory: each entry of a buffer is a row with a slot for
every thread. So an access that they make together is one contiguous transaction, and no byte ever
belongs to two of them. The text names no processor, and compiles for a GPU and for the host.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.backends.cuda import linking
from jaxip.backends.native import memory
from jaxip.backends.native.access import Frame
from jaxip.backends.native.elementary import FLOAT
from jaxip.backends.native.heat import Heat
from jaxip.backends.native.instructions import Module, Operand, literal
from jaxip.backends.native.rendering import POINTERS, Renderer
from jaxip.compiler import foreign, ir

WARP = 32
ADDRESS_BYTES = 8
FLAG = np.dtype(np.int32)
OWN = ir.Space.WORK, ir.Space.PRIVATE
GLOBAL = "ptr addrspace(1)"  # A GPU's main memory. A CPU has only one space, and ignores this.

# A warp's memory begins with the addresses of each thread's current inputs and outputs.
THREAD = """
define internal i1 @stop(ptr %work) nounwind {{ ret i1 false }}
define internal void @thread(i64 %warp, i64 %lane, i64 %warps, {parameters}) nounwind {{
entry:
  %count32 = load i32, ptr %count, align 4
  %wanted = sext i32 %count32 to i64
  %rows = getelementptr [{warp_bytes} x i8], ptr %memory, i64 %warp
  %ports = getelementptr ptr, ptr %rows, i64 %lane
  %slots = getelementptr i8, ptr %rows, i64 {table_bytes}
  %work = getelementptr [{slot} x i8], ptr %slots, i64 %lane
  %before = mul i64 %warp, {warp}
  %first = add i64 %before, %lane
  %stride = mul i64 %warps, {warp}
  br label %test
test:
  %instance = phi i64 [%first, %entry], [%next, %solve]
  %due = icmp slt i64 %instance, %wanted
  br i1 %due, label %solve, label %end
solve:
{ports}
  call fastcc void @run(ptr %work, ptr %ports, ptr %constants)
  %next = add i64 %instance, %stride
  br label %test
end:
  ret void
}}
"""
PORT = """\
  %own{n} = getelementptr [{step} x i8], ptr %port{n}, i64 %instance
  %entry{n} = getelementptr ptr, ptr %ports, i64 {row}
  store ptr %own{n}, ptr %entry{n}, align 8"""


class Thread(NamedTuple):
    """The function `thread(warp, lane, warps, *parameters)`."""

    text: str
    parameters: list[str]
    """The inputs, the constants, the number of instances, the outputs and the working memory."""
    constants: bytes
    work: int
    """Bytes for each thread."""
    statements: int


def render(program: ir.Program, batched: Sequence[bool]) -> Thread:
    """`batched` flags the inputs that instances differ in. A call to the host is `Unsupported`."""
    foreign.refuse(program)
    statements = list(ir.walk(program.body))
    ports = {buffer: number for number, buffer in enumerate(program.inputs + program.outputs)}
    frame = Frame(1, True, set(), FLAG, ports, set(), {})
    buffers = {each.address.buffer for each in statements if isinstance(each, ir.Load | ir.Store)}
    slot = max([FLAG.itemsize, *(b.dtype.itemsize for b in buffers if b.space in OWN)])
    placed = memory.place(program, lambda b: b.size * slot if b.space in OWN else frame.size_of(b))
    offsets = {b: at * WARP if b.space in OWN else at for b, at in placed.offsets.items()}

    class Interleaved(_Scalar):
        row = WARP * slot

    module = Module(is_x86=False)
    run = Interleaved(module, frame._replace(offsets=offsets), _AllHot(program.body))
    run.block(program.body)
    run.lines.append("ret void")
    run.define("run", "void", POINTERS)

    names = [f"port{number}" for number in ports.values()]
    names[len(batched) : len(batched)] = "constants", "count"
    parameters = [f"ptr %{name}" for name in [*names, "memory"]]
    table = ADDRESS_BYTES * len(ports)
    stacked = [*batched, *[True] * len(program.outputs)]
    steps = [frame.size_of(b) * differs for b, differs in zip(ports, stacked, strict=True)]
    text = linking.linked(module) + THREAD.format(
        parameters=", ".join(parameters),
        warp=WARP,
        warp_bytes=WARP * (table + placed.work),
        table_bytes=WARP * table,
        slot=slot,
        ports="\n".join(PORT.format(n=n, step=step, row=n * WARP) for n, step in enumerate(steps)),
    )
    text, *parameters = (re.sub(r"\bptr\b", GLOBAL, each) for each in (text, *parameters))
    return Thread(text, parameters, placed.constants, table + placed.work, len(statements))


class _AllHot(Heat):
    """A GPU's assembler optimises everything anyway."""

    def is_cold(self, statement: ir.Statement) -> bool:
        return False


class _Scalar(Renderer):
    row: int
    """Bytes from one entry of a thread's buffer to the next."""

    def _pointer(self, address: ir.Address, lane: int | None = None) -> str:
        buffer = address.buffer
        spread = self.row // self.frame.held(buffer).itemsize if buffer.space in OWN else 1
        terms = tuple((term, stride * spread) for term, stride in address.terms)
        return super()._pointer(ir.Address(buffer, address.offset * spread, terms))

    def _port(self, buffer: ir.Buffer, lane: int | None) -> str:
        if (buffer, None) not in self.values:
            row = self.frame.ports[buffer] * WARP
            entry = self.emit(f"getelementptr ptr, ptr %ports, i64 {row}")
            self.values[buffer, None] = self.emit(f"load ptr, ptr {entry}")
        return self.values[buffer, None]

    def _next(self, counter: Operand, step: int) -> Operand:
        """In the open, so that loops can be unrolled."""
        return self.compute("add", counter, literal(step, counter.dtype))

    def compute(self, op: str, *args: Operand, dtype: Any = None) -> Operand:
        if op != "rem" or args[0].dtype.kind != "f":
            return super().compute(op, *args, dtype=dtype)
        # On a GPU, LLVM's own remainder is x − trunc(x / y) y, which rounds.
        exact = self.external("fmod", FLOAT, *(self.convert(arg, FLOAT) for arg in args))
        return self.convert(exact, args[0].dtype)
