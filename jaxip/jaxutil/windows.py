"""Convolutions and pooling, as gathers at known places. Each takes its primitive's parameters."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.primitives import opened

Lengths = Sequence[int]


def _places(
    shape: Lengths,
    window_dimensions: Lengths,
    window_strides: Lengths,
    padding: Sequence[tuple[int, int]],
    base_dilation: Lengths | None = None,
    window_dilation: Lengths | None = None,
    **_: Any,
) -> np.ndarray:
    """Each window's flat positions, along a last axis. That of padding is one past the end."""
    rank = len(shape)
    places, inside = np.zeros((1,) * 2 * rank, np.int32), np.ones((), bool)
    for axis, (length, (low, high)) in enumerate(zip(shape, padding, strict=True)):
        gap, step = (each[axis] if each else 1 for each in (base_dilation, window_dilation))
        offsets = step * np.arange(window_dimensions[axis])
        last = max(0, gap * (length - 1) + 1) + high - offsets[-1]
        entry, between = np.divmod(
            np.arange(-low, last, window_strides[axis])[:, None] + offsets, gap
        )
        others = [each for each in range(2 * rank) if each not in (axis, rank + axis)]
        inside = inside & np.expand_dims((between == 0) & (entry >= 0) & (entry < length), others)
        places = places * length + np.expand_dims(entry, others).astype(np.int32)
    places = np.where(inside, places, math.prod(shape))
    return places.reshape(*places.shape[:rank], math.prod(window_dimensions))


def _patches(array: Array, fill: Any, places: np.ndarray) -> Array:
    return jnp.append(array, jnp.asarray(fill, array.dtype))[places]


def _extreme(dtype: np.dtype, greatest: bool) -> Any:
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.inf if greatest else -np.inf
    if dtype.kind == "b":
        return greatest
    return np.iinfo(dtype).max if greatest else np.iinfo(dtype).min


def _pooled(reduce: Callable[..., Array], fill: Callable[[np.dtype], Any]) -> Callable[..., Array]:
    def rule(array: Array, **window: Any) -> Array:
        patches = _patches(array, fill(array.dtype), _places(array.shape, **window))
        return reduce(patches, (array.ndim,))

    return rule


def _reduce_window(*operands: Array, jaxpr: Any, consts: Any, **window: Any) -> list[Array]:
    arrays, starts = list(operands[: len(operands) // 2]), list(operands[len(operands) // 2 :])
    places = _places(arrays[0].shape, **window)
    patches = [_patches(*pair, places) for pair in zip(arrays, starts, strict=True)]
    combine = functools.partial(jax.core.eval_jaxpr, opened(jaxpr)[0], consts)
    return lax.reduce(patches, starts, lambda a, b: combine(*a, *b), (places.ndim - 1,))


def _winners(array: Array, select_prim: Any, **window: Any) -> tuple[np.ndarray, Array]:
    """The windows, and in each a flag on its first extreme entry."""
    places, greatest = _places(array.shape, **window), select_prim.name == "ge"
    patches = _patches(array, _extreme(array.dtype, not greatest), places)
    best = (jnp.argmax if greatest else jnp.argmin)(patches, -1, keepdims=True)
    return places, best == np.arange(places.shape[-1])


def _select_and_gather_add(tangents: Array, array: Array, **window: Any) -> Array:
    places, chosen = _winners(array, **window)
    return jnp.where(chosen, _patches(tangents, 0, places), 0).sum(-1)


def _select_and_scatter_add(source: Array, array: Array, **window: Any) -> Array:
    places, chosen = _winners(array, **window)
    sums = jnp.zeros(array.size + 1, source.dtype).at[places]
    return sums.add(jnp.where(chosen, source[..., None], 0))[:-1].reshape(array.shape)


def _convolve(signal: Array, kernel: Array, dimension_numbers: Any, **params: Any) -> Array:
    of_signal, of_kernel, of_result = dimension_numbers
    signal, kernel = signal.transpose(of_signal), kernel.transpose(of_kernel)
    (batch, _, *lengths), (outputs, inputs, *taps) = signal.shape, kernel.shape
    window = (params[key] for key in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    places = _places(lengths, taps, *window)
    by_batch, groups = params["batch_group_count"], params["feature_group_count"]
    lines = signal.reshape(by_batch, batch // by_batch, groups, inputs, math.prod(lengths))
    patches = jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(0, 1)])[..., places]
    kernel = kernel.reshape(
        by_batch, groups, outputs // by_batch // groups, inputs, math.prod(taps)
    )
    dtype = params["preferred_element_type"] or signal.dtype
    result = jnp.einsum("abgi...t,agoit->bago...", patches, kernel, preferred_element_type=dtype)
    result = result.reshape(batch // by_batch, outputs, *places.shape[:-1])
    return result.transpose(np.argsort(of_result))


RULES: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": _convolve,
    "reduce_window": _reduce_window,
    "reduce_window_max": _pooled(lax.reduce_max, functools.partial(_extreme, greatest=False)),
    "reduce_window_min": _pooled(lax.reduce_min, functools.partial(_extreme, greatest=True)),
    "reduce_window_sum": _pooled(lax.reduce_sum, lambda _: 0),
    "select_and_gather_add": _select_and_gather_add,
    "select_and_scatter_add": _select_and_scatter_add,
}
