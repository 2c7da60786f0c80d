"""A left-looking sparse LDLᵀ factorisation, level by level of the elimination tree."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil import recurrences
from jaxip.jaxutil.arrays import count
from jaxip.jaxutil.indexed import pick
from jaxip.jaxutil.recurrences import Rows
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
    def _substitutions(self) -> list[Callable[[Array, Array], Array]]:
        return [self._substitution(self.forward, False), self._substitution(self.backward, True)]

    def _substitution(self, terms: Terms, reverse: bool) -> Callable[[Array, Array], Array]:
        sweep = Sweep(terms, (self.size, len(self.kept)), self.step_overhead)

        def substitute(x: Array, multipliers: Array) -> Array:
            def step(x: Array, start: Array, source: Array, entry: Array) -> Array:
                return sweep.subtract(x, start, pick(multipliers, entry) * pick(x, source))

            return sweep.scan(step, jnp.pad(x, (0, sweep.width)), reverse=reverse)[: self.size]

        rows = Rows.of(terms.targets, terms.left, terms.right, self.size, reverse)
        return recurrences.marked(recurrences.SUBSTITUTION, substitute, rows)

    def place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these rows and columns, of either triangle, are stored."""
        return self.storage.places[locate_either_way(self.elimination.entries, rows, columns)]

    def factor(self, values: Array, least: Array) -> tuple[Inertia, Factored]:
        """Factor the stored `values`. A pivot smaller than `least` is replaced by it."""
        places, (reduced, ratios) = self.storage.places, self.storage.reduce(values, least)
        found = pick(reduced, places[self.nodes])
        pivots = floored(found, least, self.nodes < self.variables)
        multipliers = jnp.pad(pick(ratios, places[self.kept]), (0, 1))
        # By Sylvester's law, only the number of negative pivots matters, not whose they are.
        surplus = jnp.sum(pivots < 0) - (self.size - self.variables)
        broken = ~jnp.isfinite(jnp.sum(found)) | (surplus < 0)
        inertia = Inertia(count(jnp.maximum(surplus, 0)), count(broken), count(0))
        return inertia, Factored(pivots, multipliers)

    def solve(self, factors: Factored, right: Array) -> Array:
        (pivots, multipliers), (forward, backward) = factors, self._substitutions
        x = forward(pick(right, self.nodes), multipliers)
        return pick(backward(x / pivots, multipliers), self.ranks)
