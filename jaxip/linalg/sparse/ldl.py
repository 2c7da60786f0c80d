"""A left-looking sparse LDLᵀ factorisation, level by level of the elimination tree.

The pivots and the entries of `L D` share one vector, whose spare last places are zero. Within a
level, those with the most updates come first, so that a sweep's steps are full.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.linalg.saddle import Inertia
from jaxip.linalg.sparse.matrix import pick
from jaxip.linalg.sparse.ordering import Elimination
from jaxip.linalg.sparse.sweep import Sweep
from jaxip.tracing.arrays import count


class Factored(NamedTuple):
    pivots: Array
    """In order of level."""
    multipliers: Array
    """The entries of `L`, and a zero."""


class Schedule:
    """The symbolic factorisation of a matrix whose first `variables` pivots should be positive."""

    def __init__(self, elimination: Elimination, variables: int, step_overhead: float) -> None:
        rows, columns, levels, _ = elimination
        self.size, self.variables = len(levels), variables
        nodes, entries = np.arange(self.size), np.arange(len(rows))
        keys = self._key(np.concatenate([nodes, rows]), np.concatenate([nodes, columns]))
        by_key = np.argsort(keys)
        self._keys, self.spare = keys[by_key], len(keys)

        starts = np.maximum.accumulate(np.where(np.diff(columns, prepend=-1) != 0, entries, 0))
        # Each entry meets itself and the entries before it in its column.
        partners = entries - starts + 1
        left = np.repeat(entries, partners)
        right = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners - starts, partners)
        targets = by_key[np.searchsorted(self._keys, self._key(rows[left], rows[right]))]

        all_levels = np.concatenate([levels, levels[columns]])
        places = _ranks(all_levels, targets)
        self._places = places[by_key]
        self.diagonal, below = np.split(places, [self.size])
        operands = below[left], below[right], self.diagonal[columns[left]], columns[left]
        self.updates = Sweep(
            places[targets], np.sort(all_levels), operands, [self.spare] * 4, step_overhead
        )

        self.ranks = _ranks(levels, rows)
        self.nodes = np.argsort(self.ranks).astype(np.int32)
        ends, fillers = (self.ranks[rows], self.ranks[columns]), (self.size, len(rows))
        # `L` is kept in the order in which the backward sweep reads it.
        kept = np.argsort(ends[1], kind="stable")
        self.below, self.columns, kept_at = below[kept], ends[1][kept], np.argsort(kept)
        self.forward, self.backward = (
            Sweep(target, np.sort(levels), (source, kept_at), fillers, step_overhead)
            for target, source in (ends, ends[::-1])
        )

    @property
    def stored(self) -> int:
        return self.spare + self.updates.width

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these rows and columns, of either triangle, are stored."""
        return self._places[np.searchsorted(self._keys, self._key(rows, columns))]

    def factor(self, values: Array, least: Array) -> tuple[Inertia, Factored]:
        """Factor the stored `values`. A pivot smaller than `least` is replaced by it."""

        def floored(found: Array, node: Array | np.ndarray) -> Array:
            return jnp.where(
                jnp.abs(found) > least, found, jnp.where(node < self.variables, least, -least)
            )

        def updates(values: Array, left: Array, right: Array, pivot: Array, node: Array) -> Array:
            return pick(values, left) * pick(values, right) / floored(pick(values, pivot), node)

        values = self.updates.subtract(values, updates)
        found = pick(values, self.diagonal[self.nodes])
        pivots = floored(found, self.nodes)
        # By Sylvester's law, only the number of negative pivots matters, not whose they are.
        surplus = jnp.sum(pivots < 0) - (self.size - self.variables)
        broken = ~jnp.isfinite(jnp.sum(found)) | (surplus < 0)
        inertia = Inertia(count(jnp.maximum(surplus, 0)), count(broken), count(0))
        below = pick(values, np.append(self.below, np.int32(self.spare)))
        return inertia, Factored(pivots, below / pick(pivots, np.append(self.columns, np.int32(0))))

    def solve(self, factors: Factored, right: Array) -> Array:
        def substitutions(x: Array, source: Array, entry: Array) -> Array:
            return pick(factors.multipliers, entry) * pick(x, source)

        x = jnp.pad(pick(right, self.nodes), (0, self.forward.width))
        x = self.forward.subtract(x, substitutions)[: self.size] / factors.pivots
        x = self.backward.subtract(jnp.pad(x, (0, self.backward.width)), substitutions, True)
        return pick(x, self.ranks)


def _ranks(levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each item's place in order of level, and within one, of how often it is a target."""
    order = np.lexsort((-np.bincount(targets, minlength=len(levels)), levels))
    return np.argsort(order).astype(np.int32)
