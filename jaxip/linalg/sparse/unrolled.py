"""The sparse LDLᵀ factorisation for a tape, on which each operation is one instruction."""

import numpy as np

from jaxip.linalg.sparse.layout import Layout, Terms
from jaxip.tracing.tape.algebra import Algebra, negate
from jaxip.tracing.tape.graph import ONE, Refs


def factor(
    layout: Layout, variables: int, algebra: Algebra, values: Refs, least: Refs
) -> tuple[Refs, Refs, Refs]:
    """The reduced `values`, the same with floored pivots, and those over their column's pivot."""
    pivots, is_pivot, signs = layout.pivots, layout.is_pivot, layout.owners < variables
    values, floored, ratios = values.copy(), values.copy(), values.copy()
    for places, targets, left, right in layout.updates.by_level():
        products = algebra.mul(values[left], ratios[right])
        found = algebra.sub(
            values[places], algebra.sum(products, targets, places.stop - places.start)
        )
        values[places] = found
        own = places.start + np.flatnonzero(is_pivot[places])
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
