"""Spell short reductions out. For each one that it keeps, XLA allocates memory at every call."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxip.tracing.primitives import Equation, bind, evaluate, opened, uses

LONGEST = 16
COMBINE = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
OPENED = ("branch", "cond", "jit", "scan", "while")


def spelled_out(closed: Any) -> Any:
    """The same traced function, with its short reductions as chains of operations."""
    types = [var.aval for var in opened(closed)[0].invars]
    new = jax.make_jaxpr(lambda *inputs: evaluate(closed, inputs, _equation))(*types)
    return new if isinstance(closed, ClosedJaxpr) else new.jaxpr


def _equation(equation: Equation, inputs: list[Array]) -> list[Array]:
    name = equation.primitive.name
    if name in COMBINE:
        axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
        length = math.prod(jnp.shape(inputs[0])[axis] for axis in axes)
        if 0 < length <= LONGEST:
            terms = jnp.moveaxis(inputs[0], axes, range(len(axes))).reshape(length, *shape)
            return [functools.reduce(COMBINE[name], jnp.unstack(terms))]
    if name not in OPENED or not uses([equation], *COMBINE):
        return bind(equation, inputs)

    def revised(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(revised, value))
        return spelled_out(value) if isinstance(value, ClosedJaxpr | Jaxpr) else value

    return bind(equation, inputs, **{key: revised(value) for key, value in equation.params.items()})
