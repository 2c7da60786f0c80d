"""The numbers of a sparse LDLᵀ, in small dense tiles that its supernodes fill.

A product of two tiles is 64 multiplications for two indices, and a CPU does them in vectors. A
tile is stored column by column.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.indexed import IN_BOUNDS, Index
from jaxip.linalg.sparse import supernodes
from jaxip.linalg.sparse.entrywise import Pair, floored
from jaxip.linalg.sparse.layout import Layout
from jaxip.linalg.sparse.ordering import Elimination
from jaxip.linalg.sparse.places import locate_either_way
from jaxip.linalg.sparse.sweep import Sweep

SIDE = 4  # Larger tiles are no faster per multiplication, and hold more zeros.
# Costs in updates of one entry: of a product of tiles, and of storing and dividing a tile.
PRODUCT_COST, TILE_COST = 8, 30
FEWEST_UPDATES = 2e6  # While their indices stay in the cache, single entries are faster.
STEP_OVERHEAD = 0.5  # In products.
UNFINISHED, DIAGONAL, BELOW = range(3)  # What a step leaves to do to its tile.
WHOLE_TILES = lax.GatherDimensionNumbers((1, 2), (0,), (0,))


class Tiled:
    """For a matrix whose first `variables` pivots should be positive."""

    def __init__(self, elimination: Elimination, variables: int, groups: np.ndarray) -> None:
        merged = supernodes.merged(elimination, groups)
        self.layout = Layout.of(merged)
        order = np.lexsort((elimination.levels, groups))
        slots = np.argsort(order) - np.searchsorted(groups[order], groups)
        rows, columns = elimination.entries
        tiles = self.layout.places[locate_either_way(merged.entries, groups[rows], groups[columns])]
        self.places = (tiles * SIDE + slots[columns]) * SIDE + slots[rows]
        self.size = self.layout.size * SIDE**2
        self.positive = np.ones((len(merged.levels), SIDE), bool)
        self.positive[groups[variables:], slots[variables:]] = False

    @classmethod
    def if_faster(cls, elimination: Elimination, variables: int) -> "Tiled | None":
        if elimination.updates < max(FEWEST_UPDATES, TILE_COST * len(elimination.rows) / SIDE):
            return None  # It is small, or its columns are too short to fill tiles.
        groups = supernodes.groups(elimination, SIDE)
        merged = supernodes.merged(elimination, groups)
        cost = PRODUCT_COST * merged.updates + TILE_COST * len(merged.entries[0])
        return cls(elimination, variables, groups) if cost < elimination.updates else None

    @functools.cached_property
    def _sweep(self) -> Sweep:
        count = self.layout.size
        terms = self.layout.staged(np.ones(count, bool))
        return Sweep(terms, (count, count), STEP_OVERHEAD, widths=(1,))

    def reduce(self, values: Array, least: Array) -> Pair:
        """The pivots and `L D`, then the same over their column's pivot, stored as `values` is."""
        layout, sweep = self.layout, self._sweep
        last = np.diff(sweep.starts, append=layout.size) != 0
        tasks = np.where(last, np.where(layout.is_pivot[sweep.starts], DIAGONAL, BELOW), UNFINISHED)
        pivots, owners = (
            each[sweep.starts].astype(Index) for each in (layout.pivots, layout.owners)
        )
        signs = lax.optimization_barrier(jnp.asarray(self.positive))

        def update(carry: Pair, place: Array, left: Array, right: Array, *more: Array) -> Pair:
            (values, ratios), (task, pivot, owner) = carry, more
            tile = _entry(values, place) - _products(_tiles(values, left), _tiles(ratios, right))
            reduced, divided = lax.switch(
                task,
                [
                    lambda: (tile, tile),
                    lambda: _of_diagonal(tile, least, _entry(signs, owner)),
                    lambda: _of_below(tile, _entry(ratios, pivot)),
                ],
            )
            return _with(values, place, reduced), _with(ratios, place, divided)

        tiles = jnp.pad(values, (0, SIDE**2)).reshape(-1, SIDE, SIDE)
        per_step = tasks.astype(np.int32), pivots, owners
        reduced, ratios = sweep.scan(update, (tiles, jnp.zeros_like(tiles)), per_step)
        return reduced.ravel(), ratios.ravel()


def _entry(array: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False)


def _with(array: Array, place: Array, tile: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, tile, place, 0)


def _tiles(array: Array, places: Array) -> Array:
    return lax.gather(array, places, WHOLE_TILES, (1, SIDE, SIDE), mode=IN_BOUNDS)


def _products(left: Array, right: Array) -> Array:
    """The sum of each left tile times the transpose of its right one."""
    pairs = zip(*(jnp.unstack(side.reshape(-1, SIDE)) for side in (left, right)), strict=True)
    return functools.reduce(jnp.add, (a[None, :] * b[:, None] for a, b in pairs))


def _of_diagonal(tile: Array, least: Array, positive: Array) -> Pair:
    """Factor it. The ratios have the floored pivots on their diagonal."""
    for k in range(SIDE - 1):
        tile = _eliminate(tile, k, tile[k] / floored(tile[k, k], least, positive[k]))
    pivots = floored(_diagonal(tile), least, positive[:, None])
    return tile, jnp.where(np.eye(SIDE, dtype=bool), pivots, tile / pivots)


def _of_below(tile: Array, above: Array) -> Pair:
    """Substitute with the ratios of the diagonal tile `above` it."""
    for k in range(SIDE - 1):
        tile = _eliminate(tile, k, above[k])
    return tile, tile / _diagonal(above)


def _eliminate(tile: Array, k: int, ratios: Array) -> Array:
    """Subtract these multiples of column `k` from the later columns."""
    return tile - jnp.where(np.arange(SIDE) > k, ratios, 0.0)[:, None] * tile[k][None, :]


def _diagonal(tile: Array) -> Array:
    return lax.slice(tile.ravel(), (0,), (SIDE**2,), (SIDE + 1,))[:, None]
