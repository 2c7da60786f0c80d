"""A dense factorisation that needs no pivoting: eliminate every row, and factor what is left.

With the rows' diagonal `−D` kept away from zero, the matrix has the right inertia exactly when
`H + Jᵀ D⁻¹ J` is positive definite (Forsgren and Gill, Lemma 4.1). Refinement removes the
error that the floor on `D` makes. If `H` is a `Gram`, that sum is factored in a basis from QR.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxip.jaxutil.arrays import count, epsilon, join, stored
from jaxip.jaxutil.loops import varying
from jaxip.linalg import gram, pivoted
from jaxip.linalg.operators import DenseMatrix
from jaxip.linalg.saddle import Factors, Inertia, Saddle
from jaxip.linalg.vectors import all_finite

ROW_FLOOR = 0.5  # As a power of the rounding error: it balances bias against cancellation.
LARGEST_WITHOUT_LAPACK = 32  # Variables. Up to here a call costs more than its arithmetic.
LARGEST_IN_PIECES = 12  # A larger matrix is gathered, so that each pass over it is one loop.


class Condensed(NamedTuple):
    inverse: Any
    """A Cholesky factor, or for a small matrix its conjugate directions."""
    jacobian: DenseMatrix
    row_weights: Array
    basis: DenseMatrix | None
    """That of `inverse`, if it is not the variables' own."""


def factor(matrix: Saddle) -> Factors:
    variables, scale, hessian = matrix.variables, matrix.variable_scale, matrix.hessian
    top, bottom = jnp.split(matrix.diagonal, [variables])
    jacobian = DenseMatrix(matrix.row_scale[:, None] * matrix.jacobian.entries * scale[None, :])
    weights = 1.0 / jnp.maximum(-bottom, jnp.maximum(matrix.row_floor, epsilon(scale) ** ROW_FLOOR))

    def scaled(entries: Array) -> Array:
        return (matrix.hessian_weight * scale)[:, None] * entries * scale[None, :]

    if isinstance(hessian, gram.Gram):
        root = hessian.root * (jnp.sqrt(matrix.hessian_weight) * scale)[None, :]
        root = join([root, jnp.sqrt(weights)[:, None] * jacobian.entries])
        basis, condensed = gram.whiten(root, top, scaled(hessian.rest))
    else:
        diagonal = jnp.where(jnp.eye(variables, dtype=bool), top[None, :], 0.0)
        basis, condensed = None, scaled(hessian.entries) + diagonal + jacobian.gram(weights)
    small = variables <= LARGEST_WITHOUT_LAPACK
    inertia, x, inverse = _in_order(condensed) if small else _cholesky(condensed)
    x = x if basis is None else basis.times(x)
    direction = join([x, weights * jacobian.times(x)])
    return Factors(inertia, direction, Condensed(inverse, jacobian, weights, basis))


def solve(factors: Condensed, right: Array) -> Array:
    inverse, jacobian, weights, basis = factors
    top, bottom = jnp.split(right, [right.size - weights.size])
    top += jacobian.transpose_times(weights * bottom)
    top = top if basis is None else basis.transpose_times(top)
    if isinstance(inverse, pivoted.Pivoted):
        x = pivoted.solve(inverse, top)
    else:
        x = cho_solve((inverse.T, True), top)
    x = x if basis is None else basis.times(x)
    return join([x, weights * (jacobian.times(x) - bottom)])


def _cholesky(matrix: Array) -> Factors:
    # LAPACK stores by columns, so with these transposes nothing is copied.
    upper = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    inertia = Inertia(count(~all_finite(upper[-1, -1])), count(0), count(0))
    return Factors(inertia, jnp.zeros_like(matrix[0]), upper)


def _in_order(matrix: Array) -> Factors:
    """Gaussian elimination down the diagonal, which stops at the first pivot that is not positive.

    The lower triangle holds the Schur complement, and the upper one the conjugate directions.
    """
    size, identity = len(matrix), np.eye(len(matrix), dtype=bool)
    lower = np.tri(size, dtype=bool)
    # A pivot is zero if it is lost in the rounding of its diagonal entry.
    noise = epsilon(matrix) * jnp.abs(jnp.sum(jnp.where(identity, matrix, 0.0), axis=0))

    def eliminate(tableau: Array, masks: Any) -> tuple[Array, Array]:
        here, later, least = masks
        column = jnp.sum(jnp.where(here[None, :], tableau, 0.0), axis=1)
        pivot = jnp.sum(jnp.where(here, column, 0.0))
        factors = jnp.where(later, column, 0.0) / jnp.where(pivot > least, pivot, jnp.inf)
        update = jnp.where(here, 1.0, column)[:, None] * factors[None, :]
        return tableau - jnp.where(lower | ~later[:, None], update, 0.0), pivot

    gathered = stored if size > LARGEST_IN_PIECES else lambda array: array
    start = varying(jnp.where(lower, gathered(matrix), 0.0))
    tableau, pivots = lax.scan(eliminate, start, (identity, ~lower, gathered(noise)))
    conjugates = jnp.where(identity, 1.0, jnp.where(lower, tableau.T, 0.0))
    conjugates, pivots = gathered((conjugates, pivots))
    failed = ~(pivots > noise)
    first = failed & ~jnp.any(failed[None, :] & lower & ~identity, axis=1)
    negative = first & ~(pivots >= -noise)
    inertia = Inertia(count(jnp.any(negative)), count(jnp.any(first & ~negative)), count(0))
    direction = DenseMatrix(conjugates).transpose_times(negative.astype(matrix.dtype))
    return Factors(
        inertia, direction, pivoted.Pivoted(conjugates, 1 / jnp.where(failed, jnp.inf, pivots))
    )
