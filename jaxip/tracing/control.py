"""Control flow and small array helpers that stay cheap under `vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")
PyTree = Any


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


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


def in_full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, without the rounding that accelerators apply to the inputs of matrix products."""

    def precise(*inputs: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*inputs)

    return precise


def zeros_like_result(compute: Callable[[], T]) -> T:
    """Zeros in the shape of `compute()`, which is traced but not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(compute))


def count(value: ArrayLike) -> Array:
    """A counter, of one type whether or not x64 is on."""
    return jnp.asarray(value, jnp.int32)


def flag(value: ArrayLike) -> Array:
    return jnp.asarray(value, bool)


def scalar(value: ArrayLike, like: Array) -> Array:
    """`value` in the precision of `like`."""
    return jnp.asarray(value, like.dtype)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """A floor for denominators, whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5


def join(parts: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate the parts that are not empty: XLA's simplifier breaks on slices of the others."""
    return jnp.concatenate([part for part in parts if part.shape[axis]] or parts[:1], axis)


def dot(a: Array, b: Array) -> Array:
    # Unlike a matrix product, this fuses with its neighbours.
    return jnp.sum(a * b)


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def largest(vector: Array) -> Array:
    """The infinity norm, which is zero for an empty vector."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def unit(vector: Array) -> Array:
    """`vector` with length one, or zero if it is zero."""
    return vector / jnp.maximum(norm(vector), tiny(vector))


def all_finite(*arrays: Array) -> Array:
    return jnp.isfinite(sum(jnp.sum(array * 0.0) for array in arrays))


def generic(like: Array, seed: int = 0) -> Array:
    """A fixed pseudo-random array, to which no symmetry of a problem is orthogonal."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=like.shape), like.dtype)


def first_largest(scores: Array) -> Array:
    """A mask that picks the first of the largest scores."""
    index = jnp.arange(scores.size, dtype=jnp.int32)
    return index == jnp.min(jnp.where(scores == jnp.max(scores), index, scores.size))
