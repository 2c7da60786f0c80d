"""Run a routine's instances as machine code."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil.routine import Extras, Grid, Routine
from jaxip.jaxutil.shards import reshaped
from jaxip.jaxutil.watches import should_stop

FEWEST_SIDE_BY_SIDE = 2
MOST_ENTRIES = 2**19  # Of an instance. Several larger ones side by side would leave the cache.


def pattern(grid: Grid) -> Hashable:
    """Equal for grids that one executable serves, whatever their number of instances."""
    return tuple(map(any, grid.axes)), _tables(grid), grid.total >= FEWEST_SIDE_BY_SIDE


def function(routine: Routine, grid: Grid, entries: int) -> tuple[ClosedJaxpr, list[bool], bool]:
    """What to compile, the inputs in which instances differ, and whether they run side by side."""

    # An input that only some axes of the batch vary is shared, and each instance picks its row.
    def solve(inputs: list[Array], rows: list[Array | None]) -> list[Array]:
        pairs = zip(inputs, rows, strict=True)
        return routine.run([a if row is None else a[row] for a, row in pairs], should_stop)

    tables = _tables(grid)
    kinds = [
        reshaped(kind, (*([rows] if rows else []), *kind.shape))
        for kind, rows in zip(routine.start.in_avals, tables, strict=True)
    ]
    picks = [rows and jax.ShapeDtypeStruct((), jnp.int32) for rows in tables]
    batched = [all(varies) and any(varies) for varies in grid.axes]
    batched += [True for rows in tables if rows]
    side_by_side = grid.total >= FEWEST_SIDE_BY_SIDE and entries <= MOST_ENTRIES
    return jax.make_jaxpr(solve)(kinds, picks), batched, side_by_side


def run(code: Any, grid: Grid, inputs: Sequence[Array], extras: Extras) -> list[Array]:
    """The routine's outputs for every instance, with the grid's axes first.

    `code` is an `Executable`, or a CUDA kernel.
    """

    def rows(array: Array, varies: tuple[bool, ...]) -> Array:
        place = grid.place(jnp.arange(grid.total, dtype=jnp.int32), varies)
        return jnp.ravel_multi_index(place, array.shape[: sum(varies)], "clip").astype(jnp.int32)

    pairs = zip(inputs, grid.axes, strict=True)
    return code(
        [*inputs, *(rows(*pair) for pair in pairs if _is_partial(pair[1]))], grid.sizes, extras
    )


def _tables(grid: Grid) -> tuple[int | None, ...]:
    return tuple(_rows(grid, varies) if _is_partial(varies) else None for varies in grid.axes)


def _is_partial(varies: tuple[bool, ...]) -> bool:
    return any(varies) and not all(varies)


def _rows(grid: Grid, varies: tuple[bool, ...]) -> int:
    return Grid(tuple(n for n, v in zip(grid.sizes, varies, strict=True) if v), ()).total
