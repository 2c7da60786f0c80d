"""Pytrees as flat vectors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import PyTree, join
from jaxip.jaxutil.shards import whole


def size(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def flatten(tree: PyTree, dtype: Any) -> Array:
    """The leaves of `tree`, end to end."""
    parts = [jnp.ravel(jnp.asarray(whole(leaf))).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return join(parts) if parts else jnp.zeros(0, dtype)


def unflatten(vector: Any, shapes: PyTree) -> PyTree:
    """Undo `flatten` along the last axis of `vector`, and keep the axes before it."""
    leaves, structure = jax.tree.flatten(shapes)
    edges = np.cumsum([0] + [math.prod(leaf.shape) for leaf in leaves])
    parts = [
        vector[..., start:end].reshape(vector.shape[:-1] + leaf.shape)
        for leaf, start, end in zip(leaves, edges, edges[1:], strict=False)
    ]
    return jax.tree.unflatten(structure, parts)


def positions(shapes: PyTree) -> PyTree:
    """Where `flatten` puts each entry."""
    return unflatten(np.arange(size(shapes), dtype=np.int32), shapes)


def side_by_side(tables: PyTree, rows: int) -> np.ndarray:
    """`flatten`, for each row of these tables of positions."""
    parts = [leaf.reshape(rows, leaf.size // rows) for leaf in jax.tree.leaves(tables)]
    return np.hstack([np.zeros((rows, 0), np.int32), *parts])
