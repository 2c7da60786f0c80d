"""Solve an eager batch in chunks of one capacity, so that other sizes compile nothing."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.jaxutil.arrays import PyTree
from jaxip.model import inputs
from jaxip.model.inputs import Stack, is_array, is_stack
from jaxip.solution import Solution

# For batches up to each size, the least capacity. It is that of the first batch, if that is more:
# most programs keep to one size, which then needs no copies.
LEAST_CAPACITIES = {2**2: 2**2, 2**9: 2**7, 2**14: 2**10, math.inf: 2**14}
# A call pays for all of its capacity, in fresh memory.
MOST_NUMBERS = 2**19  # In the arguments and the results of one chunk,
LEAST_CUT = 32  # unless it would then hold fewer instances than this.
RESULTS_PER_VARIABLE = 8
ALIGNMENT = 64  # Bytes.

_capacities: dict[tuple[int, float], int] = {}  # By the numbers of an instance, and range of sizes.


def solve(solve_first: Callable[[PyTree, Any], Solution], operands: PyTree, total: int) -> Solution:
    """`solve_first(operands, count)` solves the first `count` instances of the `Stack`s.

    The copying is left to NumPy, since JAX would compile it for each size.
    """

    def on_host(leaf: Any) -> Any:
        return (
            Stack(np.moveaxis(np.asarray(leaf.array), leaf.axis, 0), 0) if is_stack(leaf) else leaf
        )

    operands = jax.tree.map(on_host, operands, is_leaf=is_stack)
    capacity = _capacity(operands, total)

    def chunk(first: int) -> Solution:
        count = min(capacity, total - first)

        def cut(leaf: Any) -> Any:
            if not is_stack(leaf):
                return leaf
            rows = _room(capacity, leaf.array)
            rows[:count], rows[count:] = leaf.array[first : first + count], leaf.array[first]
            return Stack(rows, 0)

        return solve_first(jax.tree.map(cut, operands, is_leaf=is_stack), np.int32(count))

    solved = chunk(0)
    if total == capacity:
        return solved
    arrays, skeleton = inputs.split(solved, is_array)
    wholes = [_room(total, array) for array in arrays]
    for first in range(0, total, capacity):
        solved, end = chunk(first) if first else solved, min(first + capacity, total)
        solved.status.block_until_ready()  # Unlike a conversion to NumPy, this can be interrupted.
        for whole, part in zip(wholes, inputs.split(solved, is_array)[0], strict=True):
            whole[first:end] = np.asarray(part)[: end - first]
    return skeleton.fill(jax.device_put(wholes))


def _room(rows: int, like: Any) -> np.ndarray:
    """For so many rows of `like`. JAX takes aligned memory over without a copy."""
    shape = rows, *like.shape[1:]
    size = math.prod(shape) * like.dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(shape)


def _capacity(operands: PyTree, total: int) -> int:
    def size(leaf: Any) -> int:
        return leaf.array[0].size if is_stack(leaf) else np.size(leaf)

    x = operands[0].x if isinstance(operands[0], Solution) else operands[0]
    start, arguments = (jax.tree.leaves(part, is_stack) for part in (x, operands[1:]))
    numbers = sum(map(size, filter(is_stack, arguments)))
    numbers += RESULTS_PER_VARIABLE * sum(map(size, start))
    fitting = max(LEAST_CUT, MOST_NUMBERS // max(1, numbers) // LEAST_CUT * LEAST_CUT)
    limit = next(size for size in LEAST_CAPACITIES if total <= size)
    fresh = min(fitting, max(total, LEAST_CAPACITIES[limit]))
    return _capacities.setdefault((numbers, limit), fresh)
