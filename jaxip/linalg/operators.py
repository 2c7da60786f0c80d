"""Matrices, known by their products or by their entries."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil import triangles
from jaxip.jaxutil.loops import varying

FUSED_PRODUCT_ENTRIES = 4096  # Below this, a fused multiply and sum beats a BLAS call.


class Operator(Protocol):
    """What the rest of the package may ask of a matrix."""

    def times(self, vector: Array) -> Array: ...

    def transpose_times(self, vector: Array) -> Array: ...

    def row_sizes(self, column_scale: Array) -> Array:
        """The largest magnitude in each row once the columns are scaled, or an estimate."""

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        """The largest magnitude in each column once the rows are scaled, or an estimate."""


@dataclasses.dataclass(frozen=True)
class LinearMap:
    """A matrix known only by its products, as automatic differentiation gives it."""

    shape: tuple[int, int]
    dtype: Any
    times: Callable[[Array], Array]
    transpose_times: Callable[[Array], Array]
    symmetric: bool = False
    by_rows: bool = False
    """Whether `transpose_times` is the better way to all the entries."""


class DenseMatrix(NamedTuple):
    entries: Array

    @classmethod
    def of(cls, linear_map: LinearMap) -> "DenseMatrix":
        """Form the matrix with the fewest products."""
        rows, columns = linear_map.shape
        if not rows:
            return cls(jnp.zeros(linear_map.shape, linear_map.dtype))
        by_rows = linear_map.by_rows
        basis = varying(jnp.eye(rows if by_rows else columns, dtype=linear_map.dtype))
        if by_rows:
            return cls(jax.vmap(linear_map.transpose_times)(basis))
        entries = functools.partial(jax.vmap(linear_map.times, out_axes=1), basis)
        return cls(triangles.symmetric(entries, rows) if linear_map.symmetric else entries())

    def times(self, vector: Array) -> Array:
        if self.entries.size > FUSED_PRODUCT_ENTRIES:
            return self.entries @ vector
        return jnp.sum(self.entries * vector[None, :], axis=1)

    def transpose_times(self, vector: Array) -> Array:
        if self.entries.size > FUSED_PRODUCT_ENTRIES:
            return vector @ self.entries
        return jnp.sum(self.entries * vector[:, None], axis=0)

    def gram(self, weights: Array) -> Array:
        """`Aᵀ diag(weights) A`."""
        return self.entries.T @ (weights[:, None] * self.entries)

    def row_sizes(self, column_scale: Array) -> Array:
        return jnp.max(jnp.abs(self.entries * column_scale[None, :]), axis=1, initial=0.0)

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        scaled = self.entries if row_scale is None else self.entries * row_scale[:, None]
        return jnp.max(jnp.abs(scaled), axis=0, initial=0.0)
