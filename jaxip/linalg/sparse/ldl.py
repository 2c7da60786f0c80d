"""A left-looking sparse LDLᵀ factorisation, level by level of the elimination tree.

The pivots and the entries of `L D` share one vector, in order of level. Within a level, those
with the most updates come first, so that a sweep's steps are full.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.linalg.saddle import Inertia
from jaxip.linalg.sparse import unrolled
from jaxip.linalg.sparse.ordering import Elimination
from jaxip.linalg.sparse.sweep import Sweep
from jaxip.linalg.sparse.unrolled import Terms
from jaxip.tracing.arrays import count
from jaxip.tracing.indexed import Index, pick
from jaxip.tracing.shortcuts import with_shortcut
from jaxip.tracing.tape.algebra import Algebra
from jaxip.tracing.tape.graph import ZERO, Refs

Pair = tuple[Array, Array]


class Factored(NamedTuple):
    pivots: Array
    """In order of level."""
    multipliers: Array
    """The entries of `L`, and a zero."""


class Schedule:
    """The symbolic factorisation of a matrix whose first `variables` pivots should be positive."""

    def __init__(self, elimination: Elimination, variables: int, step_overhead: float) -> None:
        rows, columns, levels, _ = elimination
        self.size, self.variables, self.step_overhead = len(levels), variables, step_overhead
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
        stages = 2 * all_levels + (np.arange(len(keys)) >= self.size)
        places, self.stages = _ranks(stages, targets), np.sort(stages)
        self._places = places[by_key]
        self.diagonal, below = np.split(places, [self.size])
        self.updates = Terms(places[targets], np.sort(all_levels), below[left], below[right])
        self.owners = np.concatenate([nodes, columns])[np.argsort(places)]
        """Per place, the node in whose column it lies."""

        self.ranks = _ranks(levels, rows)
        self.nodes = np.argsort(self.ranks).astype(np.int32)
        ends = self.ranks[rows], self.ranks[columns]
        # `L` is kept in the order in which the backward sweep reads it.
        kept = np.argsort(ends[1], kind="stable")
        self.below, self.columns, kept_at = below[kept], ends[1][kept], np.argsort(kept)
        self.forward, self.backward = (
            Terms(target, np.sort(levels), source, kept_at) for target, source in (ends, ends[::-1])
        )

    @functools.cached_property
    def _sweeps(self) -> tuple[Sweep, Sweep, Sweep]:
        """The updates and the two substitutions, for XLA to compile."""
        targets, levels, left, right = self.updates
        # An entry with no update still needs a step, to be divided by its pivot.
        idle = np.setdiff1d(np.flatnonzero(levels > 0), targets)
        operands = [np.append(side, np.full_like(idle, self.spare)) for side in (left, right)]
        updates = Sweep(
            np.append(targets, idle), self.stages, operands, [self.spare] * 2, self.step_overhead
        )
        forward, backward = (
            Sweep(*terms[:2], terms[2:], (self.size, len(self.below)), self.step_overhead)
            for terms in (self.forward, self.backward)
        )
        return updates, forward, backward

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these rows and columns, of either triangle, are stored."""
        return self._places[np.searchsorted(self._keys, self._key(rows, columns))]

    def factor(self, values: Array, least: Array) -> tuple[Inertia, Factored]:
        """Factor the stored `values`. A pivot smaller than `least` is replaced by it."""
        shapes = (self.size,), (self.size,), (len(self.below) + 1,)
        found, pivots, multipliers = with_shortcut(
            self._factor, self._factor_unrolled, shapes, values, least
        )
        # By Sylvester's law, only the number of negative pivots matters, not whose they are.
        surplus = jnp.sum(pivots < 0) - (self.size - self.variables)
        broken = ~jnp.isfinite(jnp.sum(found)) | (surplus < 0)
        inertia = Inertia(count(jnp.maximum(surplus, 0)), count(broken), count(0))
        return inertia, Factored(pivots, multipliers)

    def _factor(self, values: Array, least: Array) -> list[Array]:
        sweep = self._sweeps[0]
        owners = np.pad(self.owners, (0, sweep.width))
        pivots, signs = lax.optimization_barrier(
            (self.diagonal[owners].astype(Index), owners < self.variables)
        )

        def floored(found: Array, positive: Array | np.ndarray) -> Array:
            return jnp.where(jnp.abs(found) > least, found, jnp.where(positive, least, -least))

        def update(carry: Pair, start: Array, left: Array, right: Array) -> Pair:
            values, ratios = carry
            values = sweep.subtract(values, start, pick(values, left) * pick(ratios, right))
            own, places, positive = (sweep.run_of(each, start) for each in (values, pivots, signs))
            run = own / floored(pick(values, places), positive)
            return values, lax.dynamic_update_slice_in_dim(ratios, run, start, 0)

        values = jnp.pad(values, (0, sweep.width))
        values, ratios = sweep.scan(update, (values, values / floored(pick(values, pivots), signs)))
        found = pick(values, self.diagonal[self.nodes])
        return [
            found,
            floored(found, self.nodes < self.variables),
            pick(ratios, np.append(self.below, self.spare)),
        ]

    def _factor_unrolled(self, algebra: Algebra, values: Refs, least: Refs) -> list[Refs]:
        pivots, signs = self.diagonal[self.owners], self.owners < self.variables
        found, floored, ratios = unrolled.factor(
            self.updates, pivots, signs, algebra, values, least
        )
        in_order = self.diagonal[self.nodes]
        return [found[in_order], floored[in_order], np.append(ratios[self.below], ZERO)]

    def solve(self, factors: Factored, right: Array) -> Array:
        return with_shortcut(self._solve, self._solve_unrolled, [right.shape], right, *factors)[0]

    def _solve(self, right: Array, pivots: Array, multipliers: Array) -> list[Array]:
        def substitute(sweep: Sweep, x: Array, reverse: bool) -> Array:
            def step(x: Array, start: Array, source: Array, entry: Array) -> Array:
                return sweep.subtract(x, start, pick(multipliers, entry) * pick(x, source))

            return sweep.scan(step, jnp.pad(x, (0, sweep.width)), reverse)[: self.size]

        _, forward, backward = self._sweeps
        x = substitute(forward, pick(right, self.nodes), reverse=False)
        x = substitute(backward, x / pivots, reverse=True)
        return [pick(x, self.ranks)]

    def _solve_unrolled(
        self, algebra: Algebra, right: Refs, pivots: Refs, entries: Refs
    ) -> list[Refs]:
        x = unrolled.substitute(self.forward, algebra, entries, right[self.nodes], backward=False)
        x = unrolled.substitute(
            self.backward, algebra, entries, algebra.div(x, pivots), backward=True
        )
        return [x[self.ranks]]


def _ranks(levels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each item's place in order of level, and within one, of how often it is a target."""
    order = np.lexsort((-np.bincount(targets, minlength=len(levels)), levels))
    return np.argsort(order).astype(np.int32)
