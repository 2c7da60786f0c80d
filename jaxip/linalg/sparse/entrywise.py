"""The numbers of a sparse LDLᵀ, entry by entry and for many entries of a level at once."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.indexed import Index, pick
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

    @functools.cached_property
    def _sweep(self) -> Sweep:
        later = self.layout.updates.levels > 0  # The first level is divided at once.
        return Sweep(self.layout.staged(later), (self.size, self.size), self.step_overhead)

    def reduce(self, values: Array, least: Array) -> Pair:
        """The pivots and `L D`, then the same over their column's pivot, stored as `values` is."""
        layout, sweep = self.layout, self._sweep
        tables = layout.pivots.astype(Index), layout.owners < self.variables
        pivots, signs = lax.optimization_barrier([np.pad(t, (0, sweep.width)) for t in tables])

        def update(carry: Pair, start: Array, left: Array, right: Array) -> Pair:
            values, ratios = carry
            values = sweep.subtract(values, start, pick(values, left) * pick(ratios, right))
            own, places, positive = (sweep.run_of(each, start) for each in (values, pivots, signs))
            run = own / floored(pick(values, places), least, positive)
            return values, lax.dynamic_update_slice_in_dim(ratios, run, start, 0)

        values, first = jnp.pad(values, (0, sweep.width)), slice(np.sum(layout.updates.levels == 0))
        ratios = values[first] / floored(pick(values, pivots[first]), least, signs[first])
        return sweep.scan(update, (values, jnp.pad(ratios, (0, values.size - ratios.size))))
