"""A sparse matrix with a static pattern, filled in from a few products by colouring."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxip.linalg.operators import LinearMap
from jaxip.linalg.vectors import generic, weigh
from jaxip.tracing import lanes
from jaxip.tracing.arrays import epsilon, flag, join
from jaxip.tracing.loops import varying

IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
SCATTER_COST = 30  # Scattering an entry costs about as much as gathering this many.
# The mismatch that rounding explains, as powers of its error: by a row's size, and by the largest.
MISMATCH, NOISE = 0.3, 0.6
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
        self.by_row = Lines(self.rows, self.columns, self.shape[0])
        self.by_column = Lines(self.columns, self.rows, self.shape[1])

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
        width, apart = int(self.colours.max(initial=-1)) + 1, self.dense_rows
        probe = generic(np.zeros(self.shape[1], linear_map.dtype))
        seeds = join([_indicators(self.colours, width, linear_map.dtype), probe[:, None]], axis=1)
        by_colour = _products(linear_map.times, seeds)
        if not len(self.rows):
            return SparseMatrix(jnp.zeros(0, linear_map.dtype), by_colour[:, -1], self)
        numbers = np.full(self.shape[0], -1)
        numbers[apart] = np.arange(len(apart))
        rows = _indicators(numbers, len(apart), linear_map.dtype)
        by_row = _products(linear_map.transpose_times, rows)
        places = np.where(
            numbers[self.rows] < 0,
            self.rows * np.int64(width + 1) + self.colours[self.columns],
            by_colour.size + self.columns * np.int64(len(apart)) + numbers[self.rows],
        )
        if linear_map.symmetric:
            # One triangle serves both, so that a tape computes only that.
            places = np.where(
                self.rows >= self.columns, places, places[np.lexsort((self.rows, self.columns))]
            )
        values = pick(join([by_colour.ravel(), by_row.ravel()]), places.astype(np.int32))
        return SparseMatrix(values, by_colour[:, -1], self)

    def assemble(self, rows: np.ndarray, columns: np.ndarray, values: Array) -> "SparseMatrix":
        """The sum of these entries, which all lie within the pattern."""
        width = np.int64(self.shape[1])
        places = np.searchsorted(self.rows * width + self.columns, rows * width + columns)
        return SparseMatrix(sum_into(places, values, len(self.rows)), None, self)


def sum_into(places: np.ndarray, values: Array, size: int) -> Array:
    """A vector of this `size`, with each value added at its place."""
    return Lines(places, places, size).reduce(values, None, largest=False)


def _indicators(groups: np.ndarray, width: int, dtype: Any) -> Array:
    labels = lax.optimization_barrier(jnp.asarray(groups, jnp.int32))  # Do not fold the seeds.
    return (labels[:, None] == jnp.arange(width, dtype=jnp.int32)[None, :]).astype(dtype)


def _products(product: Any, seeds: Array) -> Array:
    """The product with each column of `seeds`."""
    if not seeds.shape[1]:
        return seeds
    return lanes.apply(product, [varying(seeds)], [True], jnp.ones(seeds.shape[1], bool))


def pick(vector: Array, places: Any) -> Array:
    """`vector[places]`, with none of the checks that indexing would trace."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, places[..., None], numbers, (1,), mode=IN_BOUNDS["mode"])


def pick_or_zero(vector: Array, places: np.ndarray) -> Array:
    """As `pick`, with zero for the place just past the end."""
    if not vector.size:
        return jnp.zeros(places.shape, vector.dtype)
    return jnp.where(places < vector.size, pick(vector, np.minimum(places, vector.size - 1)), 0.0)


class Lines:
    """The entries of each row, or of each column, as a table that a gather can read.

    A few long lines would leave the table nearly empty, so what does not fit is scattered.
    """

    def __init__(self, lines: np.ndarray, across: np.ndarray, count: int) -> None:
        order, lengths = np.argsort(lines, kind="stable"), np.bincount(lines, minlength=count)
        ranks = np.arange(len(lines)) - (np.cumsum(lengths) - lengths)[lines[order]]
        depth = int(np.sum(SCATTER_COST * np.bincount(ranks) > count))
        fits, self.lines, self.across = ranks < depth, lines, across
        self.table = np.full((depth, count), len(lines), np.int32)
        self.table[ranks[fits], lines[order[fits]]] = order[fits]
        self.rest = order[~fits].astype(np.int32)

    def reduce(self, values: Array, weights: Array | None, largest: bool) -> Array:
        """Per line, the sum or the largest of its values times the weights across it."""

        def terms(places: np.ndarray) -> Array:
            picked = pick_or_zero(values, places)
            if weights is None:
                return picked
            return picked * pick_or_zero(
                weights, np.append(self.across, np.int32(weights.size))[places]
            )

        total = (jnp.max if largest else jnp.sum)(terms(self.table), axis=0, initial=0.0)
        if not len(self.rest):
            return total
        onto = total.at[self.lines[self.rest]]
        return (onto.max if largest else onto.add)(terms(self.rest), **IN_BOUNDS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    values: Array
    probed: Array | None
    """The true matrix times a generic vector, to check a pattern that was searched for."""
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    def is_complete(self) -> Array:
        """Whether the entries explain `probed`, as they do unless the pattern misses some."""
        if self.probed is None:
            return flag(True)
        probe = generic(np.zeros(self.pattern.shape[1], self.values.dtype))
        sizes, rounding = self.row_sizes(jnp.abs(probe)), epsilon(probe)
        allowed = rounding**MISMATCH * sizes + rounding**NOISE * jnp.max(sizes, initial=1.0)
        return ~jnp.any(jnp.abs(self.probed - self.times(probe)) > allowed)

    def between(self, left: Array, right: Array) -> "SparseMatrix":
        """With its rows and columns scaled. A zero scale also stops a NaN."""
        weights = pick(left, self.pattern.rows) * pick(right, self.pattern.columns)
        return SparseMatrix(weigh(weights, self.values), None, self.pattern)

    def times(self, vector: Array) -> Array:
        return self.pattern.by_row.reduce(self.values, vector, largest=False)

    def transpose_times(self, vector: Array) -> Array:
        return self.pattern.by_column.reduce(self.values, vector, largest=False)

    def row_sizes(self, column_scale: Array) -> Array:
        return self.pattern.by_row.reduce(jnp.abs(self.values), column_scale, largest=True)

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        return self.pattern.by_column.reduce(jnp.abs(self.values), row_scale, largest=True)
