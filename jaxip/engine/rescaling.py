"""Carry a solve over to new scales, when those of its start have proved wrong."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine.point import Point
from jaxip.engine.state import Phase, State
from jaxip.jaxutil.arrays import select, stack
from jaxip.linalg.vectors import all_finite
from jaxip.model import scaling


def may_be_due(state: State, point: Point) -> Array:
    """Not while the method may take a step back, or has just done so."""
    steady = (state.phase == Phase.OPTIMIZE) & (state.tentative == 0)
    return steady & scaling.in_doubt(
        point.model.variables(point.iterate.primal), point.local, state.form
    )


def revise(state: State, point: Point, curvatures: Array, allowed: Array) -> tuple[State, Array]:
    """`state`, in better scales if the `point` before its step calls for them; and if it did."""
    old, model = state.form, point.model
    scales = scaling.revised(model.variables(point.iterate.primal), point.local, old, curvatures)
    scales = select(allowed & all_finite(*scales), scales, old.scales)
    changed = jnp.any(stack([jnp.any(a != b) for a, b in zip(scales, old.scales, strict=True)]))
    new = model.rescaled(scales).form
    iterate, previous = (each.rescaled(old, new) for each in (state.iterate, state.previous))
    return state._replace(form=new, iterate=iterate, previous=previous), changed
