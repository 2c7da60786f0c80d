"""Pass many small arrays through a loop or a branch as a few large ones.

On an accelerator, XLA launches a kernel or a copy for each array that crosses such a boundary. One
kernel writes a whole bundle, and reading a slice of it fuses with whatever comes next.
Every array has the instances as its last axis.
"""

import collections
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxip.jaxutil import loops
from jaxip.jaxutil.arrays import join

T = TypeVar("T")
Packed = tuple[list[Array], list[Array]]  # The bundles, and the arrays that stay apart.

MOST_ENTRIES = 256  # For one instance. Copying a larger array costs more than a launch.
# For each type that is bundled, those that hold it exactly. The first that is there anyway serves.
HOLDERS = {
    np.dtype(names[-1]): list(map(np.dtype, names))
    for names in (["f8"], ["f4"], ["f8", "i4"], ["f8", "f4", "?"])
}


class Bundler:
    """For the pytrees of one type. A bundle has one axis, so XLA must keep the instances last."""

    def __init__(self, example: Any) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self._kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self._groups: dict[Any, list[int]] = collections.defaultdict(list)
        self._apart = []
        present = {leaf.dtype for leaf in leaves}
        for number, leaf in enumerate(leaves):
            if 0 < math.prod(leaf.shape[:-1]) <= MOST_ENTRIES and leaf.dtype in HOLDERS:
                self._groups[next(t for t in HOLDERS[leaf.dtype] if t in present)].append(number)
            else:
                self._apart.append(number)

    def pack(self, tree: Any) -> Packed:
        leaves = jax.tree.leaves(tree)
        bundles = [
            join([leaves[number].ravel().astype(dtype) for number in group])
            for dtype, group in self._groups.items()
        ]
        return bundles, [leaves[number] for number in self._apart]

    def unpack(self, packed: Packed) -> Any:
        leaves = dict(zip(self._apart, packed[1], strict=True))
        for group, bundle in zip(self._groups.values(), packed[0], strict=True):
            end = 0
            for number in group:
                shape, dtype = self._kinds[number]
                start, end = end, end + math.prod(shape)
                leaves[number] = lax.slice(bundle, [start], [end]).reshape(shape).astype(dtype)
        return jax.tree.unflatten(self._structure, [leaves[n] for n in sorted(leaves)])


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """The caller bounds it."""
    bundler = Bundler(start)
    last = loops.while_loop(
        lambda packed: condition(bundler.unpack(packed)),
        lambda packed: bundler.pack(body(bundler.unpack(packed))),
        bundler.pack(start),
    )
    return bundler.unpack(last)


def cond(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    bundler = Bundler(otherwise)
    kept = loops.varying(bundler.pack(otherwise))
    return bundler.unpack(lax.cond(flag, lambda: bundler.pack(compute()), lambda: kept))
