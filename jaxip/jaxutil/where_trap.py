"""Whether a `where` can be the reason for a derivative that is not finite.

`where` differentiates the branch that it does not take, and zero times that branch's infinite
slope is NaN. So the trap needs a choice among values from an operation with such slopes.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

from jaxip.jaxutil.primitives import MOVES, Equation

ALWAYS_FINITE = frozenset(MOVES).union(
    """abs add add_any atan clamp convert_element_type copy cos cumsum dot_general erf fence iota
    logistic max min mul neg pvary reduce_max reduce_min reduce_sum select_n sign sin square
    stop_gradient sub tanh""".split()
)
OWN_RULE = ("custom_jvp_call", "custom_vjp_call")


def is_possible(jaxpr: Any) -> bool:
    return _follow(jaxpr, [False] * len(jaxpr.invars))[0]


def _follow(jaxpr: Any, inputs: Sequence[bool]) -> tuple[bool, bool]:
    """Whether a risky value meets a choice, and whether any result is risky."""
    risky = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in risky for atom in atoms]

    for equation in jaxpr.eqns:
        trapped, spreads = _step(equation, flags(equation.invars))
        if trapped:
            return True, True
        risky.update(equation.outvars if spreads else ())
    return False, any(flags(jaxpr.outvars))


def _step(equation: Equation, inputs: list[bool]) -> tuple[bool, bool]:
    name, bodies = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name == "select_n":
        return any(inputs[1:]), False
    if name == "integer_pow":
        return False, any(inputs) or equation.params["y"] < 0
    if not bodies or name in OWN_RULE:
        return False, any(inputs) or name not in ALWAYS_FINITE
    found = [
        _follow(body, inputs if name == "jit" else [any(inputs)] * len(body.invars))
        for body in bodies
    ]
    return any(trapped for trapped, _ in found), any(spreads for _, spreads in found)
