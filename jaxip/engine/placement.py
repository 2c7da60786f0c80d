"""Place a scaled point strictly inside its limits, or a little aside of where it is."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine.active_set import sizes
from jaxip.jaxutil.arrays import epsilon, scalar
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.vectors import generic, unit
from jaxip.model.standard import Model

PUSH = 1e-2  # How far inside a limit a cold start must lie, relative to the limit or the box.
PUSH_SHRINK = 0.1
MAX_PUSH_SHRINKS = 30
ASIDE = 0.1  # A step aside, relative to each variable's size.
SIDES = 2
LEAST_NUDGE = 1 / 3  # As a power of the least number, so that its negative powers stay finite.


def inside(values: Array, limits: Array, push: Array) -> Array:
    lower, upper = limits
    margin = push * jnp.minimum(jnp.maximum(1.0, jnp.abs(limits)), (upper - lower)[None, :])
    margin = jnp.where(jnp.isfinite(limits), margin, 0.0)
    return jnp.clip(values, lower + margin[0], upper - margin[1])


def enter(model: Model, x: Array, push: Array) -> Array:
    """Push `x` inside its bounds, but not so far that it breaks a kept row."""
    limits = model.form.limits[:, : x.size]
    if model.form.kept is not None:
        push = repeat(
            lambda push: ~model.keeps_rows(inside(x, limits, push)),
            lambda push: push * PUSH_SHRINK,
            push,
            MAX_PUSH_SHRINKS,
        )
    return inside(x, limits, push)


def aside(model: Model, x: Array, attempt: Array, length: Array | float = ASIDE) -> Array:
    """A nearby point in no special direction. Each attempt takes the other side."""
    limits = model.form.limits[:, : x.size]
    reach = length * jnp.minimum(sizes(x), limits[1] - limits[0]) * x.size**0.5
    moved = inside(x + _side(attempt, x) * reach * unit(generic(x)), limits, scalar(PUSH, x))
    return moved if model.form.kept is None else jnp.where(model.keeps_rows(moved), moved, x)


def nudges(x: Array, attempt: Array) -> Array:
    """The least step aside, for fixed variables that sit on an infinite slope."""
    least = float(jnp.finfo(x.dtype).tiny) ** LEAST_NUDGE
    return _side(attempt, x) * jnp.maximum(epsilon(x) * jnp.abs(x), least)


def _side(attempt: Array, like: Array) -> Array:
    return (1 - 2 * (attempt % SIDES)).astype(like.dtype)
