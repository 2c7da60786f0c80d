"""Sums and their like. Short ones are spelled out, and long ones accumulate in a loop."""

import collections
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxip.compiler import operations
from jaxip.compiler.arrays import MOST_CLASSES, MOST_SPLINTERS, Array, Arrays, Value
from jaxip.compiler.graph import Node
from jaxip.compiler.layouts import SHORTEST_LOOP

SHORT = 8  # Terms. So many are added one array at a time, which fuses with what comes next.
SHORT_IF_APART = 64  # The same, where the terms come from different nodes anyway.
CHAIN = 4  # Scalars are combined in runs of this length, so that they need not wait in one line.
FOLDS = {"add": "add", "and": "bitwise_and", "max": "maximum", "min": "minimum"} | {
    "mul": "multiply",
    "or": "bitwise_or",
    "xor": "bitwise_xor",
}


def along(arrays: Arrays, op: str, value: Value, axes: Sequence[int]) -> Value:
    """Reduce these `axes`."""
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    shape = tuple(value.shape[axis] for axis in kept)
    count, start = math.prod(shape), operations.neutral(op, value.dtype)
    if not value.size:
        return np.broadcast_to(start, shape)
    if isinstance(value, np.ndarray):
        with np.errstate(all="ignore"):
            return np.asarray(getattr(np, FOLDS[op]).reduce(value, tuple(axes), value.dtype))
    length = value.size // count
    apart = length <= SHORT_IF_APART and 2 * len(value.nodes) >= length
    terms: list[Value] = []
    if count > 1 and (length <= SHORT or apart):
        key = "terms", tuple(axes)
        terms = arrays.move(lambda a: a.transpose(*axes, *kept).reshape(length, *shape), key, value)
    if terms and (length <= SHORT or not _are_splinters(arrays, terms)):
        total = functools.reduce(functools.partial(arrays.compute, op), terms)
    else:
        numbers = np.expand_dims(np.arange(count).reshape(shape), tuple(axes))
        groups = np.broadcast_to(numbers, value.shape).ravel()
        total = by_groups(arrays, op, value, groups, count).reshape(shape)
    return arrays.compute(op, total, start) if op == "add" else total


def _are_splinters(arrays: Arrays, terms: Sequence[Value]) -> bool:
    """Whether adding them one by one would take many scalars."""
    parts = len(terms) * len(arrays.classes(terms)[1])
    return parts > max(MOST_SPLINTERS, len(terms) * terms[0].size / SHORTEST_LOOP)


def by_groups(arrays: Arrays, op: str, terms: Value, groups: np.ndarray, count: int) -> Value:
    """Combine the flat `terms` of each of `count` groups. Those of group −1 are dropped."""
    start, array = operations.neutral(op, terms.dtype), arrays.lift(terms)
    neutral = np.array([node.op == "literal" and node.attr == start for node in array.nodes])
    (places,) = np.nonzero((groups >= 0) & ~neutral[array.layout.slots])
    if not len(places):
        return np.broadcast_to(start, (count,))
    if len(places) < len(groups):
        array, groups = arrays.lift(arrays.take(array, places)), groups[places]
    filled = np.bincount(groups, minlength=count) > 0
    ranks, array = np.where(filled, np.cumsum(filled) - 1, -1), array.reshape(groups.shape)
    groups, size = ranks[groups], int(filled.sum())
    if size == len(groups):
        totals = arrays.take(array, np.argsort(groups))
    elif _is_scalars(array):
        totals = _of_scalars(arrays, op, array, groups)
    else:
        pieces = arrays.scattered(array, groups)
        fill = arrays.constant(start)
        if op == "max" and all(piece.value.unsigned for piece in pieces):
            op, fill = "max_unsigned", arrays.constant(0, start.dtype)
        totals = arrays.of_node(arrays.assemble(size, pieces, op, fill), (size,))
    return totals if size == count else arrays.take(totals, ranks, start)


def _is_scalars(array: Array) -> bool:
    """Whether few enough of its entries share a node that no loop would pay."""
    return array.size <= MOST_CLASSES and (
        all(node.size == 1 for node in array.nodes)
        or np.bincount(array.layout.slots).max() < SHORTEST_LOOP
    )


def _of_scalars(arrays: Arrays, op: str, array: Array, groups: np.ndarray) -> Value:
    members = collections.defaultdict(list)
    for group, node in zip(groups.tolist(), arrays.scalars(array), strict=True):
        members[group].append(node)
    totals = [_total(arrays, op, members[n]) for n in range(len(members))]
    return arrays.of_scalars(totals, (len(members),))


def _total(arrays: Arrays, op: str, nodes: list[Node]) -> Node:
    runs = [nodes[first : first + CHAIN] for first in range(0, len(nodes), CHAIN)]
    sums = [functools.reduce(functools.partial(arrays.apply, op), run) for run in runs]
    return sums[0] if len(sums) == 1 else _total(arrays, op, sums)
