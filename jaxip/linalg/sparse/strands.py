"""An array's dependence on a vector, as lists of the entries of its Jacobian that add up."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxip.tracing import kernels
from jaxip.tracing.arrays import join
from jaxip.tracing.indexed import pick, sum_into


class Strand(NamedTuple):
    """Entries whose places are known while tracing. A row is a position in the flattened array."""

    rows: np.ndarray
    columns: np.ndarray
    values: Array
    """One per entry, or one for all."""
    summed: bool = False
    """Whether it has passed through a sum, so that entries may share a place."""

    @property
    def each_value(self) -> Array:
        return jnp.broadcast_to(self.values, self.rows.shape)

    def spans(self, size: int) -> bool:
        """Whether it has one entry in each of so many rows, in order."""
        return len(self.rows) == size and np.array_equal(self.rows, np.arange(size))

    def beside(self, array: Array) -> Array:
        """The element of `array` in each entry's row."""
        return array.ravel() if self.spans(array.size) else pick(array.ravel(), self.rows)

    def moved(self, origins: np.ndarray, size: int) -> "Strand":
        """With row `origins[i]` of `size` as row `i`. A negative origin leaves that row empty."""
        count = len(self.rows)
        marks = np.ones(count, bool), (self.rows, np.arange(count))
        by_row = sparse.csr_array(marks, shape=(size + 1, count))
        rows, entries = by_row[np.where(origins < 0, size, origins).ravel()].nonzero()
        if self.values.ndim and np.all(np.bincount(entries, minlength=count) == 1):
            return self._replace(rows=rows[np.argsort(entries)])
        values = pick(self.values, entries) if self.values.ndim else self.values
        return Strand(rows, self.columns[entries], values, self.summed)

    def summed_into(self, targets: np.ndarray) -> "Strand":
        """With row `i` added to row `targets[i]`, or dropped if that is negative."""
        targets, whole = targets.ravel(), self
        if np.any(targets < 0):
            whole = self.moved(
                np.where(targets < 0, targets, np.arange(targets.size)), targets.size
            )
        return whole._replace(rows=targets[whole.rows], summed=True)


def merged(strands: Sequence[Strand]) -> list[Strand]:
    """The same sum, in which strands with the very same places are one."""
    distinct: dict[tuple[bytes, ...], Strand] = {}
    for strand in strands:
        key = tuple(index.astype(np.int64).tobytes() for index in (strand.rows, strand.columns))
        if key in distinct:
            strand = strand._replace(values=distinct[key].values + strand.values)
        distinct[key] = strand
    return [strand for strand in distinct.values() if len(strand.rows)]


def collected(strands: Sequence[Strand]) -> Strand:
    """Their sum, with one entry per place, in order of row and then of column."""
    rows, columns = (np.concatenate([strand[side] for strand in strands]) for side in (0, 1))
    width = np.int64(columns.max()) + 1
    keys, places = np.unique(rows * width + columns, return_inverse=True)
    if np.array_equal(places, np.arange(len(places))) and len(strands) == 1:
        return Strand(rows, columns, strands[0].each_value)
    # Fused with their concatenation, the values would be computed one at a time.
    values = join([kernels.store(strand.each_value) for strand in strands])
    return Strand(keys // width, keys % width, sum_into(places, values, len(keys)))
