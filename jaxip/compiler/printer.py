"""The IR as text, for people to read."""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxip.compiler import ir

INDENT = "  "


def show(program: ir.Program) -> str:
    printer = _Printer()
    ports = [printer.declared(buffer) for buffer in program.inputs + program.outputs]
    return "\n".join([", ".join(ports), *printer.lines(program.body, "")])


def _type(dtype: Any) -> str:
    return "bool" if dtype == ir.BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


class _Printer:
    def __init__(self) -> None:
        self.names: dict[str, dict[Any, str]] = {}

    def name(self, thing: ir.Value | ir.Buffer) -> str:
        if isinstance(thing, ir.Literal):
            return str(thing.value)
        prefix = thing.space.value if isinstance(thing, ir.Buffer) else "v"
        prefix = "i" if type(thing) is ir.Value else prefix
        names = self.names.setdefault(prefix, {})
        return names.setdefault(thing, f"{prefix}{len(names)}")

    def declared(self, buffer: ir.Buffer) -> str:
        return f"{self.name(buffer)}: {_type(buffer.dtype)}[{buffer.size}]"

    def entry(self, address: ir.Address) -> str:
        parts = [f"{n}*{self.name(v)}" if n != 1 else self.name(v) for v, n in address.terms]
        parts += [str(address.offset)] if address.offset or not parts else []
        return f"{self.name(address.buffer)}[{' + '.join(parts)}]"

    def lines(self, statements: Sequence[ir.Statement], indent: str) -> Iterator[str]:
        for statement in statements:
            yield from self._statement(statement, indent)

    def _statement(self, statement: ir.Statement, indent: str) -> Iterator[str]:
        name, inner = self.name, indent + INDENT
        match statement:
            case ir.Compute(dtype, op, args):
                text = " ".join([op, *map(name, args)])
                yield f"{indent}{name(statement)}: {_type(dtype)} = {text}"
            case ir.Load(dtype, address):
                yield f"{indent}{name(statement)}: {_type(dtype)} = {self.entry(address)}"
            case ir.Store(address, value, combine, masked, guard):
                text = f"{indent}{self.entry(address)} {combine or ''}= {name(value)}"
                yield text + (f" if {name(guard)}" if guard else "") + " (masked)" * masked
            case ir.For(counter, start, stop, body, parallel, accumulators):
                head = f"for {name(counter)} in {name(start)}..{name(stop)}:"
                yield indent + "parallel " * parallel + head
                yield from self.lines(body, inner)
                yield from (f"{inner}{name(a)} {a.combine}= {name(a.term)}" for a in accumulators)
            case ir.If(flag, body):
                yield f"{indent}if {self.entry(flag)}:"
                yield from self.lines(body, inner)
            case ir.While(head, flag, body):
                yield f"{indent}loop:"
                yield from self.lines(head, inner)
                yield f"{inner}break unless {self.entry(flag)}"
                yield from self.lines(body, inner)
            case ir.Call(callee, operands, results):
                given, taken = (", ".join(map(name, each)) for each in (operands, results))
                yield f"{indent}{taken}{' = ' * bool(taken)}call {callee}({given})"
            case ir.Section(body):
                yield from self.lines(body, indent)
