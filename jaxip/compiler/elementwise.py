"""JAX's elementwise primitives, in the IR's operations. A rule takes the graph and nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxip.compiler import operations
from jaxip.compiler.algebra import Algebra
from jaxip.compiler.graph import Node
from jaxip.compiler.ir import BOOL

Rule = Callable[..., Node]
# On flags, these mean something else than on numbers.
LOGICAL = {"add": "or", "max": "or", "min": "and", "mul": "and", "ne": "xor"}
PLAIN = frozenset(["add", "max", "min", "mul", "neg", "sub"])  # On numbers, the IR has these.
MOST_MULTIPLICATIONS = 4  # A constant power up to this is a product, rounded no worse than `pow`.


def _call(graph: Algebra, op: str, *operands: Any) -> Node:
    """A Python number takes the type of the last node."""
    dtype = [each.dtype for each in operands if isinstance(each, Node)][-1]
    nodes = [a if isinstance(a, Node) else graph.constant(a, dtype) for a in operands]
    return graph.apply(op, *nodes)


def plain(op: str) -> Rule:
    def rule(graph: Algebra, *operands: Node, **_: Any) -> Node:
        return graph.apply(LOGICAL.get(op, op) if operands[0].dtype == BOOL else op, *operands)

    return rule


def _swapped(op: str) -> Rule:
    return lambda graph, a, b: graph.apply(op, b, a)


def convert(graph: Algebra, a: Node, new_dtype: Any, **_: Any) -> Node:
    return a if a.dtype == new_dtype else graph.apply("convert", a, dtype=np.dtype(new_dtype))


def _mul(graph: Algebra, a: Node, b: Node, out_dtype: Any = None) -> Node:
    a, b = convert(graph, a, out_dtype or a.dtype), convert(graph, b, out_dtype or a.dtype)
    return graph.apply("and" if a.dtype == BOOL else "mul", a, b)


def _dividing(op: str) -> Rule:
    """An integer over zero is −1 and leaves itself, and the least one over −1 is itself."""

    def rule(graph: Algebra, a: Node, b: Node) -> Node:
        if a.dtype.kind == "f":
            return graph.apply(op, a, b)
        call, ones = functools.partial(_call, graph), graph.apply("not", graph.constant(0, a.dtype))
        by_zero = call("eq", b, 0)
        negates = call("eq", b, ones) if a.dtype.kind == "i" else graph.constant(False)
        usual = call(op, a, call("select", call("or", by_zero, negates), 1, b))
        usual = call("select", negates, call("neg", a), usual) if op == "div" else usual
        return call("select", by_zero, ones if op == "div" else a, usual)

    return rule


def _shift(op: str) -> Rule:
    def rule(graph: Algebra, a: Node, amount: Node) -> Node:
        call, bits = functools.partial(_call, graph), 8 * a.dtype.itemsize
        short = call("and", call("le", 0, amount), call("lt", amount, bits))
        shifted = call(op, a, call("select", short, amount, bits - 1))
        return shifted if op == "sar" else call("select", short, shifted, 0)

    return rule


def _sign(graph: Algebra, a: Node) -> Node:
    call = functools.partial(_call, graph)
    if a.dtype.kind == "u":
        return call("min", a, 1)
    return call("select", call("lt", 0, a), 1, call("select", call("lt", a, 0), -1, a))


def _abs(graph: Algebra, a: Node) -> Node:
    if a.dtype.kind == "i":
        return graph.apply("max", a, graph.apply("neg", a))
    return graph.apply("abs", a) if a.dtype.kind == "f" else a


def _round(graph: Algebra, a: Node, rounding_method: Any) -> Node:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return graph.apply("rint", a)
    call, whole = functools.partial(_call, graph), graph.apply("trunc", a)
    farther = call("add", whole, call("copysign", 1, a))
    return call("select", call("le", 0.5, call("abs", call("sub", a, whole))), farther, whole)


def _integer_pow(graph: Algebra, a: Node, y: int) -> Node:
    power = graph.constant(1, a.dtype)
    for bit in reversed(f"{abs(y):b}"):
        power, a = graph.apply("mul", power, a) if bit == "1" else power, graph.apply("mul", a, a)
    return _call(graph, "div", 1, power) if y < 0 else power


def _pow(graph: Algebra, a: Node, b: Node) -> Node:
    if b.op == "literal" and abs(b.attr) <= MOST_MULTIPLICATIONS and b.attr == int(b.attr):
        return _integer_pow(graph, a, int(b.attr))
    return graph.apply("pow", a, convert(graph, b, a.dtype))


def _select_n(graph: Algebra, which: Node, chosen: Node, *others: Node) -> Node:
    for number, case in enumerate(others, 1):
        flag = which if which.dtype == BOOL else _call(graph, "le", number, which)
        chosen = graph.apply("select", flag, case, chosen)
    return chosen


def _in_total_order(op: str) -> Rule:
    """A comparison in which −NaN < −∞ < −0 < +0 < ∞ < NaN."""

    def key(graph: Algebra, a: Node) -> Node:
        if a.dtype.kind != "f":
            return a
        bits = graph.apply("bitcast", a, dtype=np.dtype(f"i{a.dtype.itemsize}"))
        flipped = _call(graph, "xor", bits, np.iinfo(bits.dtype).max)
        return graph.apply("select", _call(graph, "lt", bits, 0), flipped, bits)

    return lambda graph, a, b: graph.apply(op, key(graph, a), key(graph, b))


def _formula(formula: Callable[..., Node]) -> Rule:
    return lambda graph, *operands, **_: formula(functools.partial(_call, graph), *operands)


RULES: dict[str, Rule] = {
    **{name: plain(name) for name in operations.FUNCTIONS},
    **{name: plain(name) for name in "add and ceil eq floor le lt max min ne neg not".split()},
    **{name: plain(name) for name in "fma or sqrt sub xor".split()},
    **{f"{op}_to": _in_total_order(op) for op in ("eq", "le", "lt")},
    "abs": _abs,
    "add_any": plain("add"),
    "clamp": _formula(lambda call, low, a, high: call("min", call("max", a, low), high)),
    "convert_element_type": convert,
    "div": _dividing("div"),
    "ge": _swapped("le"),
    "gt": _swapped("lt"),
    "integer_pow": _integer_pow,
    "is_finite": _formula(lambda call, a: call("lt", call("abs", a), np.inf)),
    "logistic": _formula(lambda c, a: c("div", 1, c("add", c("exp", c("neg", a)), 1))),
    "mul": _mul,
    "one_minus_square": _formula(lambda c, a: c("mul", c("sub", 1, a), c("add", a, 1))),
    "pow": _pow,
    "rem": _dividing("rem"),
    "round": _round,
    "rsqrt": _formula(lambda call, a: call("div", 1, call("sqrt", a))),
    "select_n": _select_n,
    "shift_left": _shift("shl"),
    "shift_right_arithmetic": _shift("sar"),
    "shift_right_logical": _shift("shr"),
    "sign": _sign,
    "square": _formula(lambda call, a: call("mul", a, a)),
}
