"""A sparse matrix with a static pattern, filled in from a few products by colouring."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxip import lanes
from jaxip.control import join, varying
from jaxip.linalg.operators import LinearMap

IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
ROW_COST = 2  # A row taken apart costs about this many colours.


class Pattern:
    """Where a matrix may be nonzero, and which products reveal those entries.

    Columns that share no row get one colour, and one product gives all their entries. A dense
    row would make every column clash, so the densest are taken apart, by a product each.
    """

    def __init__(self, entries: sparse.csr_array) -> None:
        entries = sparse.csr_array(entries, dtype=bool)
        entries.sum_duplicates()
        self.entries, self.shape = entries, entries.shape
        self.rows, self.columns = (index.astype(np.int32) for index in entries.nonzero())

    @functools.cached_property
    def dense_rows(self) -> np.ndarray:
        lengths = np.bincount(self.rows, minlength=self.shape[0])
        longest_first = np.argsort(-lengths, kind="stable")
        cost = np.append(lengths[longest_first], 0) + ROW_COST * np.arange(len(lengths) + 1)
        return np.sort(longest_first[: np.argmin(cost)])

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A greedy colouring, longest column first. A column without entries gets -1."""
        kept = ~np.isin(self.rows, self.dense_rows)
        by_column = sparse.csc_array(
            (np.ones(kept.sum(), bool), (self.rows[kept], self.columns[kept])), self.shape
        )
        starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
        lengths = np.diff(by_column.indptr)
        seen, colours = [0] * self.shape[0], np.full(self.shape[1], -1)  # A bit set per row.
        for column in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)].tolist():
            mine, taken = rows[starts[column] : starts[column + 1]], 0
            for row in mine:
                taken |= seen[row]
            lowest_free = ~taken & (taken + 1)
            colours[column] = lowest_free.bit_length() - 1
            for row in mine:
                seen[row] |= lowest_free
        return colours

    def fill(self, linear_map: LinearMap) -> "SparseMatrix":
        if not len(self.rows):
            return SparseMatrix(jnp.zeros(0, linear_map.dtype), self)
        width, apart = int(self.colours.max()) + 1, self.dense_rows
        by_colour = _products(linear_map.times, self.colours, width, linear_map.dtype)
        numbers = np.full(self.shape[0], -1)
        numbers[apart] = np.arange(len(apart))
        by_row = _products(linear_map.transpose_times, numbers, len(apart), linear_map.dtype)
        places = np.where(
            numbers[self.rows] < 0,
            self.rows * np.int64(width) + self.colours[self.columns],
            by_colour.size + self.columns * np.int64(len(apart)) + numbers[self.rows],
        )
        return SparseMatrix(pick(join([by_colour, by_row]), places.astype(np.int32)), self)


def _products(product: Any, groups: np.ndarray, width: int, dtype: Any) -> Array:
    """The product with each group's indicator vector, with the group as the last axis, flat."""
    if not width:
        return jnp.zeros(0, dtype)
    labels = jax.lax.optimization_barrier(jnp.asarray(groups, jnp.int32))  # Do not fold the seeds.
    seeds = varying((labels[:, None] == jnp.arange(width, dtype=jnp.int32)[None, :]).astype(dtype))
    return lanes.apply(product, [seeds], [True], jnp.ones(width, bool)).ravel()


def pick(vector: Array, places: Any) -> Array:
    return vector.at[places].get(**IN_BOUNDS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    values: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def _onto(self, axis: int) -> Any:
        places = (self.pattern.rows, self.pattern.columns)[axis]
        return jnp.zeros(self.pattern.shape[axis], self.values.dtype).at[places]

    def times(self, vector: Array) -> Array:
        return self._onto(0).add(self.values * pick(vector, self.pattern.columns), **IN_BOUNDS)

    def transpose_times(self, vector: Array) -> Array:
        return self._onto(1).add(self.values * pick(vector, self.pattern.rows), **IN_BOUNDS)

    def row_sizes(self, column_scale: Array) -> Array:
        sizes = jnp.abs(self.values) * pick(column_scale, self.pattern.columns)
        return self._onto(0).max(sizes, **IN_BOUNDS)

    def column_sizes(self) -> Array:
        return self._onto(1).max(jnp.abs(self.values), **IN_BOUNDS)
