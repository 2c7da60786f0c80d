"""Spell short reductions out. For each one that it keeps, XLA allocates memory at every call."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxip.tracing.primitives import Equation, bind, opened, uses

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
    jaxpr, constants = opened(closed)
    types = [var.aval for var in jaxpr.invars]
    new = jax.make_jaxpr(functools.partial(_evaluate, jaxpr, constants))(*types)
    return new if isinstance(closed, ClosedJaxpr) else new.jaxpr


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *inputs: Array) -> list[Array]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _equation(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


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
