"""Elementwise operations, which make no node for what they can tell beforehand."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxip.compiler import operations
from jaxip.compiler.graph import CONSTANTS, Graph, Node, Span
from jaxip.compiler.ir import BOOL, COMPARISONS

SAFE_POWER = 100  # Of two. It and its reciprocal are normal floats in any precision.
MASKS = frozenset(["convert", "read"])
NEVER_NEGATIVE = frozenset(["abs", "exp"])
KEEPING_SIGN = frozenset("add convert div max_unsigned min min_signless mul select sqrt".split())
MONOTONE: dict[str, Callable[[int, int], int]] = {
    "add": operator.add,
    "max": max,
    "min": min,
    "mul": operator.mul,
    "sub": operator.sub,
}


def _is(node: Node, value: Any) -> bool:
    return node.op == "literal" and node.attr == value


def _span(node: Node) -> Span | None:
    if node.span or node.dtype.kind not in "iu":
        return node.span
    return _limits(node.dtype)


@functools.cache
def _limits(dtype: np.dtype) -> Span:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


class Algebra(Graph):
    sparse = False
    """Whether a constant zero acts as in a sparse matrix: it has no sign, and it absorbs NaN."""

    def apply(self, op: str, *args: Node, dtype: Any = None) -> Node:
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[-1].dtype
        for arg in args:
            if arg.op not in CONSTANTS:
                break
        else:
            return self.constant(operations.fold(op, dtype, *[arg.attr for arg in args]))
        if op in operations.COMMUTATIVE:
            a, b = args  # A literal comes last.
            swap = a.op == "literal" or (a.number > b.number and b.op != "literal")
            args = (b, a) if swap else args
        rule = _SIMPLIFY.get(op)
        return (rule and rule(self, *args)) or self._make(op, dtype, args)

    def _make(self, op: str, dtype: np.dtype, args: tuple[Node, ...]) -> Node:
        size = 1
        for arg in args:
            size = arg.size if arg.size > size else size
        node = self.node(op, dtype, size, args)
        if dtype.kind == "f":
            a, b = args[op == "select"], args[-1]
            node.unsigned = (
                op in NEVER_NEGATIVE
                or (a.unsigned and b.unsigned and op in KEEPING_SIGN)
                or (op in ("max", "max_signless") and (a.unsigned or b.unsigned))
                or (op == "mul" and a is b)
            )
        elif dtype.kind != "b":
            node.span = _span_of(op, dtype, args)
        return node

    def _vanishes(self, node: Node) -> bool:
        return node.op == "literal" and node.attr == 0 and (self.sparse or node.dtype.kind != "f")

    def _add(self, a: Node, b: Node) -> Node | None:
        if self._vanishes(b):
            return a
        if b.op == "neg":
            return self.apply("sub", a, b.args[0])
        return self.apply("sub", b, a.args[0]) if a.op == "neg" else None

    def _sub(self, a: Node, b: Node) -> Node | None:
        if self._vanishes(b):
            return a
        if self._vanishes(a):
            return self.apply("neg", b)
        return self.apply("add", a, b.args[0]) if b.op == "neg" else None

    def _mul(self, a: Node, b: Node) -> Node | None:
        if b.op == "literal":
            if self._vanishes(b):
                return self.constant(0, b.dtype)
            if b.attr == 1 or b.attr == -1:
                return a if b.attr == 1 else self.apply("neg", a)
        # As in XLA, a flag that is down masks even NaN.
        for mask, other in ((a, b), (b, a)) if a.op in MASKS or b.op in MASKS else ():
            whole = mask.args[0] if mask.op == "read" else mask
            if whole.op == "convert" and whole.args[0].dtype == BOOL:
                flag = whole.args[0] if whole is mask else self.read(whole.args[0], mask.attr)
                return self.apply("select", flag, other, self.constant(0, other.dtype))
        return self._negated("mul", a, b)

    def _div(self, a: Node, b: Node) -> Node | None:
        if _is(b, 1) or self._vanishes(a):
            return a
        if a.dtype.kind != "f":
            return None
        if b.op == "literal":
            mantissa, power = np.frexp(b.attr)
            if abs(mantissa) == 0.5 and abs(power) < SAFE_POWER:
                return self.apply("mul", a, self.constant(1 / b.attr, b.dtype))
        return self._negated("div", a, b)

    def _negated(self, op: str, a: Node, b: Node) -> Node | None:
        """Move a negation outward, where a sum may take it in."""
        if a.op == "neg":
            return self.apply("neg", self.apply(op, a.args[0], b))
        return self.apply("neg", self.apply(op, a, b.args[0])) if b.op == "neg" else None

    def _neg(self, a: Node) -> Node | None:
        return a.args[0] if a.op == "neg" else None

    def _abs(self, a: Node) -> Node | None:
        if a.unsigned:
            return a
        return self.apply("abs", a.args[0]) if a.op == "neg" else None

    def _max(self, a: Node, b: Node) -> Node | None:
        if a is b or _is(b, -np.inf) or (a.unsigned and b.op == "literal" and b.attr <= 0):
            return a
        if a.unsigned and b.unsigned and b.op != "literal":
            return self._make("max_unsigned", a.dtype, (a, b))
        return self._by_span(a, b, b, a) or self._signless("max", a, b)

    def _min(self, a: Node, b: Node) -> Node | None:
        if a is b or _is(b, np.inf):
            return a
        return self._by_span(a, b, a, b) or self._signless("min", a, b)

    def _signless(self, op: str, a: Node, b: Node) -> Node | None:
        """The cheaper form, which of two zeros may give its second operand."""
        if not self.sparse or a.dtype.kind != "f" or b.op == "literal":
            return None
        return self._make(f"{op}_signless", a.dtype, (b, a) if a.unsigned else (a, b))

    def _by_span(self, a: Node, b: Node, if_below: Node, if_above: Node) -> Node | None:
        left, right = _span(a), _span(b)
        if not (left and right):
            return None
        return if_below if left[1] <= right[0] else if_above if right[1] <= left[0] else None

    def _lt(self, a: Node, b: Node) -> Node | None:
        never = a is b or _is(a, np.inf) or _is(b, -np.inf) or (a.unsigned and _is(b, 0))
        left, right = _span(a), _span(b)
        if left and right and (left[1] < right[0] or right[1] <= left[0]):
            return self.constant(left[1] < right[0])
        return self.constant(False) if never else None

    def _eq(self, a: Node, b: Node) -> Node | None:
        return self.constant(True) if a is b and a.dtype.kind != "f" else None

    def _and(self, a: Node, b: Node) -> Node | None:
        if _is(b, 0):
            return b
        return a if a is b or (a.dtype == BOOL and b.op == "literal") else None

    def _or(self, a: Node, b: Node) -> Node | None:
        if a is b or _is(b, 0):
            return a
        return b if a.dtype == BOOL and b.op == "literal" else None

    def _not(self, a: Node) -> Node | None:
        return a.args[0] if a.op == "not" else None

    def _select(self, flag: Node, a: Node, b: Node) -> Node | None:
        if flag.op == "literal" or a is b:
            return a if a is b or flag.attr else b
        if flag.op == "not":
            return self.apply("select", flag.args[0], b, a)
        if a.op == "select" and a.args[0] is flag:
            return self.apply("select", flag, a.args[1], b)
        if b.op == "select" and b.args[0] is flag:
            return self.apply("select", flag, a, b.args[2])
        if a.op == "select" and a.args[2] is b and a.args[0].size == flag.size == 1:
            return self.apply("select", self.apply("and", flag, a.args[0]), a.args[1], b)
        if self._vanishes(a) and self._vanishes(b):
            return self.constant(0, a.dtype)
        if a.dtype == BOOL and "literal" in (a.op, b.op):
            known, other = (a, b) if a.op == "literal" else (b, a)
            decides = flag if (known is a) == bool(known.attr) else self.apply("not", flag)
            return self.apply("or" if known.attr else "and", decides, other)
        return None


_SIMPLIFY = {
    op: getattr(Algebra, f"_{op}")
    for op in "abs add and div eq lt max min mul neg not or select sub".split()
}


def _span_of(op: str, dtype: np.dtype, args: tuple[Node, ...]) -> Span | None:
    """The range of an integer, unless it may wrap around. It spares most indices their checks."""
    spans: list[Any] = [_span(arg) for arg in args]
    if op in MONOTONE:
        values = [MONOTONE[op](a, b) for a in spans[0] for b in spans[1]]
    elif op == "select" and all(arg.block.is_open for arg in args):
        # Lanes that sit out may pick the rubbish of a branch that all the others skipped.
        values = [*spans[1], *spans[2]]
    elif op == "convert" and args[0].dtype.kind != "f":
        values = spans[0] or [0, 1]
    else:
        return None
    low, high, (least, most) = min(values), max(values), _limits(dtype)
    return (low, high) if least <= low and high <= most else None
