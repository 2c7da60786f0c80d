"""The numbers of a sparse LDLᵀ, entry by entry and for many entries of a level at once."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil import recurrences
from jaxip.jaxutil.indexed import Index, pick
from jaxip.jaxutil.recurrences import Rows
from jaxip.linalg.sparse.layout import Layout
from jaxip.linalg.sparse.sweep import Sweep

Pair = tuple[Array, Array]


def floored(found: Array, least: Array, positive: Array | np.ndarray) -> Array:
    """The pivots `found`, of which those smaller than `least` are replaced by it."""
    return jnp.where(jnp.abs(found) > least, found, jnp.where(positive, least, -least))


class Entrywise:
    """For a matrix whose first `variables` pivots should be positive."""

    def __init__(self, layout: Layout, variables: int, step_overhead: float) -> None:
        self.layout, self.variables, self.step_overhead = layout, variables, step_overhead
        self.places, self.size = layout.places, layout.size

    def reduce(self, values: Array, least: Array) -> Pair:
        """The pivots and `L D`, then the same over their column's pivot, stored as `values` is."""
        return self._eliminate(values, least, *self._tables)

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        return self.layout.pivots.astype(Index), self.layout.owners < self.variables

    @functools.cached_property
    def _eliminate(self) -> Callable[..., Pair]:
        targets, _, left, right = self.layout.updates
        rows = Rows.of(targets, left, right, self.size, reverse=False)
        return recurrences.marked(recurrences.ELIMINATION, self._by_sweep, rows)

    def _by_sweep(self, values: Array, least: Array, *tables: Array) -> Pair:
        layout, size = self.layout, self.size
        later = layout.updates.levels > 0  # The first level is divided at once.
        sweep = Sweep(layout.staged(later), (size, size), self.step_overhead)
        pivots, signs = (jnp.pad(t, (0, sweep.width)) for t in lax.optimization_barrier(tables))

        def update(carry: Pair, start: Array, left: Array, right: Array) -> Pair:
            values, ratios = carry
            values = sweep.subtract(values, start, pick(values, left) * pick(ratios, right))
            own, places, positive = (sweep.run_of(each, start) for each in (values, pivots, signs))
            run = own / floored(pick(values, places), least, positive)
            return values, lax.dynamic_update_slice_in_dim(ratios, run, start, 0)

        values, first = jnp.pad(values, (0, sweep.width)), slice(np.sum(~later))
        ratios = values[first] / floored(pick(values, pivots[first]), least, signs[first])
        values, ratios = sweep.scan(
            update, (values, jnp.pad(ratios, (0, values.size - ratios.size)))
        )
        return values[:size], ratios[:size]
