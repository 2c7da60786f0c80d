"""Dense linear algebra, as loop nests that keep their sums in registers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxip.compiler import ir
from jaxip.compiler.ir import Address, Buffer, Builder, Store

ROWS = 4  # Of a band of a triangle.
ACCUMULATORS = 12  # With their operands, they fill sixteen registers.
NARROWEST_STRIP = 8  # Columns, so that each strip still fills a vector.
IN_FLIGHT = 8  # With fewer sums, each waits for its own last term.
LONGEST_BLOCK = 128  # Terms per entry. So much of both factors stays in the cache.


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


def add_product(code: Builder, loop: ir.For, a: ir.Value, b: ir.Value) -> ir.Value:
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
    side_by_side: bool
    """Whether instances fill the vectors, so that columns need not."""
    in_place = False

    def emit(self, code: Builder, result: Buffer, operands: Sequence[Buffer]) -> None:
        blocks, size = -(-self.inner // LONGEST_BLOCK), self.rows * self.columns
        with code.loop(0, self.count) as stack:
            pairs = zip((*operands, result), self.strides, strict=True)
            a, b, c = (Matrix(*pair, stack.counter) for pair in pairs)
            if blocks == 1:
                return self._tiles(code, a, b, c, (0, self.inner), None)
            # A copy of the earlier blocks' sum lets tiles overlap.
            earlier, length = Buffer(ir.Space.WORK, result.dtype, size), -(-self.inner // blocks)
            with code.loop(0, blocks) as block:
                with code.loop(0, size, parallel=True) as entries:
                    own = ((entries.counter, 1),)
                    old = code.load(Address(result, 0, ((stack.counter, size), *own)))
                    old = code("select", code("eq", block.counter, 0), 0, old)
                    code.add(Store(Address(earlier, 0, own), old))
                first = code("mul", block.counter, length)
                span = first, code("min", code("add", first, length), self.inner)
                so_far = Matrix(earlier, c.strides._replace(matrix=0), stack.counter)
                self._tiles(code, a, b, c, span, so_far)

    def _tile(self) -> tuple[int, ...]:
        """The rows and the strips of columns that take the fewest cycles."""
        most = self.columns if self.side_by_side else max(1, self.columns // NARROWEST_STRIP)

        def cycles(tile: tuple[int, ...]) -> tuple[int, int]:
            height, strips = tile
            tiles = -(-self.rows // height) * -(-self.columns // strips)
            return tiles * max(height * strips + 1, height + strips + 1, IN_FLIGHT), strips

        tiles = itertools.product(*(range(1, min(n, ACCUMULATORS) + 1) for n in (self.rows, most)))
        return min((tile for tile in tiles if math.prod(tile) <= ACCUMULATORS), key=cycles)

    def _tiles(
        self, code: Builder, a: Matrix, b: Matrix, c: Matrix, span: Any, so_far: Matrix | None
    ) -> None:
        height, strips = self._tile()
        width = -(-self.columns // strips)
        if self.side_by_side:
            shifts = list(range(strips))
        else:
            shifts = [min(strip * width, self.columns - width) for strip in range(strips)]
        with code.loop(0, width, parallel=True) as columns:
            j = columns.counter
            if self.side_by_side:
                j = code("min", code("mul", j, strips), self.columns - strips)
            with code.loop(0, -(-self.rows // height)) as tiles:
                i = code("min", code("mul", tiles.counter, height), self.rows - height)
                with code.loop(*span) as terms:
                    k, sums = terms.counter, {}
                    # Each factor is loaded just before its first use, which spares registers.
                    load = functools.cache(code.load)
                    for down, shift in sorted(
                        itertools.product(range(height), shifts),
                        key=lambda place: place if height >= strips else place[::-1],
                    ):
                        factors = load(a.at(i, k, down)), load(b.at(k, j, 0, shift))
                        sums[down, shift] = add_product(code, terms, *factors)
                for place, total in sums.items():
                    if so_far:
                        total = code("add", total, code.load(so_far.at(i, j, *place)))
                    code.add(Store(c.at(i, j, *place), total))


def _bands(size: int) -> list[tuple[int, int, int]]:
    """The first row, the height and the number of the full bands, and of the last one."""
    full, rest = divmod(size, ROWS)
    return [band for band in ((0, ROWS, full), (size - rest, rest, 1)) if band[1] and band[2]]


def _eliminate(
    code: Builder, weights: Matrix, rows: Matrix, top: Any, height: int, span: Any, columns: Any
) -> None:
    """From `height` rows at `top`, subtract the weighted rows of the `span`."""
    with code.loop(columns[0], columns[1], parallel=True) as loop:
        with code.loop(*span) as terms:
            j, k = loop.counter, terms.counter
            entry = code.load(rows.at(k, j))
            factors = [code.load(weights.at(top, k, down)) for down in range(height)]
            sums = [add_product(code, terms, factor, entry) for factor in factors]
        for down, total in enumerate(sums):
            code.add(Store(rows.at(top, j, down), code("neg", total), "add"))


def _scale(code: Builder, rows: Matrix, row: Any, columns: Any, factor: ir.Value) -> None:
    with code.loop(columns[0], columns[1], parallel=True) as loop:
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
class LU:
    """Replace `A` with its factors, by Crout's method with partial pivoting.

    Two more columns follow it. The first moves with its rows, and the second takes the pivots.
    """

    count: int
    size: int
    in_place = True

    def emit(self, code: Builder, result: Buffer, _: Sequence[Buffer]) -> None:
        n = self.size
        with code.loop(0, self.count) as stack, code.loop(0, n) as steps:
            a = Matrix(result, Strides(0, n * (n + 2), n + 2, 1), stack.counter)
            turned = Matrix(result, Strides(0, n * (n + 2), 1, n + 2), stack.counter)
            k, following = steps.counter, code("add", steps.counter, 1)
            _eliminate(code, turned, turned, k, 1, (0, k), (k, n))
            chosen = self._pivot(code, a, k)
            number = code("convert", chosen, dtype=result.dtype)
            code.add(Store(a.at(k, ir.Literal(ir.INDEX, n + 1)), number))
            with code.loop(0, n + 1) as columns:
                places = [a.at(row, columns.counter) for row in (k, chosen)]
                for place, entry in zip(places[::-1], list(map(code.load, places)), strict=True):
                    code.add(Store(place, entry))
            pivot = code.load(a.at(k, k))
            pivot = code("select", code("eq", pivot, 0), 1, pivot)
            with code.loop(following, n) as rows:
                place = a.at(rows.counter, k)
                code.add(Store(place, code("div", code.load(place), pivot)))
            _eliminate(code, a, a, k, 1, (0, k), (following, n))

    def _pivot(self, code: Builder, a: Matrix, k: ir.Value) -> ir.Value:
        """The first row from `k` on whose entry in that column is the largest, or NaN."""
        dtype, last = a.buffer.dtype, self.size - 1
        with code.loop(k, self.size) as rows:
            size = code("abs", code.load(a.at(rows.counter, k)))
            largest = ir.Accumulator(dtype, "max_unsigned", ir.Literal(dtype, 0), size)
            rows.accumulators.append(largest)
        with code.loop(k, self.size) as rows:
            size = code("abs", code.load(a.at(rows.counter, k)))
            found = code("or", code("eq", size, largest), code("ne", size, size))
            row = code("select", found, rows.counter, last)
            first = ir.Accumulator(ir.INDEX, "min", ir.Literal(ir.INDEX, last), row)
            rows.accumulators.append(first)
        return first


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
