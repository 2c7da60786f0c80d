"""A sparse matrix with a static pattern, filled in from the function that multiplies by it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxip.jaxutil.arrays import epsilon, flag, join
from jaxip.jaxutil.indexed import largest_into, pick, sum_into
from jaxip.jaxutil.loops import varying
from jaxip.linalg.operators import LinearMap
from jaxip.linalg.sparse.colouring import NO_PRODUCT, Colouring, colour
from jaxip.linalg.sparse.places import locate
from jaxip.linalg.vectors import generic, weigh

# The mismatch that rounding explains, as powers of its error: by a row's size, and by the largest.
MISMATCH, NOISE = 0.3, 0.6
INTERLEAVED_ROWS = 64


class Pattern:
    """Where a matrix may be nonzero."""

    def __init__(self, entries: sparse.csr_array, symmetric: bool = False) -> None:
        entries = sparse.csr_array(entries, dtype=bool)
        entries.sum_duplicates()
        self.shape, self.symmetric = entries.shape, symmetric
        rows, columns = entries.nonzero()
        # Neighbouring rows take turns, or each term of a row's sum would wait for the one before.
        in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
        order = np.lexsort((in_row, rows // INTERLEAVED_ROWS))
        self.rows, self.columns = (index[order].astype(np.int32) for index in (rows, columns))

    @functools.cached_property
    def colouring(self) -> Colouring:
        return colour(self.rows, self.columns, self.shape, self.symmetric)

    def fill(self, linear_map: LinearMap) -> "SparseMatrix":
        probe = generic(np.zeros(self.shape[1], linear_map.dtype))
        (colours, apart, sources), dtype = self.colouring, linear_map.dtype
        seeds = join([_indicators(colours, dtype), probe[:, None]], axis=1)
        by_colour = _products(linear_map.times, seeds)
        if not len(self.rows):
            return SparseMatrix(jnp.zeros(0, dtype), by_colour[:, -1], self)
        row_seeds = _indicators(apart, dtype)
        by_row = _products(linear_map.transpose_times, row_seeds)
        places = np.where(
            apart[self.rows] == NO_PRODUCT,
            self.rows * np.int64(seeds.shape[1]) + colours[self.columns],
            by_colour.size + self.columns * np.int64(row_seeds.shape[1]) + apart[self.rows],
        )
        values = pick(join([by_colour.ravel(), by_row.ravel()]), places[sources])
        values, probed = lax.optimization_barrier((values, by_colour[:, -1]))
        return SparseMatrix(values, probed, self)

    def assemble(self, rows: np.ndarray, columns: np.ndarray, values: Array) -> "SparseMatrix":
        """The sum of these entries, which all lie within the pattern."""
        places = locate((self.rows, self.columns), rows, columns)
        return SparseMatrix(sum_into(places, values, len(self.rows)), None, self)


def _indicators(groups: np.ndarray, dtype: Any) -> Array:
    width = int(groups.max(initial=NO_PRODUCT)) + 1
    labels = lax.optimization_barrier(jnp.asarray(groups, jnp.int32))  # Do not fold the seeds.
    return (labels[:, None] == jnp.arange(width, dtype=jnp.int32)[None, :]).astype(dtype)


def _products(product: Any, seeds: Array) -> Array:
    """The product with each column of `seeds`."""
    if not seeds.shape[1]:
        return seeds
    return jax.vmap(product, 1, 1)(varying(seeds))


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
        terms = self.values * pick(vector, self.pattern.columns)
        return sum_into(self.pattern.rows, terms, self.pattern.shape[0])

    def transpose_times(self, vector: Array) -> Array:
        terms = self.values * pick(vector, self.pattern.rows)
        return sum_into(self.pattern.columns, terms, self.pattern.shape[1])

    def row_sizes(self, column_scale: Array) -> Array:
        terms = jnp.abs(self.values * pick(column_scale, self.pattern.columns))
        return largest_into(self.pattern.rows, terms, self.pattern.shape[0])

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        terms = self.values
        terms = terms if row_scale is None else terms * pick(row_scale, self.pattern.rows)
        return largest_into(self.pattern.columns, jnp.abs(terms), self.pattern.shape[1])
