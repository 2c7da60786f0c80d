"""The Hessian of a sum of squares, held so that its condition number is never squared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxip.jaxutil.arrays import epsilon, join, tiny
from jaxip.linalg.operators import DenseMatrix

LARGEST_UNROLLED = 12  # Columns.
LOST = 16.0  # Times the rounding error: the share of a column that counts as nothing.
LIFT = 0.5  # As a power of the rounding error.


class Gram(NamedTuple):
    """`rootᵀ root + rest`."""

    root: Array
    rest: Array
    entries: Array
    """The sum, which has lost half the digits."""

    @classmethod
    def of(cls, jacobian: Array, rest: Array) -> "Gram":
        root = triangle(jacobian)
        return cls(root, rest, DenseMatrix(root).gram(jnp.ones_like(root[0])) + rest)

    def plus(self, matrix: DenseMatrix) -> "Gram":
        return Gram(self.root, self.rest + matrix.entries, self.entries + matrix.entries)

    def times(self, vector: Array) -> Array:
        root = DenseMatrix(self.root)
        return root.transpose_times(root.times(vector)) + DenseMatrix(self.rest).times(vector)

    def transpose_times(self, vector: Array) -> Array:
        return self.times(vector)

    def row_sizes(self, column_scale: Array) -> Array:
        return DenseMatrix(self.entries).row_sizes(column_scale)

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        return DenseMatrix(self.entries).column_sizes(row_scale)


def triangle(matrix: Array) -> Array:
    """The square `R` of a QR factorisation."""
    rows, size = matrix.shape
    if size > LARGEST_UNROLLED:
        return jnp.linalg.qr(jnp.pad(matrix, ((0, max(size - rows, 0)), (0, 0))), mode="r")
    # Modified Gram-Schmidt. Its `R` is as accurate as Householder's, and `Q` is not needed.
    columns, found = matrix.T, []
    for done in range(size):
        first = columns[0]
        products = jnp.sum(columns * first[None, :], axis=1)
        reciprocal = 1 / jnp.where(products[0] < jnp.finfo(matrix.dtype).tiny, jnp.inf, products[0])
        found.append(jnp.pad(products * jnp.sqrt(reciprocal), (done, 0)))
        columns = columns[1:] - (products[1:] * reciprocal)[:, None] * first[None, :]
    return jnp.stack(found)


def whiten(root: Array, diagonal: Array, rest: Array) -> tuple[DenseMatrix, Array]:
    """A basis `T`, and `Tᵀ (rootᵀ root + diag(diagonal) + rest − noise) T`.

    `T` inverts a triangular factor of the first two terms, so their part of the product is the
    identity and is never formed. Without the diagonal `noise`, which is the rounding error of the
    columns and of `rest`, a flat direction could pass for a convex one.
    """
    eps, identity = epsilon(root), jnp.eye(len(rest), dtype=root.dtype)
    squares = jnp.sum(root**2, axis=0) + diagonal
    lengths = jnp.sqrt(squares + jnp.abs(jnp.diagonal(rest))) + tiny(root) ** 0.5
    spread = lengths * DenseMatrix(jnp.abs(rest)).times(1 / lengths)
    noise = (LOST * eps) ** 2 * squares + eps * spread + jnp.finfo(root.dtype).tiny / eps**2
    # Where `rest` outweighs the others, `T` would magnify its rounding errors.
    lift = noise + eps**LIFT * spread
    upper = triangle(join([root, identity * jnp.sqrt(diagonal + lift)[None, :]]))
    basis = solve_triangular(upper, identity)
    rest = rest - identity * (lift + noise)[None, :]
    return DenseMatrix(basis), identity + basis.T @ rest @ basis
