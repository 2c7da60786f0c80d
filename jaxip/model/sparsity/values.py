"""What the sparsity analysis knows about each array of a traced function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxip.jaxutil.moves import positions

MOST_DEPENDENCIES = 30_000_000  # In one array. Beyond this the answer is simply "dense".


class TooDense(Exception):
    """The analysis would need too much memory."""


class Constant:
    """A value that is the same for every point and argument. It is computed only if asked for."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute = compute

    @functools.cached_property
    def value(self) -> np.ndarray:
        return np.asarray(self._compute())

    @property
    def support(self) -> np.ndarray:
        return self.value != 0


class Rounded:
    """A constant that compiled code may round otherwise. Only where it must be zero is known."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute = compute

    @functools.cached_property
    def support(self) -> np.ndarray:
        """The entries that can be nonzero."""
        return np.asarray(self._compute())


class Dependent(NamedTuple):
    """Row k of `on` marks the entries of the input on which the array's k-th entry depends."""

    on: sparse.csr_array


# `None` stands for a value that is unknown but does not depend on the input.
Value = Constant | Rounded | Dependent | None


def route(source: Dependent, origins: np.ndarray, targets: np.ndarray, size: int) -> Dependent:
    """An array of `size` entries, of which each target depends on what its origin does.

    A negative origin or target is skipped.
    """
    origins, targets = (index.ravel() for index in np.broadcast_arrays(origins, targets))
    used = (origins >= 0) & (targets >= 0)
    origins, targets = origins[used], targets[used]
    if np.diff(source.on.indptr)[origins].sum() > MOST_DEPENDENCIES:
        raise TooDense
    marks = np.ones(len(origins), bool), (targets, origins)
    return Dependent(sparse.csr_array(marks, shape=(size, source.on.shape[0])) @ source.on)


def take(source: Dependent, origins: np.ndarray) -> Dependent:
    """An array shaped like `origins`, whose entries come from those positions."""
    return route(source, origins, positions(origins.shape), origins.size)


def union(values: list[Value]) -> Value:
    parts = [value.on for value in values if isinstance(value, Dependent)]
    return Dependent(sum(parts[1:], parts[0])) if parts else None


def everything(inputs: list[Value], shape: tuple[int, ...]) -> Value:
    """An array whose every entry depends on all that `inputs` do."""
    merged = union(
        [
            route(value, positions(value.on.shape[:1]), np.zeros((), int), 1)
            for value in inputs
            if isinstance(value, Dependent)
        ]
    )
    return take(merged, np.zeros(shape, int)) if isinstance(merged, Dependent) else None
