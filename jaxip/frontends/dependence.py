"""What the values of a user's function depend on, as far as its trace shows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.primitives import needed_equations
from jaxip.model import flat
from jaxip.model.sparsity.analysis import pattern


def on_input(function: Callable[[PyTree], PyTree], argument: PyTree, values: PyTree) -> PyTree:
    """Which entries of the function's `values` can change with its argument."""
    leaves = jax.tree.leaves(argument)
    if not leaves:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), values)

    def product(vector: Array, point: Array) -> Array:
        return jax.jvp(flattened, (point,), (vector,))[1]

    def flattened(vector: Array) -> Array:
        return flat.flatten(function(flat.unflatten(vector, argument)), vector.dtype)

    point = flat.flatten(argument, leaves[0].dtype)
    found = pattern(product, point, point)
    everywhere = np.ones(flat.size(values), bool)
    return flat.unflatten(everywhere if found is None else np.diff(found.indptr) > 0, values)


def reads_input(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether any result is computed from the argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _reads(jaxpr, jaxpr.invars)


def reads_captured(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether any result is computed from a traced value that the function closes over."""
    closed = jax.make_jaxpr(function)(argument)
    pairs = zip(closed.jaxpr.constvars, closed.consts, strict=True)
    return _reads(closed.jaxpr, [var for var, value in pairs if isinstance(value, jax.core.Tracer)])


def _reads(jaxpr: Any, variables: Sequence[Any]) -> bool:
    atoms = [*jaxpr.outvars, *(atom for each in needed_equations(jaxpr) for atom in each.invars)]
    return not set(map(id, variables)).isdisjoint(map(id, atoms))
