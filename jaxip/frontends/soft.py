"""Soft rows. `g ≤ 0` becomes `g − v ≤ 0`, with a violation `v ≥ 0` at a price per unit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.frontends.specification import Args, Specification
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat, limits


def check(soft: PyTree) -> None:
    for leaf in jax.tree.leaves(soft):
        kind = leaf.dtype if isinstance(leaf, jax.Array) else np.asarray(leaf).dtype
        if not (jnp.issubdtype(kind, jnp.floating) or jnp.issubdtype(kind, jnp.integer)):
            raise TypeError(
                f"`soft` must hold prices, and None for a hard row, not {leaf!r}. A price is the "
                "cost per unit of violation."
            )
        if _is_known(leaf) and not np.all(np.asarray(leaf) > 0):
            raise ValueError(f"`soft` must be positive, not {leaf}. None keeps a row hard.")


def prices(spec: Specification, name: str, rows: PyTree, args: Args) -> PyTree:
    """For the `rows` of that function. A hard entry's is infinite, and a hard leaf's `None`."""
    soft = spec.constant("soft", args)
    check(soft)
    follows_path = name == "final_path" and spec.path is not None
    if follows_path and isinstance(soft, dict) and isinstance(rows, dict):
        soft = {key: soft.get(key) for key in rows}
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), rows)

    def spread(tree: PyTree, xp: Any) -> PyTree:
        parts = limits.spread(tree, shapes, np.inf, xp)
        return flat.unflatten(
            xp.concatenate([xp.zeros(0), *(a.astype(float) for a in parts)]), rows
        )

    try:
        known = spread(jax.tree.map(lambda a: a if _is_known(a) else np.ones(a.shape), soft), np)
    except (TypeError, ValueError) as error:
        if follows_path and not (isinstance(soft, dict) and isinstance(rows, dict)):
            return jax.tree.map(lambda _: None, rows)
        raise ValueError(
            f"`soft` does not fit `{name}`, whose shape is {jax.tree.map(jnp.shape, rows)}: "
            f"{error}. Give a number, or a prefix of it with None for each hard row."
        ) from error
    found = known if all(map(_is_known, jax.tree.leaves(soft))) else spread(soft, jnp)
    return jax.tree.map(lambda a, price: None if np.isinf(a).all() else price, known, found)


def relaxed(rows: PyTree, prices: PyTree, violations: PyTree) -> tuple[Any, PyTree]:
    """The cost of the violations, and the rows less them."""

    def cost(price: Array, violation: Array) -> Array:
        price = jnp.asarray(price, violation.dtype)
        return jnp.sum(jnp.where(jnp.isinf(price), 0, price) * violation)

    def less(row: Array, violation: Array | None) -> Array:
        return row if violation is None else row.astype(violation.dtype) - violation

    total = sum(jax.tree.leaves(jax.tree.map(cost, prices, violations)), 0.0)
    return total, jax.tree.map(less, rows, violations)


def most_violations(prices: PyTree) -> PyTree:
    def most(price: Any) -> Any:
        xp: Any = np if isinstance(price, np.ndarray) else jnp
        return xp.where(xp.isinf(price), 0.0, np.inf)

    return jax.tree.map(most, prices)


def _is_known(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer)
