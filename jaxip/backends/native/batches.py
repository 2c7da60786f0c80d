"""Run a routine's instances as machine code."""

import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.backends.native import executable
from jaxip.backends.native.executable import Executable
from jaxip.jaxutil.routine import Extras, Grid, Routine

FEWEST_SIDE_BY_SIDE = 2
MOST_ENTRIES = 2**19  # Of an instance. Several larger ones side by side would leave the cache.

_built: weakref.WeakKeyDictionary[Routine, dict[Any, Executable]] = weakref.WeakKeyDictionary()


def build(routine: Routine, grid: Grid, entries: int) -> Executable:
    """The code for one pattern of shared inputs. It serves any number of instances."""
    side_by_side = grid.total >= FEWEST_SIDE_BY_SIDE and entries <= MOST_ENTRIES
    tables = [_rows(grid, varies) if _is_partial(varies) else None for varies in grid.axes]
    key, known = (
        (tuple(zip(map(any, grid.axes), tables, strict=True)), side_by_side),
        _built.setdefault(routine, {}),
    )
    if key in known:
        return known[key]

    # An input that only some axes of the batch vary is shared, and each instance picks its row.
    def solve(inputs: list[Array], rows: list[Array | None]) -> list[Array]:
        pairs = zip(inputs, rows, strict=True)
        return routine.run([array if row is None else array[row] for array, row in pairs])

    kinds = [
        jax.ShapeDtypeStruct((*([rows] if rows else []), *kind.shape), kind.dtype)
        for kind, rows in zip(routine.start.in_avals, tables, strict=True)
    ]
    picks = [rows and jax.ShapeDtypeStruct((), jnp.int32) for rows in tables]
    batched = [all(varies) and any(varies) for varies in grid.axes] + [
        True for rows in tables if rows
    ]
    closed = jax.make_jaxpr(solve)(kinds, picks)
    known[key] = executable.build(closed, batched, side_by_side, sparse=True)
    return known[key]


def run(code: Executable, grid: Grid, inputs: Sequence[Array], extras: Extras) -> list[Array]:
    """The routine's outputs for every instance, with the grid's axes first."""
    instances = jnp.arange(grid.total, dtype=jnp.int32)
    rows = [
        jnp.ravel_multi_index(grid.place(instances, varies), array.shape[: sum(varies)], "clip")
        for array, varies in zip(inputs, grid.axes, strict=True)
        if _is_partial(varies)
    ]
    results = code([*inputs, *(row.astype(jnp.int32) for row in rows)], grid.total, extras.wanted)
    return [leaf.reshape(*grid.sizes, *leaf.shape[1:]) for leaf in results]


def _is_partial(varies: tuple[bool, ...]) -> bool:
    return any(varies) and not all(varies)


def _rows(grid: Grid, varies: tuple[bool, ...]) -> int:
    return Grid(tuple(n for n, v in zip(grid.sizes, varies, strict=True) if v), ()).total
