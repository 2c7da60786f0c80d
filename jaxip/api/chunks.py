"""Solve an eager batch in chunks of one capacity, so that other sizes compile nothing."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.jaxutil.arrays import PyTree
from jaxip.model import inputs
from jaxip.model.inputs import Stack, is_array, is_stack
from jaxip.solution import Solution

CAPACITIES = (2**2, 2**9, 2**13)
# A call pays for all of its capacity, in fresh memory.
MOST_NUMBERS = 2**19  # In the arguments and the results of one chunk,
LEAST_CUT = 32  # unless it would then hold fewer instances than this.
RESULTS_PER_VARIABLE = 8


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
        def cut(leaf: Any) -> Any:
            places = np.arange(first, first + capacity)
            return Stack(np.take(leaf.array, places, 0, mode="clip"), 0) if is_stack(leaf) else leaf

        count = np.int32(min(capacity, total - first))
        return solve_first(jax.tree.map(cut, operands, is_leaf=is_stack), count)

    def joined(*leaves: Any) -> np.ndarray:
        return np.concatenate([*leaves[:-1], np.asarray(leaves[-1])[: total - firsts[-1]]])

    firsts = range(0, total, capacity)
    if total == capacity:
        return chunk(0)
    # Unlike a conversion to NumPy, this wait can be interrupted.
    chunks = jax.block_until_ready(list(map(chunk, firsts)))
    arrays, skeleton = inputs.split(chunks[0], is_array)
    later = [inputs.split(each, is_array)[0] for each in chunks[1:]]
    return skeleton.fill(jax.device_put(list(map(joined, arrays, *later))))


def _capacity(operands: PyTree, total: int) -> int:
    def size(leaf: Any) -> int:
        return leaf.array[0].size if is_stack(leaf) else np.size(leaf)

    x = operands[0].x if isinstance(operands[0], Solution) else operands[0]
    start, arguments = (jax.tree.leaves(part, is_stack) for part in (x, operands[1:]))
    numbers = sum(map(size, filter(is_stack, arguments)))
    numbers += RESULTS_PER_VARIABLE * sum(map(size, start))
    fitting = max(LEAST_CUT, MOST_NUMBERS // max(1, numbers) // LEAST_CUT * LEAST_CUT)
    return min(fitting, next((size for size in CAPACITIES if total <= size), CAPACITIES[-1]))
