"""Let the host mend a few of a task's results, in a program that otherwise never calls it."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxip.jaxutil.host import spare_device
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import Grid
from jaxip.jaxutil.shards import outside_of_meshes


class Review(Protocol):
    """Inputs and outputs are the flat lists of a routine, with the axes of a grid."""

    def adjusted(self, inputs: Sequence[Any], xp: Any) -> Sequence[Any]:
        """The inputs of a run that is to be reviewed."""

    def is_due(self, inputs: Sequence[Any], outputs: Sequence[Any], xp: Any) -> Any:
        """For each instance, whether the host should see it."""

    def mended(self, inputs: list[Any], batched: list[bool], outputs: list[Any]) -> list[Any]:
        """New outputs. All are NumPy's, and they and the `batched` inputs lead with one axis."""


def on_host(review: Review, grid: Grid, inputs: Sequence[Any], outputs: list[np.ndarray]) -> None:
    """Mend `outputs` in place."""
    due = np.atleast_1d(review.is_due(inputs, outputs, np))
    if not due.any():
        return
    places, tables = np.nonzero(due), [a if grid.sizes else a[None] for a in outputs]

    def picked(array: Any, varies: tuple[bool, ...]) -> Any:
        own = tuple(place for place, v in zip(places, varies, strict=False) if v)
        return np.asarray(array)[own] if own else array

    given, batched = list(map(picked, inputs, grid.axes)), list(map(any, grid.axes))
    mended = review.mended(given, batched, [table[places] for table in tables])
    for table, rows in zip(tables, mended, strict=True):
        table[places] = rows


def in_program(
    review: Review, run: Callable[..., Sequence[Array]], grid: Grid, inputs: Sequence[Array]
) -> Sequence[Array]:
    """`run(inputs)`, reviewed. Unlike JAX's other callbacks, this one rounds no float64."""
    outputs, x64 = list(run(review.adjusted(inputs, jax.numpy))), jax.enable_x64.value
    lock = threading.RLock()  # Several devices may run the program, and one compilation will do.

    def call(_: Any, mended: list[Any], given: list[Any], found: list[Any]) -> None:
        given, arrays = ([np.asarray(each).copy() for each in part] for part in (given, found))
        # This may be a thread with other settings, or one that is in the midst of a `grad`.
        with lock, jax.enable_x64(x64), outside_of_meshes(), jax.default_device(spare_device()):
            on_host(review, grid, given, arrays)
        for buffer, array in zip(mended, arrays, strict=True):
            np.asarray(buffer)[...] = array

    def ask(outputs: list[Array]) -> list[Array]:
        return varying(buffer_callback(call, outputs)(list(inputs), outputs))

    return lax.cond(review.is_due(inputs, outputs, jax.numpy).any(), ask, varying, outputs)
