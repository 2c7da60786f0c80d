"""Gathers and scatters. An index that only the data decides is clamped or dropped, as JAX does."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxip.compiler import reductions
from jaxip.compiler.arrays import Arrays, Value
from jaxip.compiler.graph import Node, Piece
from jaxip.compiler.ir import INDEX
from jaxip.jaxutil import moves
from jaxip.jaxutil.primitives import Equation

COMBINE = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "max", "min", "mul")}


def applies_function(equation: Equation) -> bool:
    """Whether it is `x.at[i].apply(f)`, which is a scatter by name."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def move(arrays: Arrays, equation: Equation, *values: Value) -> list[Value]:
    """An operation that moves entries to places that are known."""
    name, params = equation.primitive.name, equation.params
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [values[0].reshape(equation.outvars[0].aval.shape)]
    key = name, *(tuple(each) if type(each) is list else each for each in params.values())
    return arrays.move(lambda *a: moves.move(equation, a, None), key, *values)


def gather(arrays: Arrays, equation: Equation, operand: Value, indices: Value) -> Value:
    params, shape = equation.params, operand.shape
    sizes, numbers = params["slice_sizes"], params["dimension_numbers"]
    fill = 0 if params["fill_value"] is None else params["fill_value"]
    if isinstance(indices, np.ndarray):
        return arrays.take(operand, moves.gathered(shape, indices, params, sizes), fill)
    places = moves.gathered(shape, np.zeros(indices.shape, int), params, sizes)
    starts = _components(arrays, indices, places.shape, numbers.offset_dims)
    offset, inside = _corner(arrays, starts, numbers.start_index_map, shape, sizes)
    found = fetch(arrays, arrays.contiguous(operand), offset, places)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    return arrays.compute("select", inside, found, np.asarray(fill, operand.dtype))


def dynamic_slice(arrays: Arrays, equation: Equation, operand: Value, *starts: Value) -> Value:
    sizes = equation.params["slice_sizes"]
    offset, _ = _corner(arrays, starts, range(len(sizes)), operand.shape, sizes)
    places = _window(operand.shape, sizes)
    if isinstance(offset, np.ndarray):
        return arrays.take(operand, places + offset)
    return fetch(arrays, arrays.contiguous(operand), offset, places)


def fetch(arrays: Arrays, source: Node, offset: Value, places: np.ndarray) -> Value:
    """`source[offset + places]`."""
    partition, readings, shape = arrays.classes([offset, arrays.at(places)])
    found = [arrays.fetch(source, arrays.read(*first), index) for first, (_, index) in readings]
    return arrays.collect(partition.layout, found, shape)


def dynamic_update_slice(
    arrays: Arrays, _: Equation, operand: Value, part: Value, *starts: Value
) -> Value:
    if not part.size:
        return operand
    offset, _ = _corner(arrays, starts, range(len(starts)), operand.shape, part.shape)
    places = _window(operand.shape, part.shape)
    if isinstance(offset, np.ndarray):
        return _replaced(arrays, operand, part, places + offset)
    return _updated(arrays, operand, arrays.scattered(part, places, offset), None)


def scatter(
    arrays: Arrays, equation: Equation, operand: Value, indices: Value, updates: Value
) -> Value:
    name, numbers = equation.primitive.name, equation.params["dimension_numbers"]
    if not updates.size:
        return operand
    if name == "scatter-sub":
        name, updates = "scatter-add", arrays.compute("neg", updates)
    combine = COMBINE[name]
    if isinstance(indices, np.ndarray):
        places = moves.scattered(equation, indices)
        if combine is None:
            return _replaced(arrays, operand, updates, places)
        totals = reductions.by_groups(arrays, combine, updates, places.ravel(), operand.size)
        totals = totals.reshape(operand.shape)
        touched = np.isin(np.arange(operand.size), places).reshape(operand.shape)
        combined = arrays.compute(combine, operand, totals)
        return combined if arrays.sparse else arrays.compute("select", touched, combined, operand)
    places, sizes = moves.scattered(equation, np.zeros(indices.shape, int)), moves.window(equation)
    starts = _components(arrays, indices, places.shape, numbers.update_window_dims)
    axes = numbers.scatter_dims_to_operand_dims
    offset, inside = _corner(arrays, starts, axes, operand.shape, sizes)
    guard = () if equation.params["mode"] == lax.GatherScatterMode.CLIP else (inside,)
    return _updated(arrays, operand, arrays.scattered(updates, places, offset, *guard), combine)


def _replaced(arrays: Arrays, operand: Value, updates: Value, places: np.ndarray) -> Value:
    origins, (kept,) = np.arange(operand.size), np.nonzero(places.ravel() >= 0)
    origins[places.ravel()[kept]] = operand.size + kept
    (result,) = arrays.move(lambda *a: [np.append(*a)[origins]], None, operand, updates)
    return result.reshape(operand.shape)


def _updated(arrays: Arrays, operand: Value, pieces: list[Piece], combine: str | None) -> Value:
    base = arrays.contiguous(operand)

    def apart(node: Any) -> Any:
        """The buffer may change in place, so what is read from it must be read first."""
        within = node is not None and (node is base or (node.op == "read" and base in node.args))
        return arrays.node("copy", node.dtype, node.size, (node,)) if within else node

    pieces = [Piece(apart(p.value), p.index, apart(p.offset), apart(p.guard)) for p in pieces]
    args = base, *(node for piece in pieces for node in piece.nodes)
    node = arrays.node("update", base.dtype, base.size, args, (tuple(pieces), combine))
    return arrays.of_node(node, operand.shape)


def _components(
    arrays: Arrays, indices: Value, shape: tuple[int, ...], window_axes: Sequence[int]
) -> list[Value]:
    """Each component of the `indices`, shaped to broadcast against a result of this `shape`."""
    lengths = [1 if axis in window_axes else length for axis, length in enumerate(shape)]
    parts = arrays.move(lambda a: np.moveaxis(a, -1, 0), "components", indices)
    return [part.reshape(lengths) for part in parts]


def _corner(
    arrays: Arrays,
    starts: Sequence[Value],
    axes: Sequence[int],
    shape: Sequence[int],
    sizes: Sequence[int],
) -> tuple[Value, Value]:
    """The flat offset of the clamped window, and whether it needed no clamping."""
    compute = arrays.compute
    offset: Value = np.zeros((), INDEX)
    inside: Value = np.ones((), bool)
    for start, axis in zip(starts, axes, strict=True):
        last = min(shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        clamped = compute("min", compute("max", start, 0), last)
        inside = compute("and", inside, compute("eq", clamped, start))
        steps = compute("convert", clamped, dtype=INDEX) if last else np.zeros((), INDEX)
        offset = compute("add", offset, compute("mul", steps, math.prod(shape[axis + 1 :])))
    return offset, inside


def _window(shape: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    steps = [np.arange(n) * math.prod(shape[axis + 1 :]) for axis, n in enumerate(sizes)]
    return functools.reduce(np.add.outer, steps, np.zeros((), int))
