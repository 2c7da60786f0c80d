"""The IR as people read it."""

import textwrap

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.compiler import ir, printer
from jaxip.compiler.ir import BOOL, Address, Buffer, Space, Store
from jaxip.compiler.translation import translate

FLOAT = np.dtype(np.float64)


def test_each_kind_of_statement():
    given, result = Buffer(Space.INPUT, FLOAT, 9), Buffer(Space.OUTPUT, FLOAT, 1)
    flag, code = Address(Buffer(Space.WORK, BOOL, 1)), ir.Builder()
    with code.section():
        with code.loop(0, 4, parallel=True) as loop:
            entry = code.load(Address(given, 1, ((loop.counter, 2),)))
            total = ir.Accumulator(FLOAT, "add", ir.Literal(FLOAT, 0), code("mul", entry, 0.5))
            loop.accumulators.append(total)
        code.add(Store(Address(result), total))
    repeated = code.add(ir.While([], flag, []))
    with code.into(repeated.head):
        small = code("lt", code.load(Address(result)), 1.0)
        code.add(Store(flag, small))
    with code.into(repeated.body), code.into(code.add(ir.If(flag, [])).body):
        code.add(Store(Address(result), ir.Literal(FLOAT, 2.0), "mul", masked=True, guard=small))
    expected = """\
        input0: f64[9], output0: f64[1]
        parallel for i0 in 0..4:
          v0: f64 = input0[2*i0 + 1]
          v1: f64 = mul v0 0.5
          v2 add= v1
        output0[0] = v2
        loop:
          v3: f64 = output0[0]
          v4: bool = lt v3 1.0
          work0[0] = v4
          break unless work0[0]
          if work0[0]:
            output0[0] mul= 2.0 if v4 (masked)"""
    assert printer.show(ir.Program([given], [result], code.body)) == textwrap.dedent(expected)


def test_a_long_sum_is_one_loop():
    closed = jax.make_jaxpr(lambda x: jnp.sum(jnp.exp(x) * x))(np.zeros(400))
    text = printer.show(translate(closed))
    assert text.count("parallel for i0 in 0..400:") == text.count("= exp ") == 1
