"""Bounded loops, which also run under `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxip.jaxutil.arrays import count

T = TypeVar("T")


def is_varying(value: Any) -> bool:
    """Whether `shard_map` knows that `value` may differ between devices."""
    return isinstance(value, jax.core.Tracer) and bool(jax.typeof(value).mat.varying)


def varying(tree: T) -> T:
    """Mark `tree` as differing between devices, as loop carries under `shard_map` must be."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` that also runs under `shard_map`. The caller bounds it."""
    return lax.while_loop(condition, lambda carry: varying(body(carry)), varying(start))


def repeat(
    condition: Callable[[T], ArrayLike], body: Callable[[T], T], start: T, limit: ArrayLike
) -> T:
    """Apply `body` while `condition` holds, at most `limit` times."""
    return while_loop(
        lambda carry: (carry[0] < limit) & condition(carry[1]),
        lambda carry: (carry[0] + 1, body(carry[1])),
        (count(0), start),
    )[1]
