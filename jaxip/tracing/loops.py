"""Loops and branches that stay cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxip.tracing.arrays import count, select

T = TypeVar("T")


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


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `needed`, else `otherwise`.

    Under `vmap`, `lax.cond` always runs both branches. This runs `compute` only if some
    instance of the batch needs it. A loop of at most one trip would not do: XLA hoists its body.
    """
    closed = jax.make_jaxpr(compute)()
    leaves, structure = jax.tree.flatten(otherwise)
    branch = _shared_branch(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))
    return jax.tree.unflatten(structure, branch(needed, closed.consts, leaves))


def _shared_branch(compute: Callable[[list[Any]], list[Array]]) -> Callable[..., list[Array]]:
    @jax.custom_batching.custom_vmap
    def branch(needed: Array, inputs: list[Any], otherwise: list[Array]) -> list[Array]:
        return lax.cond(needed, lambda: varying(compute(inputs)), lambda: varying(otherwise))

    @branch.def_vmap
    def batched(size: int, flags: list[Any], *operands: Any) -> tuple[list[Array], list[bool]]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, flags)
        needed, _, otherwise = jax.vmap(lambda *a: a, axes, axis_size=size)(*operands)

        def choose(needed: Array, inputs: list[Any], otherwise: list[Array]) -> list[Array]:
            return select(needed, compute(inputs), otherwise)

        some = _shared_branch(lambda inputs: jax.vmap(choose, axes, axis_size=size)(*inputs))
        return some(jnp.any(needed), list(operands), otherwise), [True] * len(otherwise)

    return branch
