"""Link a module with `libm.py`, so that it calls nothing outside itself."""

import re

import numpy as np

from jaxip.backends.cuda.libm import FUNCTIONS
from jaxip.backends.native.elementary import FLOAT, Term
from jaxip.backends.native.instructions import Function, Module, Operand, type_of
from jaxip.compiler import ir

# Exact long division by s = y 2^(50 k). First k rises until r / s fits a float, and then it falls.
FMOD = """define double @fmod(double %x, double %y) nounwind {
entry:
  %a = call double @llvm.fabs.f64(double %x)
  %b = call double @llvm.fabs.f64(double %y)
  %finite = fcmp olt double %a, 0x7FF0000000000000
  %positive = fcmp ogt double %b, 0.0
  %valid = and i1 %finite, %positive
  %reduced = fcmp olt double %a, %b
  %trivial = select i1 %reduced, double %a, double 0x7FF8000000000000
  %due = select i1 %reduced, i1 false, i1 %valid
  br i1 %due, label %step, label %end
step:
  %r = phi double [%a, %entry], [%rest, %step]
  %s = phi double [%b, %entry], [%next, %step]
  %shrunk = fmul double %r, 0x3CD0000000000000
  %rising = fcmp ogt double %shrunk, %s
  %ratio = fdiv double %r, %s
  %q = call double @llvm.trunc.f64(double %ratio)
  %minus = fneg double %q
  %left = call double @llvm.fma.f64(double %minus, double %s, double %r)
  %over = fcmp olt double %left, 0.0
  %back = fadd double %left, %s
  %mended = select i1 %over, double %back, double %left
  %rest = select i1 %rising, double %r, double %mended
  %factor = select i1 %rising, double 0x4310000000000000, double 0x3CD0000000000000
  %next = fmul double %s, %factor
  %scaled = fcmp ogt double %s, %b
  %again = or i1 %rising, %scaled
  br i1 %again, label %step, label %end
end:
  %size = phi double [%trivial, %entry], [%rest, %step]
  %signed = call double @llvm.copysign.f64(double %size, double %x)
  ret double %signed
}"""
FMOD_INTRINSICS = {"copysign": 2, "fabs": 1, "fma": 3, "trunc": 1}


def linked(module: Module) -> str:
    """The module's text, with a definition of its own for each C function that it calls."""
    defined: dict[str, str] = {}
    # A definition may call further functions, and there are only so many.
    while missing := [
        n for n, text in module.parts.items() if re.match(r"declare \w+ @\w+\(", text)
    ]:
        for name in missing:
            if name not in defined:
                _define(module, name)
                defined[name] = module.parts[name].replace("define", "define internal", 1)
        module.parts.update(defined)
    # Under their own names, LLVM and PTX would take them for instructions.
    return re.sub(r"@(\w+)\(", lambda m: f"@c_{m[1]}(" if m[1] in defined else m[0], module.text())


def _define(module: Module, name: str) -> None:
    """A float32 function computes in float64, unless it steps from one float to the next."""
    if name == "fmod":
        return _define_fmod(module)
    function, is_wide = Function(module), name in FUNCTIONS
    op, dtype = (name, FLOAT) if is_wide else (name.removesuffix("f"), np.dtype(np.float32))
    args = [Operand(f"%x{n}", dtype) for n in range(module.parts[name].count(",") + 1)]
    code, inputs = ir.Builder(), [ir.Value(dtype) for _ in args]
    function.values.update(zip(inputs, args, strict=True))
    inner = dtype if op == "nextafter" else FLOAT
    terms = [Term(code, value)("convert", dtype=inner) for value in inputs]
    result = FUNCTIONS[op](*terms)("convert", dtype=dtype).value
    for each in code.body:
        assert isinstance(each, ir.Compute)
        operands = map(function.operand, each.args)
        function.values[each] = function.compute(each.op, *operands, dtype=each.dtype)
    function.lines.append(f"ret {function.values[result]}")
    function.define(name, type_of(dtype), args, public=True)


def _define_fmod(module: Module) -> None:
    for intrinsic, arity in FMOD_INTRINSICS.items():
        Function(module).intrinsic(intrinsic, *[Operand("%x", FLOAT)] * arity)  # To declare it.
    module.parts["fmod"] = FMOD
