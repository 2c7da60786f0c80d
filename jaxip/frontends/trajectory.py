"""The variables of a control problem, and how a solution moves on by one step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat
from jaxip.solution import Multipliers, Solution


class Trajectory(NamedTuple):
    """The `x` of an `OptimalControl` problem. Each leaf has a row per time."""

    states: PyTree
    """`steps + 1` rows, from the initial state on."""
    controls: PyTree
    """`steps` rows."""
    duration: Any
    collocation: PyTree = None
    """With `scheme="radau"`: per step, the states at the two points within it."""


jax.export.register_namedtuple_serialization(Trajectory, serialized_name="jaxip.Trajectory")


def shift(solution: Solution) -> Solution:
    """`solution` without its first step, and with its last one twice."""
    batch = jnp.shape(solution.status)
    axis = len(batch)

    def later(tree: PyTree) -> PyTree:
        def move(leaf: Array) -> Array:
            rows = jnp.moveaxis(leaf, axis, 0)
            return jnp.moveaxis(jnp.concatenate([rows[1:], rows[-1:]]), 0, axis)

        return jax.tree.map(move, tree)

    def on(plan: Trajectory) -> Trajectory:
        return later(plan._replace(duration=None))._replace(duration=plan.duration)

    def along_path(leaf: Array) -> Array:
        # The first and the last row each leave some entries out, and their multipliers are zero.
        rows = jnp.moveaxis(leaf, axis, 0)
        moved = jnp.concatenate([rows[1:], rows[-1:]]).at[0].min(rows[0]).at[-2].max(rows[-2])
        return jnp.moveaxis(moved, 0, axis)

    eq, ineq, lower, upper = solution.multipliers
    eq = {name: rows if name == "final" else later(rows) for name, rows in eq.items()}
    notes = solution._noted
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axis:], leaf.dtype), lower)
    leaves = jax.tree.leaves(on(flat.unflatten(notes.units, shapes)))
    units = jnp.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)
    return dataclasses.replace(
        solution,
        x=on(solution.x),
        multipliers=Multipliers(eq, jax.tree.map(along_path, ineq), on(lower), on(upper)),
        _notes=notes._replace(units=units).pack(),
    )
