"""A Hessian that is a multiple of the identity plus a low-rank term, and how to solve with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxip.linalg.saddle import Factors, LinearSolver, Saddle


class LowRank(NamedTuple):
    """The positive definite matrix `size I + vectorsᵀ middle⁻¹ vectors`."""

    size: Array
    vectors: Array
    middle: Array
    middle_factors: Any

    @classmethod
    def of(cls, size: Array, vectors: Array, middle: Array) -> "LowRank":
        return cls(size, vectors, middle, lu_factor(middle))

    def times(self, vector: Array) -> Array:
        weights = lu_solve(self.middle_factors, self.vectors @ vector)
        return self.size * vector + weights @ self.vectors

    def transpose_times(self, vector: Array) -> Array:
        return self.times(vector)

    def row_sizes(self, column_scale: Array) -> Array:
        return self.size * column_scale

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        ones = jnp.ones_like(self.vectors[0])
        return self.row_sizes(ones if row_scale is None else row_scale)


class Woodbury(LinearSolver):
    """Factor without the low-rank term, and add it by Woodbury's formula (Waltz et al., 3.24)."""

    def __init__(self, inner: LinearSolver) -> None:
        self.inner = inner

    def factor(self, matrix: Saddle) -> Factors:
        base, vectors = self._split(matrix)
        factors = self.inner.factor(base)
        solved = jax.vmap(lambda vector: self.inner.solve(base, factors, vector))(vectors)
        capacitance = lu_factor(matrix.hessian.middle + vectors @ solved.T)
        return factors._replace(data=(factors.data, solved, capacitance))

    def solve(self, matrix: Saddle, factors: Factors, right: Array) -> Array:
        (base, vectors), (data, solved, capacitance) = self._split(matrix), factors.data
        plain = self.inner.solve(base, factors._replace(data=data), right)
        return plain - lu_solve(capacitance, vectors @ plain) @ solved

    def pivots(self, size: int) -> bool:
        return self.inner.pivots(size)

    def _split(self, matrix: Saddle) -> tuple[Saddle, Array]:
        """The matrix with only the identity's multiple, and the scaled, padded vectors."""
        hessian, scale, rows = matrix.hessian, matrix.variable_scale, matrix.row_scale.size
        diagonal = jnp.pad(matrix.hessian_weight * hessian.size * scale**2, (0, rows))
        zero = self.inner.zero(scale.size, scale.dtype)
        vectors = jnp.sqrt(matrix.hessian_weight) * hessian.vectors * scale[None, :]
        base = matrix._replace(hessian=zero, diagonal=matrix.diagonal + diagonal)
        return base, jnp.pad(vectors, ((0, 0), (0, rows)))
