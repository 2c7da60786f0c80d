"""The IR's operations as LLVM's instructions, on scalars and on vectors alike."""

import functools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.backends.native import elementary
from jaxip.backends.native.elementary import FLOAT
from jaxip.compiler import ir, operations
from jaxip.compiler.ir import BOOL

# By the kind of operand: floats, signed integers, and others. A product may fuse with a sum.
PLAIN = {
    "add": ("fadd contract", "add", "add"),
    "and": ("", "and", "and"),
    "div": ("fdiv", "sdiv", "udiv"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "mul": ("fmul contract", "mul", "mul"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "or": ("", "or", "or"),
    "rem": ("frem", "srem", "urem"),
    "sar": ("", "ashr", "ashr"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "lshr", "lshr"),
    "sub": ("fsub contract", "sub", "sub"),
    "xor": ("", "xor", "xor"),
}
COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}
INTRINSICS = {"abs": "fabs"} | {op: op for op in "ceil copysign floor fma rint sqrt trunc".split()}

EXTREMES = frozenset("max max_signless max_unsigned min min_signless".split())
NEGATED = {"mul_add": None, "mul_sub": 2, "sub_mul": 0}  # Which operand of a b + c.
AVX512_BYTES, RANGES, USUAL_ROUNDING = 64, {"min": 0b100, "max": 0b101}, 4


class Operand(NamedTuple):
    name: str
    dtype: np.dtype
    width: int = 1
    literal: Any = None

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{type_of(self.dtype, self.width)} {self.name}"


@functools.cache
def type_of(dtype: np.dtype, width: int = 1) -> str:
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    scalar = {32: "float", 64: "double"}[bits] if dtype.kind == "f" else f"i{bits}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def literal(value: Any, dtype: np.dtype, width: int = 1) -> Operand:
    if dtype.kind == "f":
        text = f"0x{struct.pack('>d', dtype.type(value)).hex()}"
    else:
        text = str(int(value))
    return Operand(text if width == 1 else f"splat ({type_of(dtype)} {text})", dtype, width, value)


class Module:
    def __init__(self, is_x86: bool, has_avx512: bool = False) -> None:
        self.is_x86, self.has_avx512 = is_x86, has_avx512
        self.parts: dict[str, str] = {}
        """Each function's definition or declaration."""
        self.calls: list[ir.Call] = []

    def text(self) -> str:
        return "\n".join(self.parts.values())


class Function:
    """The lines of one function."""

    def __init__(self, module: Module) -> None:
        self.module, self.lines, self.label, self._count = module, ["entry:"], "entry", 0
        self.values: dict[Any, Any] = {}
        """What has been computed on every way to the current line."""

    def define(
        self,
        name: str,
        result: str,
        parameters: Sequence[Any],
        public: bool = False,
        cold: bool = False,
    ) -> None:
        """LLVM takes half the time over a `cold` function."""
        traits = "nounwind noinline optnone" if cold else "nounwind"
        # With most other tunings, LLVM 22 aborts on an unoptimised blend of 16-bit lanes.
        traits += ' "tune-cpu"="znver2"' if cold and self.module.is_x86 else ""
        linkage = "" if public else "internal fastcc "
        head = f"define {linkage}{result} @{name}({', '.join(map(str, parameters))}) {traits} {{"
        self.module.parts[name] = "\n".join([head, *self.lines, "}"])

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, text: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {text}")
        return f"%v{self._count}"

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def operand(self, value: ir.Value) -> Operand:
        if type(value) is ir.Literal:
            return literal(value.value, value.dtype)
        return self.values[value]

    def widened(self, a: Operand, width: int) -> Operand:
        if a.width == width:
            return a
        if a.literal is not None:
            return literal(a.literal, a.dtype, width)
        if (a.name, width) not in self.values:
            kind, zeros = type_of(a.dtype, width), f"<{width} x i32> zeroinitializer"
            first = self.emit(f"insertelement {kind} poison, {a}, i32 0")
            copies = self.emit(f"shufflevector {kind} {first}, {kind} poison, {zeros}")
            self.values[a.name, width] = Operand(copies, a.dtype, width)
        return self.values[a.name, width]._replace(dtype=a.dtype)  # A sign is not in the name.

    def lane(self, a: Operand, number: int) -> Operand:
        return (
            a if a.width == 1 else Operand(self.emit(f"extractelement {a}, i32 {number}"), a.dtype)
        )

    def vector(self, lanes: Sequence[Operand]) -> Operand:
        whole = Operand("poison", lanes[0].dtype, len(lanes))
        for number, lane in enumerate(lanes if len(lanes) > 1 else ()):
            whole = whole._replace(name=self.emit(f"insertelement {whole}, {lane}, i32 {number}"))
        return whole if len(lanes) > 1 else lanes[0]

    def cast(self, instruction: str, a: Operand, dtype: np.dtype) -> Operand:
        kind = type_of(dtype, a.width)
        if instruction != "bitcast":
            return Operand(self.emit(f"{instruction} {a} to {kind}"), dtype, a.width)
        if kind != a.type and (a.name, kind) not in self.values:
            name = self.values[a.name, kind] = self.emit(f"bitcast {a} to {kind}")
            self.values[name, a.type] = a.name
        return Operand(self.values.get((a.name, kind), a.name), dtype, a.width)

    def external(self, name: str, dtype: np.dtype, *args: Operand) -> Operand:
        result = type_of(dtype, args[0].width)
        self.module.parts[name] = f"declare {result} @{name}({', '.join(a.type for a in args)})"
        text = f"call {result} @{name}({', '.join(map(str, args))})"
        return Operand(self.emit(text), dtype, args[0].width)

    def intrinsic(self, name: str, *args: Operand) -> Operand:
        return self.external(
            f"llvm.{name}.{_suffix(args[0].dtype, args[0].width)}", args[0].dtype, *args
        )

    def any(self, flags: Operand) -> Operand:
        if flags.width == 1:
            return flags
        bits = self.emit(f"bitcast {flags} to i{flags.width}")
        return Operand(self.emit(f"icmp ne i{flags.width} {bits}, 0"), BOOL)

    def compute(self, op: str, *args: Operand, dtype: Any = None) -> Operand:
        width = args[0].width
        for arg in args:
            if arg.width != width:
                width = max(width, arg.width)
                args = tuple([self.widened(each, width) for each in args])
                break
        a, kind = args[0], args[-1].dtype
        if op in PLAIN:
            name = self.emit(f"{PLAIN[op][COLUMN[kind.kind]]} {a}, {args[1].name}")
            return Operand(name, BOOL if op in ir.COMPARISONS else kind, width)
        if op in NEGATED:
            signed = [self.compute("neg", a) if n == NEGATED[op] else a for n, a in enumerate(args)]
            return self.intrinsic("fmuladd", *signed)
        if op == "select":
            return Operand(self.emit(f"select {a}, {args[1]}, {args[2]}"), kind, width)
        if op == "neg" and kind.kind == "f":
            return Operand(self.emit(f"fneg {a}"), kind, width)
        if op == "neg":
            return self.compute("sub", literal(0, kind), a)
        if op == "not":
            return self.compute("xor", a, literal(-1, kind))
        if op in INTRINSICS:
            return self.intrinsic(INTRINSICS[op], *args)
        if op in EXTREMES:
            return self._extreme(op, *args)
        if op == "bitcast":
            return self.cast(op, a, dtype)
        if op == "convert":
            return self.convert(a, dtype)
        assert op in operations.FUNCTIONS, op
        return self._elementary(op, args) if op in elementary.FUNCTIONS else self._of_libm(op, args)

    def _extreme(self, op: str, a: Operand, b: Operand) -> Operand:
        compute, name = self.compute, op.partition("_")[0]
        if a.dtype.kind != "f":
            return self.intrinsic(("s" if a.dtype.kind == "i" else "u") + name, a, b)
        if not self.module.is_x86:
            return self.intrinsic(f"{name}imum", a, b)

        # Their bits have their order, with NaN last.
        if op == "max_unsigned" and (a.width == 1 or self.module.has_avx512):
            pair = (self.cast("bitcast", each, np.dtype(f"u{a.dtype.itemsize}")) for each in (a, b))
            return self.cast("bitcast", self.intrinsic("umax", *pair), a.dtype)

        # x86's own instruction, which gives `second` for NaN and for two zeros.
        def pick(first: Operand, second: Operand) -> Operand:
            pair = (first, second) if name == "min" else (second, first)
            return compute("select", compute("lt", *pair), first, second)

        if b.literal is not None and b.literal == b.literal:
            if b.literal:
                return pick(b, a)
            if np.signbit(b.literal) == (name == "min"):
                return compute(
                    "select", compute("le", *((a, b) if name == "max" else (b, a))), b, a
                )
            return pick(b, a)
        if self.module.has_avx512 and a.width * a.dtype.itemsize == AVX512_BYTES:
            return self._range(name, a, b)
        if op.endswith("_signless"):
            return compute("select", compute("ne", a, a), a, pick(a, b))
        # Both orders agree but for those cases. `or` keeps a NaN and −0, and `and` keeps +0.
        bits = np.dtype(f"i{a.dtype.itemsize}")
        one, other = (self.cast("bitcast", pick(*pair), bits) for pair in ((a, b), (b, a)))
        merged = compute("and" if op == "max" else "or", one, other)
        if op == "max":
            unordered = Operand(self.emit(f"fcmp uno {a}, {b.name}"), BOOL, a.width)
            merged = compute("or", merged, self.cast("sext", unordered, bits))
        return self.cast("bitcast", merged, a.dtype)

    def _range(self, op: str, a: Operand, b: Operand) -> Operand:
        """AVX-512's `vrange` orders zeros. Its mask puts in the NaN that it would drop."""
        kind, bits = a.type, f"i{a.width}"
        name = f"llvm.x86.avx512.mask.range.p{'d' if a.dtype == FLOAT else 's'}.512"
        self.module.parts[name] = (
            f"declare {kind} @{name}({kind}, {kind}, i32, {kind}, {bits}, i32)"
        )
        ordered = Operand(self.emit(f"fcmp ord {a}, {b.name}"), BOOL, a.width)
        mask, nan = self.emit(f"bitcast {ordered} to {bits}"), literal(np.nan, a.dtype, a.width)
        given = f"{a}, {b}, i32 {RANGES[op]}, {nan}, {bits} {mask}, i32 {USUAL_ROUNDING}"
        return Operand(self.emit(f"call {kind} @{name}({given})"), a.dtype, a.width)

    def convert(self, a: Operand, dtype: np.dtype) -> Operand:
        old, grows = a.dtype, dtype.itemsize > a.dtype.itemsize
        if old == dtype:
            return a
        if dtype == BOOL:
            return self.compute("ne", a, literal(0, old))
        if old == BOOL:
            return self.compute("select", a, literal(1, dtype), literal(0, dtype))
        if dtype.kind == "f":
            between = "fpext" if grows else "fptrunc"
            return self.cast({"f": between, "i": "sitofp", "u": "uitofp"}[old.kind], a, dtype)
        if old.kind == "f":
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat"
            return self.external(
                f"{name}.{_suffix(dtype, a.width)}.{_suffix(old, a.width)}", dtype, a
            )
        if dtype.itemsize == old.itemsize:
            return Operand(a.name, dtype, a.width)
        return self.cast(("sext" if old.kind == "i" else "zext") if grows else "trunc", a, dtype)

    def _of_libm(self, op: str, args: Sequence[Operand]) -> Operand:
        dtype = args[0].dtype
        name, lanes = op + "f" * (dtype != FLOAT), range(args[0].width)
        return self.vector(
            [self.external(name, dtype, *(self.lane(a, k) for a in args)) for k in lanes]
        )

    def _elementary(self, op: str, args: Sequence[Operand]) -> Operand:
        """A float32 takes the way of a float64. A sine and a cosine share one call."""
        function, (_, dtype, width, _) = elementary.FUNCTIONS[op], args[0]
        name = f"{function.results[0]}.{width}"
        result = f"[{len(function.results)} x {type_of(FLOAT, width)}]"
        if name not in self.module.parts:
            Function(self.module)._write(name, result, function, len(args), width)
        key = name, *(arg.name for arg in args)
        if key not in self.values:
            given = ", ".join(str(self.convert(arg, FLOAT)) for arg in args)
            self.values[key] = self.emit(f"call fastcc {result} @{name}({given})")
        found = self.emit(f"extractvalue {result} {self.values[key]}, {function.results.index(op)}")
        return self.convert(Operand(found, FLOAT, width), dtype)

    def _write(self, name: str, result: str, function: Any, arity: int, width: int) -> None:
        code = ir.Builder()
        inputs = [ir.Value(FLOAT) for _ in range(arity)]
        args = [Operand(f"%x{number}", FLOAT, width) for number in range(arity)]
        self.values.update(zip(inputs, args, strict=True))
        terms, rare = function.write(*(elementary.Term(code, value) for value in inputs))
        for each in code.body:
            assert isinstance(each, ir.Compute)
            self.values[each] = self.compute(
                each.op, *map(self.operand, each.args), dtype=each.dtype
            )
        usual = [self.values[term.value] for term in terms]

        def give(values: Sequence[Operand]) -> None:
            whole = "poison"
            for number, value in enumerate(values):
                whole = self.emit(f"insertvalue {result} {whole}, {value}, {number}")
            self.lines.append(f"ret {result} {whole}")

        if rare is not None:
            flags = self.values[rare.value]
            self.lines.append(f"br {self.any(flags)}, label %rare, label %usual")
            self.begin("rare")
            pairs = zip(function.results, usual, strict=True)
            give([self.compute("select", flags, self._of_libm(op, args), a) for op, a in pairs])
            self.begin("usual")
        give(usual)
        self.define(name, result, args)


def _suffix(dtype: np.dtype, width: int) -> str:
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype)
    return scalar if width == 1 else f"v{width}{scalar}"
