"""Mark the operations in which a constant zero is an ordinary number.

Elsewhere a compiler may treat it as an entry that a sparse matrix does not store: its products
and its sign vanish, which is what makes derivatives cheap.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil.primitives import Equation

SCOPE = "exact_zeros"


def exact_apart_from(closed: ClosedJaxpr, variables: Sequence[Any]) -> ClosedJaxpr:
    """`closed`, with the mark on all that does not depend on these of its inputs."""
    dependent, equations = set(map(id, variables)), []
    for equation in closed.jaxpr.eqns:
        if dependent.isdisjoint(map(id, equation.invars)):
            origin = equation.source_info
            marked = origin.replace(name_stack=origin.name_stack.extend(SCOPE))
            equation = equation.replace(source_info=marked)
        else:
            dependent.update(map(id, equation.outvars))
        equations.append(equation)
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def is_exact(equation: Equation) -> bool:
    return any(scope.name == SCOPE for scope in equation.source_info.name_stack.stack)
