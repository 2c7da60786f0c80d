"""Products and factorisations: by their terms where those are few or sparse, else by a kernel."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxip.compiler import kernels, reductions
from jaxip.compiler.arrays import Arrays, Value, is_known
from jaxip.compiler.graph import Node
from jaxip.compiler.ir import BOOL, INDEX
from jaxip.compiler.kernels import Strides
from jaxip.jaxutil.primitives import Equation

SHORT_PRODUCT = 4  # Terms per entry, up to which a product is always spelled out.
FEW_TERMS = 512
SPARSE = 0.15  # A product with no more than this share of its terms is computed term by term.
# A constant factor is spelled out up to this many nonzeros and this share, if it is used so often.
LARGEST_STENCIL, FULLEST_STENCIL, FEWEST_STENCIL_USES = 128, 0.35, 64
LARGEST_UNROLLED = 6  # Rows of a triangle.
WORTH_TRANSPOSING = 8  # Rows of the left factor, each of which reads all of the right one.


def dot_general(arrays: Arrays, equation: Equation, *factors: Value) -> Value:
    (summed, shared), kind = equation.params["dimension_numbers"], equation.outvars[0].aval

    def stacked(factor: Value, sums: Any, shares: Any) -> Value:
        own = [axis for axis in range(len(factor.shape)) if axis not in (*sums, *shares)]
        shape = [math.prod(factor.shape[axis] for axis in axes) for axes in (shares, own, sums)]
        moved = arrays.view(factor, "transpose", (*shares, *own, *sums)).reshape(shape)
        return arrays.compute("convert", moved, dtype=INDEX if kind.dtype == BOOL else kind.dtype)

    if not factors[0].size:
        return np.zeros(kind.shape, kind.dtype)
    sums = product(arrays, *map(stacked, factors, summed, shared))
    return arrays.compute("convert", sums, dtype=kind.dtype).reshape(kind.shape)


def product(arrays: Arrays, left: Value, right: Value) -> Value:
    """`left @ rightᵀ`, for two stacks of matrices."""
    (count, rows, inner), columns = left.shape, right.shape[1]
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        with np.errstate(all="ignore"):
            return left @ right.transpose(0, 2, 1)
    terms = count * rows * inner * columns
    if inner <= SHORT_PRODUCT or terms <= FEW_TERMS or rows == columns == 1:
        pair = left.reshape((count, rows, 1, inner)), right.reshape((count, 1, columns, inner))
        if inner > reductions.SHORT:
            return reductions.along(arrays, "add", arrays.compute("mul", *pair), [3])
        slices = (arrays.move(lambda a: np.moveaxis(a, -1, 0), "components", a) for a in pair)
        products = map(functools.partial(arrays.compute, "mul"), *slices)
        return _total(arrays, products, np.zeros((), left.dtype))
    masks = [_nonzero(arrays, factor) for factor in (left, right)]
    if np.sum(masks[0].sum(axis=1) * masks[1].sum(axis=1)) <= SPARSE * terms:
        return _by_terms(arrays, left, right, *masks)
    if _is_stencil(left, masks[0], columns):
        return _by_stencil(arrays, left, right)
    if _is_stencil(right, masks[1], rows):
        return arrays.view(_by_stencil(arrays, right, left), "transpose", (0, 2, 1))
    return _by_kernel(arrays, left, right, *masks)


def _total(arrays: Arrays, terms: Iterable[Value], zero: Value) -> Value:
    return functools.reduce(functools.partial(arrays.compute, "add"), terms, zero)


def _is_stencil(factor: Value, mask: np.ndarray, uses: int) -> bool:
    few = mask.sum() <= min(LARGEST_STENCIL, FULLEST_STENCIL * mask.size)
    return is_known(factor) and len(mask) == 1 and few and uses >= FEWEST_STENCIL_USES


def _by_stencil(arrays: Arrays, stencil: Any, other: Value) -> Value:
    """A product with a few constants, which one loop over the `other` factor's rows spells out."""
    columns = arrays.move(lambda a: np.moveaxis(a, -1, 0), "components", other)
    zero = np.zeros(other.shape[:2], other.dtype)
    rows = [
        _total(arrays, [arrays.compute("mul", columns[k], row[k]) for k in row.nonzero()[0]], zero)
        for row in stencil[0]
    ]
    return _stack(arrays, rows)


def _nonzero(arrays: Arrays, value: Value) -> np.ndarray:
    if not arrays.sparse:
        return np.ones(value.shape, bool)
    if isinstance(value, np.ndarray):
        return value != 0
    present = np.array([node.op != "literal" or node.attr != 0 for node in value.nodes])
    return present[value.layout.slots].reshape(value.shape)


def _by_terms(arrays: Arrays, left: Value, right: Value, *masks: np.ndarray) -> Value:
    (count, rows, inner), columns = left.shape, right.shape[1]
    stack, row, k = np.nonzero(masks[0])
    _, _, partners = np.nonzero(masks[1].transpose(0, 2, 1))
    lengths = masks[1].sum(axis=1).ravel()
    repeats, firsts = (a[stack * inner + k] for a in (lengths, np.cumsum(lengths) - lengths))
    if not repeats.any():
        return np.zeros((count, rows, columns), left.dtype)
    shifts = np.repeat(firsts - np.cumsum(repeats) + repeats, repeats)
    column = partners[np.arange(len(shifts)) + shifts]
    stack, row, k = (np.repeat(each, repeats) for each in (stack, row, k))
    a = arrays.take(left, (stack * rows + row) * inner + k)
    b = arrays.take(right, (stack * columns + column) * inner + k)
    groups = (stack * rows + row) * columns + column
    terms = arrays.compute("mul", a, b)
    sums = reductions.by_groups(arrays, "add", terms, groups, count * rows * columns)
    return sums.reshape((count, rows, columns))


def _by_kernel(arrays: Arrays, left: Value, right: Value, *masks: np.ndarray) -> Value:
    """Rows that are all zero, as most seeds of a derivative leave them, take no part."""
    (count, rows, inner), columns = left.shape, right.shape[1]
    used: list[Any] = [mask.any(axis=2) for mask in masks]
    if count == 1 and not (used[0].all() and used[1].all()):
        kept = (
            arrays.take(factor, np.arange(factor.size).reshape(factor.shape)[mask][None])
            for factor, mask in zip((left, right), used, strict=True)
        )
        both = used[0][:, :, None] & used[1][:, None, :]
        places = np.where(both, np.cumsum(both).reshape(both.shape) - 1, -1)
        return arrays.take(product(arrays, *kept), places)
    # The right factor's columns fill the vectors, and a strip of them stays in the cache.
    narrow = min(rows, columns) < kernels.NARROWEST_STRIP
    swap = rows > columns if narrow else is_known(right)
    if swap:
        left, right, rows, columns = right, left, columns, rows
    right = arrays.view(right, "transpose", (0, 2, 1))
    a, of_a = _strided(arrays, left)
    b, of_b = _strided(arrays, right, by_rows=rows >= WORTH_TRANSPOSING and not arrays.side_by_side)
    of_c = Strides(0, rows * columns, *((1, rows) if swap and narrow else (columns, 1)))
    kernel = kernels.Product(count, rows, inner, columns, (of_a, of_b, of_c), arrays.side_by_side)
    node = arrays.node("kernel", left.dtype, count * rows * columns, (a, b), kernel)
    if swap and narrow:
        return arrays.of_node(node, (count, columns, rows))
    result = arrays.of_node(node, (count, rows, columns))
    return arrays.view(result, "transpose", (0, 2, 1)) if swap else result


def _strided(arrays: Arrays, value: Value, by_rows: bool = False) -> tuple[Node, Strides]:
    """A buffer that holds a stack of matrices, and where. It is copied only if it must be."""
    _, rows, columns = value.shape
    if not isinstance(value, np.ndarray) and len(value.nodes) == 1 and value.nodes[0].size > 1:
        places = value.layout.places.reshape(value.shape)
        start, corners = int(places[0, 0, 0]), np.eye(3, dtype=int) % np.array(value.shape)
        steps = [int(places[tuple(corner)]) - start for corner in corners]
        ramps = [step * np.arange(n) for step, n in zip(steps, value.shape, strict=True)]
        regular = np.array_equal(places, functools.reduce(np.add.outer, ramps) + start)
        if regular and (steps[2] == 1 or not by_rows):
            return value.nodes[0], Strides(start, *steps)
    return arrays.contiguous(value), Strides(0, rows * columns, columns, 1)


def _entries(arrays: Arrays, stack: Value) -> list[list[Value]]:
    """Each entry of a stack of small matrices, as an array over the stack."""
    count, rows, columns = stack.shape
    flat = arrays.move(lambda a: a.reshape(count, -1).T, "entries", stack)
    return [flat[row * columns : (row + 1) * columns] for row in range(rows)]


def _stack(arrays: Arrays, parts: list[Value]) -> Value:
    return arrays.move(lambda *a: [np.stack(a, 1)], "stack", *parts)[0]


def cholesky(arrays: Arrays, _: Equation, matrix: Value) -> Value:
    """From the lower triangle. As in JAX, all of the factor is NaN if there is none."""
    compute, n = arrays.compute, matrix.shape[-1]
    stack = matrix.reshape((matrix.size // n**2, n, n))
    if n <= LARGEST_UNROLLED:
        a = _entries(arrays, stack)
        for k in range(n):
            a[k][k] = compute("sqrt", a[k][k])
            for i in range(k + 1, n):
                a[i][k] = compute("div", a[i][k], a[k][k])
                for j in range(k + 1, i + 1):
                    a[i][j] = compute("sub", a[i][j], compute("mul", a[i][k], a[j][k]))
        lower = _stack(arrays, [entry for row in a for entry in row]).reshape(stack.shape)
    else:
        upper = arrays.contiguous(arrays.view(stack, "transpose", (0, 2, 1)))
        kernel = kernels.Cholesky(stack.shape[0], n)
        node = arrays.node("kernel", stack.dtype, stack.size, (upper,), kernel)
        lower = arrays.view(arrays.of_node(node, stack.shape), "transpose", (0, 2, 1))
    pivots = compute("lt", 0, arrays.view(lower, "diagonal", 0, 1, 2))
    found = reductions.along(arrays, "and", pivots, [1]).reshape((stack.shape[0], 1, 1))
    lower = compute("select", np.tri(n, dtype=bool), compute("select", found, lower, np.nan), 0)
    return lower.reshape(matrix.shape)


def suits_kernel(matrix: Value) -> bool:
    """Whether `lu` takes it. Others are factored in JAX, where their zeros fold."""
    rows, columns = matrix.shape[-2:]
    return rows == columns > LARGEST_UNROLLED and matrix.dtype.kind == "f"


def lu(arrays: Arrays, matrix: Value) -> list[Value]:
    """The factors, the pivots and the permutation."""
    *batch, n, _ = matrix.shape
    numbers = np.broadcast_to(np.arange(n, dtype=matrix.dtype)[:, None], (*batch, n, 2))
    (wide,) = arrays.move(lambda *a: [np.concatenate(a, -1)], "beside", matrix, numbers)
    kernel = kernels.LU(math.prod(batch), n)
    node = arrays.node("kernel", wide.dtype, wide.size, (arrays.contiguous(wide),), kernel)
    factors, *rows = arrays.move(
        lambda a: [a[..., :n], a[..., n + 1], a[..., n]],
        "factors",
        arrays.of_node(node, wide.shape),
    )
    return [factors, *(arrays.compute("convert", each, dtype=np.int32) for each in rows)]


def triangular_solve(arrays: Arrays, equation: Equation, matrix: Value, sides: Value) -> Value:
    params, n = equation.params, matrix.shape[-1]
    count, is_lower = matrix.size // n**2, params["lower"]
    a, b = matrix.reshape((count, n, n)), sides.reshape((count, *sides.shape[-2:]))
    if params["transpose_a"] == params["left_side"]:
        a, is_lower = arrays.view(a, "transpose", (0, 2, 1)), not is_lower
    if not params["left_side"]:
        b = arrays.view(b, "transpose", (0, 2, 1))
    solve = _substitute_unrolled if n <= LARGEST_UNROLLED else _substitute
    x = solve(arrays, a, b, is_lower, params["unit_diagonal"])
    x = x if params["left_side"] else arrays.view(x, "transpose", (0, 2, 1))
    return x.reshape(sides.shape)


def _substitute_unrolled(arrays: Arrays, a: Value, b: Value, is_lower: bool, unit: bool) -> Value:
    compute, (count, n, _) = arrays.compute, a.shape
    entries, rows = _entries(arrays, a), arrays.move(lambda b: b.swapaxes(0, 1), "sides", b)
    order = list(range(n))[:: 1 if is_lower else -1]
    for done, i in enumerate(order):
        for k in order[:done]:
            term = compute("mul", entries[i][k].reshape((count, 1)), rows[k])
            rows[i] = compute("sub", rows[i], term)
        if not unit:
            rows[i] = compute("mul", rows[i], compute("div", 1, entries[i][i]).reshape((count, 1)))
    return _stack(arrays, rows)


def _substitute(arrays: Arrays, a: Value, b: Value, is_lower: bool, unit: bool) -> Value:
    count, n, columns = b.shape
    (triangle, of_a), of_b = _strided(arrays, a), Strides(0, n * columns, columns, 1)
    if not is_lower:
        last = of_a.start + (n - 1) * (of_a.row + of_a.column)
        of_a = Strides(last, of_a.matrix, -of_a.row, -of_a.column)
        of_b = of_b._replace(start=(n - 1) * columns, row=-columns)
    kernel = kernels.Substitution(count, n, columns, unit, (of_b, of_a))
    node = arrays.node("kernel", b.dtype, b.size, (arrays.contiguous(b), triangle), kernel)
    return arrays.of_node(node, b.shape)
