"""Dense linear algebra, as loop nests that keep their sums in registers."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxip.compiler import ir
from jaxip.compiler.ir import Address, Buffer, Builder, Store

ROWS = 4  # Of a tile.
ACCUMULATORS = 12  # With their operands, they fill sixteen registers.
NARROWEST_STRIP = 8  # Columns, so that each strip still fills a vector.


class Strides(NamedTuple):
    """Where a stack of matrices lies in a buffer."""

    start: int
    matrix: int
    row: int
    column: int


class Matrix(NamedTuple):
    buffer: Buffer
    strides: Strides
    number: ir.Value

    def at(self, row: Any, column: Any, down: int = 0, right: int = 0) -> Address:
        start, matrix, below, beside = self.strides
        terms = (self.number, matrix), (row, below), (column, beside)
        kept = tuple(term for term in terms if term[1])
        return Address(self.buffer, start + down * below + right * beside, kept)


def _sum(code: Builder, loop: ir.For, a: ir.Value, b: ir.Value) -> ir.Value:
    total = ir.Accumulator(a.dtype, "add", ir.Literal(a.dtype, 0), code("mul", a, b))
    loop.accumulators.append(total)
    return total


@dataclasses.dataclass(frozen=True)
class Product:
    """`C = A B`. Tiles at the edges overlap their neighbours, and compute some entries again."""

    count: int
    rows: int
    inner: int
    columns: int
    strides: tuple[Strides, Strides, Strides]
    in_place = False

    def emit(self, code: Builder, result: Buffer, operands: Sequence[Buffer]) -> None:
        height = min(ROWS, self.rows)
        strips = max(1, min(ACCUMULATORS // height, self.columns // NARROWEST_STRIP))
        width = -(-self.columns // strips)
        shifts = [min(strip * width, self.columns - width) for strip in range(strips)]
        with code.loop(0, self.count) as stack, code.loop(0, width, parallel=True) as columns:
            pairs = zip((*operands, result), self.strides, strict=True)
            a, b, c = (Matrix(*pair, stack.counter) for pair in pairs)
            with code.loop(0, -(-self.rows // height)) as tiles:
                i = code("min", code("mul", tiles.counter, height), self.rows - height)
                j = columns.counter
                with code.loop(0, self.inner) as terms:
                    k, sums = terms.counter, {}
                    right = [code.load(b.at(k, j, 0, shift)) for shift in shifts]
                    for down in range(height):
                        left = code.load(a.at(i, k, down))
                        for shift, entry in zip(shifts, right, strict=True):
                            sums[down, shift] = _sum(code, terms, left, entry)
                for (down, shift), total in sums.items():
                    code.add(Store(c.at(i, j, down, shift), total))


def _bands(size: int) -> list[tuple[int, int, int]]:
    """The first row, the height and the number of the full bands, and of the last one."""
    full, rest = divmod(size, ROWS)
    return [band for band in ((0, ROWS, full), (size - rest, rest, 1)) if band[1] and band[2]]


def _eliminate(
    code: Builder, weights: Matrix, rows: Matrix, top: Any, height: int, span: Any, columns: Any
) -> None:
    """From `height` rows at `top`, subtract the weighted rows of the `span`."""
    with code.loop(*columns, parallel=True) as loop:
        with code.loop(*span) as terms:
            j, k = loop.counter, terms.counter
            entry = code.load(rows.at(k, j))
            factors = [code.load(weights.at(top, k, down)) for down in range(height)]
            sums = [_sum(code, terms, factor, entry) for factor in factors]
        for down, total in enumerate(sums):
            code.add(Store(rows.at(top, j, down), code("neg", total), "add"))


def _scale(code: Builder, rows: Matrix, row: Any, columns: Any, factor: ir.Value) -> None:
    with code.loop(*columns, parallel=True) as loop:
        code.add(Store(rows.at(row, loop.counter), factor, "mul"))


@dataclasses.dataclass(frozen=True)
class Cholesky:
    """Replace the upper triangle of `A` with `U`, where `A = Uᵀ U`."""

    count: int
    size: int
    in_place = True

    def emit(self, code: Builder, result: Buffer, _: Sequence[Buffer]) -> None:
        n = self.size
        with code.loop(0, self.count) as stack:
            upper = Matrix(result, Strides(0, n * n, n, 1), stack.counter)
            lower = Matrix(result, Strides(0, n * n, 1, n), stack.counter)
            for first, height, bands in _bands(n):
                with code.loop(0, bands) as band:
                    top = code("add", code("mul", band.counter, height), first)
                    _eliminate(code, lower, upper, top, height, (0, top), (top, n))
                    with code.loop(top, code("add", top, height)) as rows:
                        i = rows.counter
                        _eliminate(code, lower, upper, i, 1, (top, i), (i, n))
                        root = code("sqrt", code.load(upper.at(i, i)))
                        _scale(code, upper, i, (i, n), code("div", 1, root))


@dataclasses.dataclass(frozen=True)
class Substitution:
    """Replace `B` with `L⁻¹ B`. Negative strides make an upper triangle a lower one."""

    count: int
    size: int
    columns: int
    unit_diagonal: bool
    strides: tuple[Strides, Strides]
    """Of `B` and of `L`."""
    in_place = True

    def emit(self, code: Builder, result: Buffer, operands: Sequence[Buffer]) -> None:
        columns = 0, self.columns
        with code.loop(0, self.count) as stack:
            sides, lower = map(
                Matrix, (result, operands[1]), self.strides, itertools.repeat(stack.counter)
            )
            for first, height, bands in _bands(self.size):
                with code.loop(0, bands) as band:
                    top = code("add", code("mul", band.counter, height), first)
                    _eliminate(code, lower, sides, top, height, (0, top), columns)
                    with code.loop(top, code("add", top, height)) as rows:
                        i = rows.counter
                        _eliminate(code, lower, sides, i, 1, (top, i), columns)
                        if not self.unit_diagonal:
                            pivot = code.load(lower.at(i, i))
                            _scale(code, sides, i, columns, code("div", 1, pivot))
