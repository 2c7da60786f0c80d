"""A left-looking sparse LDLᵀ factorisation, level by level of the elimination tree."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import count
from jaxip.jaxutil.indexed import pick
from jaxip.linalg.saddle import Inertia
from jaxip.linalg.sparse.entrywise import Entrywise, floored
from jaxip.linalg.sparse.layout import Layout, Terms, ranks
from jaxip.linalg.sparse.ordering import Elimination
from jaxip.linalg.sparse.places import locate_either_way
from jaxip.linalg.sparse.sweep import Sweep
from jaxip.linalg.sparse.tiled import Tiled


class Factored(NamedTuple):
    pivots: Array
    """In order of level."""
    multipliers: Array
    """The entries of `L`, and a zero."""


class Schedule:
    """The symbolic factorisation of a matrix whose first `variables` pivots should be positive."""

    def __init__(
        self,
        elimination: Elimination,
        variables: int,
        step_overhead: float,
        tiled: Tiled | None = None,
    ) -> None:
        rows, columns, levels, _ = self.elimination = elimination
        self.size, self.variables, self.step_overhead = len(levels), variables, step_overhead
        self.storage = tiled or Entrywise(Layout.of(elimination), variables, step_overhead)
        self.diagonal = self.storage.places[: self.size]

        self.ranks = ranks(levels, rows)
        self.nodes = np.argsort(self.ranks)
        ends = self.ranks[rows], self.ranks[columns]
        # `L` is kept in the order in which the backward sweep reads it.
        kept = np.argsort(ends[1], kind="stable")
        self.kept, kept_at = self.size + kept, np.argsort(kept)
        self.forward, self.backward = (
            Terms(target, np.sort(levels), source, kept_at) for target, source in (ends, ends[::-1])
        )

    @functools.cached_property
    def _sweeps(self) -> list[Sweep]:
        fillers = self.size, len(self.kept)
        return [
            Sweep(terms, fillers, self.step_overhead) for terms in (self.forward, self.backward)
        ]

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these rows and columns, of either triangle, are stored."""
        return self.storage.places[locate_either_way(self.elimination.entries, rows, columns)]

    def factor(self, values: Array, least: Array) -> tuple[Inertia, Factored]:
        """Factor the stored `values`. A pivot smaller than `least` is replaced by it."""
        places, (reduced, ratios) = self.storage.places, self.storage.reduce(values, least)
        found = pick(reduced, places[self.nodes])
        pivots = floored(found, least, self.nodes < self.variables)
        multipliers = pick(ratios, np.append(places[self.kept], self.storage.size))
        # By Sylvester's law, only the number of negative pivots matters, not whose they are.
        surplus = jnp.sum(pivots < 0) - (self.size - self.variables)
        broken = ~jnp.isfinite(jnp.sum(found)) | (surplus < 0)
        inertia = Inertia(count(jnp.maximum(surplus, 0)), count(broken), count(0))
        return inertia, Factored(pivots, multipliers)

    def solve(self, factors: Factored, right: Array) -> Array:
        pivots, multipliers = factors

        def substitute(sweep: Sweep, x: Array, reverse: bool) -> Array:
            def step(x: Array, start: Array, source: Array, entry: Array) -> Array:
                return sweep.subtract(x, start, pick(multipliers, entry) * pick(x, source))

            return sweep.scan(step, jnp.pad(x, (0, sweep.width)), reverse=reverse)[: self.size]

        forward, backward = self._sweeps
        x = substitute(forward, pick(right, self.nodes), reverse=False)
        x = substitute(backward, x / pivots, reverse=True)
        return pick(x, self.ranks)
