"""An equation that has no rule of its own, as a function of others."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxip.compiler import decompositions, encodings, indexing, stablehlo
from jaxip.compiler.arrays import Value
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil import moves
from jaxip.jaxutil.primitives import Equation, is_foldable, traced, uses


def folded(equation: Equation, inputs: Sequence[Value]) -> list[np.ndarray] | None:
    """The results, if the operands are constants and only JAX could tell them now."""
    known = [value for value in inputs if isinstance(value, np.ndarray)]
    if len(known) < len(inputs) or not is_foldable(equation) or encodings.is_by_entry(equation):
        return None
    operands = [
        encodings.decoded(a, atom.aval) for a, atom in zip(known, equation.invars, strict=True)
    ]
    pairs = zip(moves.compute(equation, operands), equation.outvars, strict=True)
    return [encodings.encoded(result, var.aval) for result, var in pairs]


def expansion(equation: Equation) -> ClosedJaxpr:
    """It raises `Unsupported` if there is none."""
    name, kinds = equation.primitive.name, [atom.aval for atom in equation.invars]
    if equation.effects or "callback" in name:
        raise Unsupported("it calls Python")
    if indexing.applies_function(equation):
        raise Unsupported("it scatters with a function of its own")
    if name in decompositions.RULES and not encodings.has_halves(equation):
        return _traced(functools.partial(decompositions.RULES[name], **equation.params), kinds)
    if closed := _implementation(equation, kinds):
        return closed
    if encodings.is_needed(equation):
        return _traced(encodings.function_of(equation), list(map(encodings.kind_of, kinds)))
    closed = _traced(stablehlo.function_of(equation), kinds)
    if uses(closed.eqns, name):
        raise Unsupported("the compiler has no rule for it")
    return closed


def _implementation(equation: Equation, kinds: Sequence[Any]) -> ClosedJaxpr | None:
    """What a library's primitive does outside `jit`, if that is written in JAX.

    Unlike its StableHLO, this keeps factorisations whole, and an error check apart from the rest.
    """
    function = equation.primitive.impl
    home = getattr(getattr(function, "func", function), "__module__", "")
    if str(home).partition(".")[0] in ("jax", "jaxip"):
        return None
    try:
        closed = traced(functools.partial(function, **equation.params), kinds)
    except Exception:  # It needs numbers, and any code may be what finds that out.
        return None
    found = [(kind.shape, kind.dtype) for kind in closed.out_avals]
    fits = found == [(var.aval.shape, var.aval.dtype) for var in equation.outvars]
    return closed if fits and not uses(closed.eqns, equation.primitive.name) else None


def _traced(function: Any, kinds: Sequence[Any]) -> ClosedJaxpr:
    """Without weak types, and without the devices that the operands lie on."""
    return traced(function, [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds])
