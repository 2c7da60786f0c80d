"""A sparse LDLᵀ factorisation as one scan over a precomputed list of updates.

The pivots and the entries of `L D` live in one vector: the pivots first, and a spare last place
that padding writes to. The updates of one level of the elimination tree are independent, so they
are cut into rows of a fixed width, each of which is a gather and a scatter. The program's size
is then the same for every matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.control import count, varying
from jaxip.linalg.saddle import Inertia
from jaxip.linalg.sparse.matrix import IN_BOUNDS, pick
from jaxip.linalg.sparse.ordering import Elimination

WIDTHS = 2 ** np.arange(2, 13)


class Factored(NamedTuple):
    pivots: Array
    multipliers: Array
    """The entries of `L`, laid out like the schedule of the triangular solves."""


class Schedule:
    """The symbolic factorisation of a matrix whose first `variables` pivots should be positive."""

    def __init__(self, elimination: Elimination, variables: int, step_overhead: float) -> None:
        rows, columns, levels, _ = elimination
        self.size, self.variables = len(levels), variables
        by_level = np.argsort(levels[columns], kind="stable")
        rows, columns = rows[by_level], columns[by_level]
        self.spare = self.size + len(rows)
        keys = self._key(rows, columns)
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

        entries = np.arange(len(rows))
        starts = np.maximum.accumulate(np.where(np.diff(columns, prepend=-1) != 0, entries, 0))
        # Each entry meets itself and the entries before it in its column.
        partners = entries - starts + 1
        left = np.repeat(entries, partners)
        right = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners - starts, partners)
        updates = [
            self.place(rows[left], rows[right]),
            self.size + left,
            self.size + right,
            columns[left],
        ]
        self.updates = _cut(updates, levels[columns[left]], [self.spare] * 3 + [0], step_overhead)
        substitutions = [rows, columns, self.size + entries]
        self.substitutions = _cut(
            substitutions, levels[columns], [self.size, self.size, self.spare], step_overhead
        )

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these rows and columns, of either triangle, are stored."""
        places, apart = rows.astype(np.int32), rows != columns
        found = np.searchsorted(self._keys, self._key(rows[apart], columns[apart]))
        places[apart] = self.size + self._by_key[found]
        return places

    def factor(self, values: Array, least: Array) -> tuple[Inertia, Factored]:
        """Factor the stored `values`. A pivot smaller than `least` is replaced by it."""

        def pivot(values: Array, index: Any) -> Array:
            found = pick(values, index)
            return jnp.where(
                jnp.abs(found) > least, found, jnp.where(index < self.variables, least, -least)
            )

        def update(values: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            target, left, right, column = step
            product = pick(values, left) * pick(values, right) / pivot(values, column)
            return values.at[target].add(-product, **IN_BOUNDS), None

        values, _ = lax.scan(update, varying(values), _opaque(self.updates))
        pivots = pivot(values, jnp.arange(self.size + 1, dtype=jnp.int32))
        _, columns, places = _opaque(self.substitutions)
        # By Sylvester's law, only the number of negative pivots matters, not whose they are.
        surplus = jnp.sum(pivots[: self.size] < 0) - (self.size - self.variables)
        broken = ~jnp.isfinite(jnp.sum(values[: self.size])) | (surplus < 0)
        inertia = Inertia(count(jnp.maximum(surplus, 0)), count(broken), count(0))
        return inertia, Factored(pivots, pick(values, places) / pick(pivots, columns))

    def solve(self, factors: Factored, right: Array) -> Array:
        def substitute(x: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
            target, source, multiplier = step
            return x.at[target].add(-multiplier * pick(x, source), **IN_BOUNDS), None

        rows, columns, _ = _opaque(self.substitutions)
        x = varying(jnp.pad(right, (0, 1)))
        x, _ = lax.scan(substitute, x, (rows, columns, factors.multipliers))
        x, _ = lax.scan(
            substitute, x / factors.pivots, (columns, rows, factors.multipliers), reverse=True
        )
        return x[:-1]


def _opaque(indices: tuple[np.ndarray, ...]) -> tuple[Array, ...]:
    """Hide large constants from XLA, which would copy and fold them."""
    return lax.optimization_barrier(indices)


def _cut(
    lists: list[np.ndarray], levels: np.ndarray, padding: list[int], overhead: float
) -> tuple[np.ndarray, ...]:
    """Lay out parallel lists, sorted by level, in rows that each hold a single level."""
    counts = np.bincount(levels)
    width = min(WIDTHS, key=lambda width: np.sum(-(-counts // width)) * (width + overhead))
    padded = -(-counts // width) * width
    places = (
        np.arange(len(levels)) + (np.cumsum(padded) - padded - np.cumsum(counts) + counts)[levels]
    )
    tables = []
    for values, filler in zip(lists, padding, strict=True):
        table = np.full(padded.sum(), filler, np.int32)
        table[places] = values
        tables.append(table.reshape(-1, width))
    return tuple(tables)
