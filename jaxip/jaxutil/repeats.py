"""Drop what a traced function computes twice or never uses, before derivatives multiply it."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxip.jaxutil.primitives import Equation, needed_equations

UNREPEATABLE = frozenset(["rng_uniform"])  # It has no effect, and yet differs each time.
LARGEST_COMPARED = 1000  # Entries of a constant.


def without_repeats(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, in which equal equations on equal operands are one."""
    earlier: dict[Hashable, Any] = {}
    renamed = _equal_constants(closed)
    kept = []
    for equation in needed_equations(closed.jaxpr):
        equation = equation.replace(invars=[renamed.get(id(a), a) for a in equation.invars])
        first: Any = earlier.setdefault(_key(equation), equation)
        if first is equation:
            kept.append(equation)
        else:
            renamed.update(zip(map(id, equation.outvars), first.outvars, strict=True))
    results = [renamed.get(id(atom), atom) for atom in closed.jaxpr.outvars]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=kept, outvars=results), closed.consts)


def _equal_constants(closed: ClosedJaxpr) -> dict[int, Any]:
    """The first variable with each one's value. A library may make its tables anew in each call."""
    firsts: dict[Hashable, Any] = {}
    return {
        id(var): firsts.setdefault((var.aval, np.asarray(value).tobytes()), var)
        for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)
        if isinstance(value, np.ndarray | jax.Array)
        and not isinstance(value, jax.core.Tracer)
        and value.size <= LARGEST_COMPARED
    }


def _key(equation: Equation) -> Hashable:
    """Equal only for equations that give the same results."""
    if equation.effects or equation.primitive.name in UNREPEATABLE:
        return object()
    operands = [
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
        for atom in equation.invars
    ]
    # A result that nothing reads has no variable to stand in for another's.
    results = [(type(var), var.aval) for var in equation.outvars]
    params = [(k, v.hex() if isinstance(v, float) else v) for k, v in equation.params.items()]
    key: Any = equation.primitive, *operands, *results, *params
    try:
        hash(key)
    except TypeError:
        return object()
    return key
