"""The recurrences of a sparse factorisation, as a loop over the places and one over their terms."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxip.compiler import ir
from jaxip.compiler.arrays import Arrays, Value
from jaxip.compiler.ir import INDEX, Address, Buffer, Builder, Store
from jaxip.compiler.kernels import add_product
from jaxip.jaxutil.primitives import Equation
from jaxip.jaxutil.recurrences import ELIMINATION, SUBSTITUTION, Rows, is_marked

LONG_ROW, DEPTH = 3, 4  # With so many terms in the mean, a trip takes this power of two.


def _at(buffer: Buffer, place: ir.Value, offset: int = 0) -> Address:
    return Address(buffer, offset, ((place, 1),))


@dataclasses.dataclass(frozen=True)
class _Recurrence:
    size: int
    reverse: bool
    in_place = False

    @contextlib.contextmanager
    def _places(
        self, code: Builder, result: Buffer, operands: Sequence[Buffer], weights: Address
    ) -> Iterator[tuple[ir.Value, ir.Value]]:
        """Store each place's value less its terms, and then give the place and that value."""
        given, *_, starts, left, right = operands
        add = functools.partial(code, "add")

        def subtract(value: ir.Value, first: ir.Value, trips: ir.Value, depth: int) -> ir.Value:
            with code.loop(0, trips) as terms:
                at = code("add", first, code("mul", terms.counter, depth))
                for k in range(depth):
                    i, j = (code.load(_at(table, at, k)) for table in (left, right))
                    factors = _at(result, i), _at(weights.buffer, j, weights.offset)
                    add_product(code, terms, *map(code.load, factors))
            sums: Sequence[ir.Value] = terms.accumulators
            return code("sub", value, functools.reduce(add, sums))

        with code.loop(0, self.size) as places:
            t = code("sub", self.size - 1, places.counter) if self.reverse else places.counter
            first, end = (
                code("convert", code.load(_at(starts, t, k)), dtype=INDEX) for k in (0, 1)
            )
            value = code.load(_at(given, t))
            # Several sums need not wait for each other.
            if left.size >= LONG_ROW * self.size:
                trips = code("shr", code("sub", end, first), DEPTH.bit_length() - 1)
                value = subtract(value, first, trips, DEPTH)
                first = code("add", first, code("mul", trips, DEPTH))
            value = subtract(value, first, code("sub", end, first), 1)
            code.add(Store(_at(result, t), value))
            yield t, value


class _Substitution(_Recurrence):
    def emit(self, code: Builder, result: Buffer, operands: Sequence[Buffer]) -> None:
        with self._places(code, result, operands, Address(operands[1])):
            pass


class _Elimination(_Recurrence):
    """The ratios follow the values."""

    def emit(self, code: Builder, result: Buffer, operands: Sequence[Buffer]) -> None:
        least, (pivots, positive) = code.load(Address(operands[1])), operands[2:4]
        negated = code("neg", least)
        with self._places(code, result, operands, Address(result, self.size)) as (t, value):
            pivot = code.load(_at(result, code.load(_at(pivots, t))))
            floor = code("select", code.load(_at(positive, t)), least, negated)
            pivot = code("select", code("lt", least, code("abs", pivot)), pivot, floor)
            code.add(Store(_at(result, t, self.size), code("div", value, pivot)))


# Per name: the kernel, the ranks of its operands, and its number of results.
KERNELS: dict[str, tuple[Any, list[int], int]] = {
    SUBSTITUTION: (_Substitution, [1, 1], 1),
    ELIMINATION: (_Elimination, [1, 0, 1, 1], 2),
}


def by_kernel(arrays: Arrays, equation: Equation, inputs: Sequence[Any]) -> list[Value] | None:
    """The results of a marked call, unless a transformation has made it another function."""
    if not is_marked(equation):
        return None
    kernel, ranks, count = KERNELS[equation.params["name"]]
    if [len(a.shape) for a in inputs] != [*ranks, 1, 1, 1, 0] or len(equation.outvars) != count:
        return None
    operands, (*tables, reverse) = inputs[: len(ranks)], Rows(*inputs[len(ranks) :])
    if not all(isinstance(table, np.ndarray) for table in (*tables, reverse)):
        return None
    size, dtype = operands[0].size, operands[0].dtype
    if kernel is _Substitution:
        weights, tables[-1] = _where_they_lie(arrays, operands[1], tables[-1])
        operands = [operands[0], weights]
    narrow = [table.astype(np.min_scalar_type(table.max())) for table in tables]
    buffers = tuple(map(arrays.contiguous, [*operands, *narrow]))
    node = arrays.node("kernel", dtype, count * size, buffers, kernel(size, bool(reverse)))
    return arrays.move(list, "rows", arrays.of_node(node, (count, size)))


def _where_they_lie(arrays: Arrays, value: Value, places: np.ndarray) -> tuple[Value, np.ndarray]:
    """The same entries in the node that holds them all, if one does. That spares a copy."""
    array = arrays.lift(value)
    slots = array.layout.slots[places]
    if (slots != slots[0]).any():
        return value, places
    node = array.nodes[slots[0]]
    return arrays.of_node(node, (node.size,)), array.layout.places[places]
