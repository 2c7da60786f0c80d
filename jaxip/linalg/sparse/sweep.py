"""Dependent sums as one scan of gathers, which XLA runs several times faster than scatters.

Each place of a vector subtracts a sum of terms that read only places of other levels. The places
lie in order of level, so one step updates a run of them, and the program's size is the same for
every matrix.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.indexed import Index
from jaxip.jaxutil.loops import varying
from jaxip.linalg.sparse.layout import Terms

T = TypeVar("T")

WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)  # Places per step.
DEPTHS = (1, 2, 3, 4, 6, 8)  # Terms per place and step.
WRITE_COST = 1  # Updating a place costs as much as this many terms.


class Sweep:
    """A schedule for `terms`. `fillers` are the two indices of a term that is zero.

    `overhead` is the fixed cost of a step, in terms.
    """

    def __init__(
        self,
        terms: Terms,
        fillers: tuple[int, int],
        overhead: float,
        widths: Sequence[int] = WIDTHS,
    ) -> None:
        targets, levels, *operands = terms
        lengths = np.bincount(targets, minlength=len(levels))
        in_level = np.arange(len(levels)) - np.searchsorted(levels, levels)
        runs = {width: np.flatnonzero(in_level % width == 0) for width in widths}
        longest = {width: np.maximum.reduceat(lengths, runs[width]) for width in widths}

        def steps(width: int, depth: int) -> np.ndarray:
            return -(-longest[width] // depth)

        def cost(shape: tuple[int, int]) -> float:
            return steps(*shape).sum() * (shape[0] * (shape[1] + WRITE_COST) + overhead)

        width, depth = min(itertools.product(widths, DEPTHS), key=cost)
        per_run = steps(width, depth)
        self.width, self.starts = width, np.repeat(runs[width], per_run).astype(Index)

        order = np.argsort(targets, kind="stable")
        targets = targets[order]
        rank = np.arange(len(targets)) - (np.cumsum(lengths) - lengths)[targets]
        run = np.searchsorted(runs[width], targets, side="right") - 1
        step = (np.cumsum(per_run) - per_run)[run] + rank // depth
        self.tables = []
        for operand, filler in zip(operands, fillers, strict=True):
            table = np.full((len(self.starts), depth, width), filler, Index)
            table[step, rank % depth, in_level[targets] % width] = operand[order]
            self.tables.append(table)

    def scan(
        self,
        step: Callable[..., T],
        carry: T,
        per_step: Sequence[np.ndarray] = (),
        reverse: bool = False,
    ) -> T:
        """Apply `step(carry, start, left, right, *per_step)` to each run of `width` places.

        The vectors must have as many spare places at their end.
        """

        def apply(carry: T, indices: tuple[Array, ...]) -> tuple[T, None]:
            return step(carry, *indices), None

        # The barrier hides large constants from XLA, which would copy and fold them.
        indices = lax.optimization_barrier((self.starts, *self.tables, *per_step))
        return lax.scan(apply, varying(carry), indices, reverse=reverse)[0]

    def run_of(self, vector: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(vector, start, self.width)

    def subtract(self, vector: Array, start: Array, terms: Array) -> Array:
        run = self.run_of(vector, start) - functools.reduce(jnp.add, jnp.unstack(terms))
        return lax.dynamic_update_slice_in_dim(vector, run, start, 0)
