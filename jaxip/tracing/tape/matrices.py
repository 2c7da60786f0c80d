"""Small dense factorisations in scalars, in place of calls to LAPACK."""

import numpy as np

from jaxip.tracing.primitives import Equation
from jaxip.tracing.tape import operations as ops
from jaxip.tracing.tape.algebra import Algebra
from jaxip.tracing.tape.graph import ONE, ZERO, Refs


def cholesky(algebra: Algebra, _: Equation, matrix: Refs) -> Refs:
    """From the first pivot that is not positive on, the factor is NaN."""
    lower = np.full_like(matrix, ZERO)
    for k in range(matrix.shape[-1]):
        known = algebra.dot(lower[..., k:, :k], lower[..., k : k + 1, :k])
        column = algebra.sub(matrix[..., k:, k], known)
        pivot = column[..., :1]
        pivot = algebra.select(algebra.less(ZERO, pivot), pivot, algebra.constant(np.nan))
        root = algebra.apply(ops.SQRT, pivot)
        lower[..., k : k + 1, k] = root
        lower[..., k + 1 :, k] = algebra.mul(column[..., 1:], algebra.div(ONE, root))
    return lower


def triangular_solve(algebra: Algebra, equation: Equation, matrix: Refs, right: Refs) -> Refs:
    params = equation.params
    transposed = params["transpose_a"] == params["left_side"]
    matrix = np.swapaxes(matrix, -1, -2) if transposed else matrix
    solution = right.copy()
    # Each row of this view is one right side.
    sides = np.swapaxes(solution, -1, -2) if params["left_side"] else solution
    if params["lower"] == transposed:
        matrix, sides = matrix[..., ::-1, ::-1], sides[..., ::-1]
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    weights = np.full_like(diagonal, ONE) if params["unit_diagonal"] else algebra.div(ONE, diagonal)
    for k in range(matrix.shape[-1]):
        left = algebra.sub(sides[..., k], algebra.dot(matrix[..., k : k + 1, :k], sides[..., :k]))
        sides[..., k] = algebra.mul(left, weights[..., k : k + 1])
    return solution


def lu(algebra: Algebra, _: Equation, matrix: Refs) -> list[Refs]:
    """The factors, the row that each step swapped in, and the order of the rows."""
    size, steps = matrix.shape[-2], min(matrix.shape[-2:])
    numbers = algebra.constant(range(size))
    # The rows carry their numbers along in one more column.
    work = np.concatenate([matrix, np.broadcast_to(numbers[:, None], (*matrix.shape[:-1], 1))], -1)
    swaps = np.zeros((*matrix.shape[:-2], steps), np.int32)
    for k in range(steps):
        sizes, best, row = algebra.abs(work[..., k : k + 1]), numbers[k], work[..., k, :].copy()
        for i in range(k + 1, size):
            larger = algebra.less(algebra.abs(row[..., k : k + 1]), sizes[..., i, :])
            best, row = (
                algebra.select(larger, numbers[i], best),
                algebra.select(larger, work[..., i, :], row),
            )
        swaps[..., k : k + 1] = best
        swapped = algebra.apply(ops.EQUAL, numbers[k + 1 :, None], swaps[..., None, k : k + 1])
        rest = algebra.select(swapped, work[..., k : k + 1, :], work[..., k + 1 :, :])
        pivot = row[..., None, k : k + 1]
        pivot = algebra.select(algebra.apply(ops.EQUAL, pivot, ZERO), ONE, pivot)
        rest[..., k : k + 1] = algebra.div(rest[..., k : k + 1], pivot)
        update = algebra.mul(rest[..., k : k + 1], row[..., None, k + 1 : -1])
        rest[..., k + 1 : -1] = algebra.sub(rest[..., k + 1 : -1], update)
        work[..., k, :], work[..., k + 1 :, :] = row, rest
    return [work[..., :-1], swaps, work[..., -1]]
