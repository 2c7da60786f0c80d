"""A program as an object file that runs without Python: one C function on arrays of doubles."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxip.backends.native import rendering, target
from jaxip.backends.native.elementary import FLOAT
from jaxip.backends.native.memory import ALIGNMENT
from jaxip.backends.native.target import Target
from jaxip.compiler import foreign, ir, operations

BASELINES = {"x86_64": "x86-64", "aarch64": "generic", "arm64": "generic"}
# With AVX2. AVX-512 is left out: valgrind cannot run it, and neither can many processors.
MODERN_X86 = "x86-64-v3"
MODERN_FEATURES = frozenset("+avx2 +bmi +bmi2 +f16c +fma +lzcnt +movbe".split())
# What the code may call. LLVM takes the second kind for instructions that a processor lacks.
LIBM = frozenset(
    name + suffix
    for name in [*operations.FUNCTIONS, *"ceil floor fma fmod rint sincos sqrt trunc".split()]
    for suffix in ("", "f")
) | {"lgamma_r", "lgammaf_r"}

# Lanes that take no part still read memory. Zeroed, it makes each call independent of the last.
ENTRY = """
define void @"{name}"(ptr %work, {parameters}) nounwind {{
entry:
  %ports = alloca [{ports} x ptr]
  br label %clear
clear:
  %done = phi i64 [0, %entry], [%next, %clear]
  %block = getelementptr i8, ptr %work, i64 %done
  store <{block} x i8> zeroinitializer, ptr %block, align 8
  %next = add i64 %done, {block}
  %more = icmp ult i64 %next, {work}
  br i1 %more, label %clear, label %solve
solve:
  {fill}
  call fastcc void @jaxip.run(ptr %work, ptr %ports, ptr @jaxip.constants, i64 0, i64 1)
  ret void
}}
"""
# C's `lgamma` writes a sign to a global variable.
LGAMMA = """
declare {real} @{name}_r({real}, ptr)
define internal {real} @{name}({real} %x) nounwind {{
  %sign = alloca i32
  %y = call {real} @{name}_r({real} %x, ptr %sign)
  ret {real} %y
}}
"""


class Object(NamedTuple):
    code: bytes
    work: int
    """Bytes."""


def processor(triple: str | None) -> Target:
    """Any processor of a triple's family, or without one, those like this machine's."""
    host = target.host()
    chosen = host.triple if triple is None else triple
    if not isinstance(chosen, str) or (family := chosen.partition("-")[0]) not in BASELINES:
        raise ValueError(
            "`target` must be None or an LLVM triple for x86-64 or ARM64, such as "
            f'"x86_64-unknown-linux-gnu" or "aarch64-unknown-linux-gnu", not {chosen!r}.'
        )
    is_modern = triple is None and MODERN_FEATURES.issubset(host.features.split(","))
    return Target(chosen, MODERN_X86 if is_modern else BASELINES[family])


def build(
    program: ir.Program,
    name: str,
    examples: Sequence[np.ndarray],
    inputs: Sequence[int],
    outputs: Sequence[int],
    processor: Target,
) -> Object:
    """`name(work, *inputs, *outputs)`, and `name_in0_example` and so on.

    `inputs` and `outputs` say how many of the program's buffers each C array holds.
    It raises `Unsupported` if the program calls the host.
    """
    foreign.refuse(program)
    flat = _on_doubles(program, inputs, outputs)
    rendered = rendering.render(flat, processor, FLOAT, [False] * len(flat.inputs), False)
    work, ports = rendered.work + -rendered.work % ALIGNMENT, range(len(inputs) + len(outputs))
    fill = "%slot{0} = getelementptr ptr, ptr %ports, i64 {0}\n  store ptr %port{0}, ptr %slot{0}"
    entry = ENTRY.format(
        name=name,
        parameters=", ".join(f"ptr %port{port}" for port in ports),
        ports=len(ports),
        block=ALIGNMENT,
        work=work,
        fill="\n  ".join(map(fill.format, ports)),
    )
    parts = [_self_contained(rendered.text), entry]
    parts.append(_constant("jaxip.constants", rendered.constants, "private "))
    parts += [_constant(f"{name}_in{n}_example", a.tobytes()) for n, a in enumerate(examples)]
    return Object(processor.object_code("\n".join(parts)), work)


def _on_doubles(program: ir.Program, inputs: Sequence[int], outputs: Sequence[int]) -> ir.Program:
    """All inputs are read before any output is written, so the caller's arrays may overlap."""
    code = ir.Builder()

    def ports(space: ir.Space, leaves: list[ir.Buffer], counts: Sequence[int]) -> list[ir.Buffer]:
        found, supply = [], iter(leaves)
        for count in counts:
            found.append(port := ir.Buffer(space, FLOAT, 0))
            for leaf in [next(supply) for _ in range(count)]:
                leaf.space, ends = ir.Space.WORK, (ir.Address(port, port.size), ir.Address(leaf))
                _convert(code, leaf.size, *(ends if space is ir.Space.INPUT else ends[::-1]))
                port.size += leaf.size
        return found

    given = ports(ir.Space.INPUT, program.inputs, inputs)
    code.body += program.body
    return ir.Program(given, ports(ir.Space.OUTPUT, program.outputs, outputs), code.body)


def _convert(code: ir.Builder, size: int, source: ir.Address, target: ir.Address) -> None:
    if not size:
        return
    with code.section(), code.loop(0, size) as loop:
        source, target = (a._replace(terms=((loop.counter, 1),)) for a in (source, target))
        code.add(ir.Store(target, code("convert", code.load(source), dtype=target.buffer.dtype)))


def _self_contained(text: str) -> str:
    """With names that no C identifier has, and with no use of global state."""
    own = set(re.findall(r"^define .*?@([\w.]+)\(", text, re.MULTILINE))
    text = re.sub(r"@([\w.]+)", lambda m: f"@jaxip.{m[1]}" if m[1] in own else m[0], text)
    for name, real in ("lgamma", "double"), ("lgammaf", "float"):
        text = text.replace(f"declare {real} @{name}({real})", LGAMMA.format(name=name, real=real))
    return text


def _constant(name: str, data: bytes, linkage: str = "") -> str:
    escaped = "\\" + data.hex("\\") if data else ""
    return f'@"{name}" = {linkage}constant [{len(data)} x i8] c"{escaped}", align {ALIGNMENT}'
