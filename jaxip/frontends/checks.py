"""Say what is wrong with the start or the functions of a control problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.frontends.schemes import POINTS
from jaxip.frontends.trajectory import Trajectory
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat, user_functions


def start(plan: Any, steps: int, scheme: str, substeps: int) -> None:
    needs_points = scheme == "radau"
    if not isinstance(plan, Trajectory) or (plan.collocation is not None) != needs_points:
        raise TypeError(
            f"The start must be a `Trajectory` for scheme={scheme!r}. Make one with "
            "`problem.guess(state, control)`, and change it with `_replace`."
        )
    for name, rows in (("states", steps + 1), ("controls", steps)):
        for leaf in jax.tree.leaves(getattr(plan, name)):
            if jnp.shape(leaf)[:1] != (rows,):
                raise ValueError(
                    f"With steps={steps}, `{name}` needs {rows} rows, but has shape "
                    f"{jnp.shape(leaf)}."
                )
    for leaf in jax.tree.leaves(plan.collocation):
        if jnp.shape(leaf)[:2] != (wanted := (steps, POINTS * substeps - 1)):
            raise ValueError(
                f"With steps={steps} and substeps={substeps}, the shape of `collocation` must "
                f"begin with {wanted}, but is {jnp.shape(leaf)}."
            )


def extras(plan: Trajectory, parameters: PyTree, soft: Any, grid: Any) -> None:
    """A plain start has been completed by now, but a `Solution` has not."""
    alike("`parameters` has", parameters, "that of the start has", plan.parameters)
    for name, given, own in (("soft", soft, plan.violations), ("grid", grid, plan.grid)):
        if (given is None) != (own is None):
            kind = "without" if own is None else "with"
            raise ValueError(f"`x0` solves a problem {kind} `{name}`. Start from `x0.x`.")


def alike(subject: str, found: PyTree, other: str, wanted: PyTree) -> None:
    def layout(tree: PyTree) -> Any:
        return jax.tree.structure(tree), list(map(jnp.shape, jax.tree.leaves(tree)))

    if layout(found) != layout(wanted):
        found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (found, wanted))
        raise ValueError(f"{subject} shape {found}, but {other} shape {wanted}.")


def numbers(name: str, function: Any, *inputs: Any) -> PyTree:
    """What a user's function returns, which must be real numbers."""
    value = user_functions.call(name, function, *inputs)
    user_functions.real_shapes(name, value)
    return jax.tree.map(jnp.asarray, value)


def one_number(name: str, function: Any, *inputs: Any) -> Array:
    value = numbers(name, function, *inputs)
    if flat.size(value) != 1:
        raise ValueError(
            f"`{name}` must return a scalar, but returned {flat.size(value)} values. Reduce them "
            "to one, for instance with `jnp.sum`."
        )
    return jax.tree.leaves(value)[0].reshape(())
