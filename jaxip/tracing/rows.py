"""`array.at[indices].add(rows)` and `.max`, which XLA on a CPU runs as several kernels per row."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.tracing import kernels
from jaxip.tracing.loops import varying
from jaxip.tracing.moves import positions
from jaxip.tracing.primitives import Equation
from jaxip.tracing.shortcuts import with_shortcut
from jaxip.tracing.tape.rules import MONOIDS

COMBINE = {"scatter-add": ("sum", jnp.add), "scatter-max": ("max", jnp.maximum)}


def can_scatter(equation: Equation) -> bool:
    """Whether `scatter` can stand in for this equation, and should."""
    if equation.primitive.name not in COMBINE or not kernels.hinting():
        return False
    numbers, (array, indices, rows) = equation.params["dimension_numbers"], equation.invars
    by_rows = lax.ScatterDimensionNumbers(tuple(range(1, array.aval.ndim)), (0,), (0,))
    shapes = rows.aval.shape[1:] == array.aval.shape[1:] and array.aval.size > 0
    return numbers == by_rows and indices.aval.ndim == 2 and shapes


def scatter(name: str, array: Array, indices: Array, rows: Array, clip: bool) -> Array:
    """An index out of range is clipped, or else its row is dropped."""
    forms = (functools.partial(form, name, clip) for form in (_in_one_kernel, _unrolled))
    return with_shortcut(next(forms), next(forms), [array.shape], array, indices, rows)[0]


def _in_one_kernel(name: str, clip: bool, array: Array, indices: Array, rows: Array) -> list[Array]:
    def step(array: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
        (index,), row = update
        inside = clip | ((index >= 0) & (index < len(array)))
        old = lax.dynamic_index_in_dim(array, index, allow_negative_indices=False)
        new = jnp.where(inside, COMBINE[name][1](old, row[None]), old)
        return lax.dynamic_update_slice_in_dim(
            array, new, index, 0, allow_negative_indices=False
        ), None

    return [kernels.as_one(lambda: lax.scan(step, varying(array), (indices, rows))[0])]


def _unrolled(
    name: str, clip: bool, algebra: Any, array: Any, indices: Any, rows: Any
) -> list[np.ndarray]:
    wanted, places = algebra.values(indices[:, 0]).astype(int), positions(array.shape)
    targets = np.clip(wanted, 0, len(array) - 1)
    kept = clip | (targets == wanted)
    terms, groups = np.append(array, rows[kept]), np.append(places, places[targets[kept]])
    combine, empty = MONOIDS[COMBINE[name][0]]
    combined = algebra.reduce(functools.partial(combine, algebra), empty, terms, groups, array.size)
    return [combined.reshape(array.shape)]
