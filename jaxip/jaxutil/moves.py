"""Operations that only move entries, in NumPy. Run eagerly in JAX, each would be compiled."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxip.jaxutil.primitives import MOVES, Equation, bind

NOWHERE = -1
Params = dict[str, Any]
# What indexing does to its indices.
ON_INDICES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "convert_element_type": np.asarray,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
}


def positions(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def move(equation: Equation, arrays: Sequence[np.ndarray], fill: Any) -> list[np.ndarray]:
    """The results of one of `primitives.MOVES`. A gather out of bounds gives `fill`."""
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    if name == "gather":
        places = gathered(arrays[0].shape, arrays[1], params, params["slice_sizes"])
        return [np.append(arrays[0], np.asarray(fill, arrays[0].dtype))[places]]
    if name == "split":
        return np.split(arrays[0], np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(arrays[0], params["axis"], 0)]
    return [np.asarray(_SINGLE[name](params, shape, *arrays))]


def compute(equation: Equation, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of any operation on constants, from NumPy if it only moves them or indices."""
    name, result = equation.primitive.name, equation.outvars[0].aval
    if name == "pvary":  # It cannot run outside its `shard_map`.
        return list(arrays)
    if name in MOVES and MOVES[name] is None:
        return move(equation, arrays, None)
    if name in ON_INDICES and all(array.dtype.kind in "bi" for array in arrays):
        return [np.broadcast_to(ON_INDICES[name](*arrays), result.shape).astype(result.dtype)]
    if name in ("argmax", "argmin") and arrays[0].dtype.kind in "bi":
        return [np.asarray(getattr(np, name)(arrays[0], *equation.params["axes"]), result.dtype)]
    with jax.core.eval_context():
        return list(map(np.asarray, bind(equation, arrays)))


def scattered(equation: Equation, indices: np.ndarray) -> np.ndarray:
    """For each update of a scatter, the position that it goes to, or `NOWHERE`."""
    numbers, shape = equation.params["dimension_numbers"], equation.invars[0].aval.shape
    # The matching gather reads each place that the scatter writes.
    matching = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    clip = equation.params["mode"] == lax.GatherScatterMode.CLIP
    mode = lax.GatherScatterMode.CLIP if clip else lax.GatherScatterMode.FILL_OR_DROP
    return gathered(shape, indices, {"dimension_numbers": matching, "mode": mode}, window(equation))


def window(scatter: Equation) -> list[int]:
    """The shape of the block that each index of a scatter updates."""
    numbers, rank = scatter.params["dimension_numbers"], scatter.invars[0].aval.ndim
    lengths = iter(scatter.invars[2].aval.shape[axis] for axis in numbers.update_window_dims)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    return [1 if axis in dropped else next(lengths) for axis in range(rank)]


def factor_positions(equation: Equation, side: int) -> np.ndarray:
    """The positions in one factor of a `dot_general`, with the axes: shared, own, summed."""
    summed, shared = (axes[side] for axes in equation.params["dimension_numbers"])
    places = positions(equation.invars[side].aval.shape)
    groups = shared, [axis for axis in range(places.ndim) if axis not in (*summed, *shared)], summed
    sizes = [math.prod(places.shape[axis] for axis in group) for group in groups]
    return places.transpose([axis for group in groups for axis in group]).reshape(sizes)


def gathered(
    shape: Sequence[int], indices: np.ndarray, params: Params, sizes: Sequence[int]
) -> np.ndarray:
    """For each entry of a gather, the position that it comes from, or `NOWHERE`."""
    numbers, batch = params["dimension_numbers"], indices.shape[:-1]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corners, outside = np.zeros(batch, np.int64), np.zeros(batch, bool)
    for number, axis in enumerate(numbers.start_index_map):
        wanted = indices[..., number].astype(np.int64)
        start = np.clip(wanted, 0, shape[axis] - sizes[axis])
        corners, outside = corners + start * strides[axis], outside | (start != wanted)
    counters = np.indices(batch, sparse=True)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, along in pairs:
        corners = corners + counters[along] * strides[axis]

    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    places = np.asarray(corners)
    for axis in (axis for axis in range(len(shape)) if axis not in dropped):
        places, outside = (
            places[..., None] + np.arange(sizes[axis]) * strides[axis],
            outside[..., None],
        )
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        places = np.where(outside, NOWHERE, places)
    return np.moveaxis(places, range(len(batch), places.ndim), numbers.offset_dims)


def _broadcast(params: Params, shape: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    return np.broadcast_to(array.reshape([lengths.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(params: Params, shape: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(shape)


def _slice(params: Params, _: Any, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: Params, shape: tuple[int, ...], array: np.ndarray, fill: np.ndarray) -> np.ndarray:
    padded, sources, targets = np.full(shape, fill, array.dtype), [], []
    for (low, _, gap), old, new in zip(params["padding_config"], array.shape, shape, strict=True):
        # Negative padding cuts entries off.
        first = max(0, -(low // (gap + 1)))
        count = max(0, min(old, -((low - new) // (gap + 1))) - first)
        start = low + first * (gap + 1)
        sources.append(slice(first, first + count))
        targets.append(slice(start, start + count * (gap + 1), gap + 1))
    padded[tuple(targets)] = array[tuple(sources)]
    return padded


def _window(whole: Sequence[int], part: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    corner = [min(max(int(s), 0), n - k) for s, n, k in zip(starts, whole, part, strict=True)]
    return tuple(slice(start, start + k) for start, k in zip(corner, part, strict=True))


def _update(_: Params, shape: Any, array: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    updated = array.copy()
    updated[_window(shape, part.shape, starts)] = part
    return updated


_SINGLE: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, _, *parts: np.concatenate(parts, params["dimension"]),
    "dynamic_slice": lambda _, shape, array, *starts: array[_window(array.shape, shape, starts)],
    "dynamic_update_slice": _update,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda params, _, array: np.flip(array, params["dimensions"]),
    "slice": _slice,
    "squeeze": lambda _, shape, array: array.reshape(shape),
    "stack": lambda params, _, *parts: np.stack(parts, params["axis"]),
    "tile": lambda params, _, array: np.tile(array, params["reps"]),
    "transpose": lambda params, _, array: array.transpose(params["permutation"]),
}


def in_cumulative_order(equation: Equation, array: np.ndarray) -> np.ndarray:
    """A view of `array` whose first axis runs as a cumulative operation does."""
    lines = np.moveaxis(array, equation.params["axis"], 0)
    return lines[::-1] if equation.params["reverse"] else lines
