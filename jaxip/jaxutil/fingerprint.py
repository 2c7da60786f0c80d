"""Tell whether two traced functions are the same, apart from their outermost float constants."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxip.jaxutil.primitives import opened


def expose(closed: ClosedJaxpr, dtype: Any) -> ClosedJaxpr:
    """The same function, with its literals of `dtype` among its constants, and copies of those."""
    jaxpr, variables = closed.jaxpr, list(closed.jaxpr.constvars)
    values = [np.array(c) if _is_array(c) else c for c in closed.consts]

    def exposed(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and getattr(atom.aval, "dtype", None) == dtype):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.array(atom.val, dtype))
        return variables[-1]

    equations = [each.replace(invars=list(map(exposed, each.invars))) for each in jaxpr.eqns]
    outputs = list(map(exposed, jaxpr.outvars))
    return ClosedJaxpr(
        Jaxpr(variables, jaxpr.invars, outputs, equations, jaxpr.effects, jaxpr.debug_info), values
    )


def of_structure(jaxpr: Jaxpr) -> Hashable:
    """Equal only for functions that compute alike from equal inputs and constants."""
    numbers: dict[Any, int] = {}

    def define(var: Any) -> Hashable:
        numbers[var] = len(numbers)
        return var.aval

    def read(atom: Any) -> Hashable:
        return (atom.aval, of_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    inputs = tuple(map(define, jaxpr.constvars)), tuple(map(define, jaxpr.invars))
    equations = tuple(
        (e.primitive, of_value(e.params), tuple(map(read, e.invars)), tuple(map(define, e.outvars)))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(read, jaxpr.outvars))


def of_value(value: Any) -> Any:
    """What cannot be looked into, such as a function, equals only itself."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr, constants = opened(value)
        return of_structure(jaxpr), tuple(map(of_value, constants))
    if type(value) is dict:
        return tuple((name, of_value(entry)) for name, entry in value.items())
    if type(value) in (tuple, list):
        return tuple(map(of_value, value))
    if isinstance(value, jax.core.Tracer):  # Lineax keeps such leftovers in its parameters.
        return object()
    if _is_array(value) or isinstance(value, float):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _is_array(value: Any) -> bool:
    arrays = np.ndarray | np.generic | jax.Array
    return isinstance(value, arrays) and isinstance(value.dtype, np.dtype)
