"""The sparse LDLᵀ factorisation for a tape, on which each operation is one instruction."""

from typing import NamedTuple

import numpy as np

from jaxip.tracing.tape.algebra import Algebra, negate
from jaxip.tracing.tape.graph import ONE, Refs


class Terms(NamedTuple):
    """Products that places subtract. The places lie in order of level."""

    targets: np.ndarray
    levels: np.ndarray
    """Per place."""
    left: np.ndarray
    right: np.ndarray

    def by_level(self) -> list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For each level: its places, and its terms' targets among them and two factors."""
        order = np.argsort(self.targets, kind="stable")
        edges = np.append(np.unique(self.levels, return_index=True)[1], len(self.levels)).tolist()
        parts = np.split(order, np.searchsorted(self.targets[order], edges[1:-1]))
        return [
            (slice(first, end), self.targets[part] - first, self.left[part], self.right[part])
            for first, end, part in zip(edges, edges[1:], parts, strict=False)
        ]


def factor(
    updates: Terms,
    pivots: np.ndarray,
    signs: np.ndarray,
    algebra: Algebra,
    values: Refs,
    least: Refs,
) -> tuple[Refs, Refs, Refs]:
    """The reduced `values`, the same with floored pivots, and those over their column's pivot.

    `pivots` has the place of each place's pivot, and `signs` is true where that should be positive.
    """
    values, floored, ratios = values.copy(), values.copy(), values.copy()
    for places, targets, left, right in updates.by_level():
        products = algebra.mul(values[left], ratios[right])
        found = algebra.sub(
            values[places], algebra.sum(products, targets, places.stop - places.start)
        )
        values[places] = found
        own = places.start + np.flatnonzero(pivots[places] == np.arange(places.start, places.stop))
        large = algebra.less(least, algebra.abs(values[own]))
        floored[own] = algebra.select(large, values[own], negate(least, ~signs[own]))
        ratios[places] = algebra.mul(found, algebra.div(ONE, floored[pivots[places]]))
    return values, floored, ratios


def substitute(terms: Terms, algebra: Algebra, entries: Refs, x: Refs, backward: bool) -> Refs:
    x = x.copy()
    for places, targets, source, entry in terms.by_level()[:: -1 if backward else 1]:
        products = algebra.mul(entries[entry], x[source])
        x[places] = algebra.sub(
            x[places], algebra.sum(products, targets, places.stop - places.start)
        )
    return x
