"""Refuse a model that would take the compiler's memory, before its derivatives are traced."""

import collections
from collections.abc import Iterator, Sequence

from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil.primitives import Equation, inner_equations
from jaxip.jaxutil.sources import source_line

MOST_OPERATIONS = 100_000  # A loop's body counts once.
MOST_ENTRIES = 2**31 - 1  # Of one array.
SAMPLES = 200  # Of the operations, to find the line that makes most of them.


def check(closed: ClosedJaxpr) -> None:
    equations = []
    for equation in _unrolled(closed.eqns):
        equations.append(equation)
        if len(equations) > MOST_OPERATIONS:
            sample = equations[:: MOST_OPERATIONS // SAMPLES]
            ((line, _),) = collections.Counter(source_line([e]) for e in sample).most_common(1)
            raise ValueError(
                f"The model takes more than {MOST_OPERATIONS:,} operations, which is the limit. "
                f"Most come from {line}. Write Python loops as `jax.vmap` or `jax.lax.scan`, "
                "whose bodies are compiled once."
            )
        for var in equation.outvars:
            if isinstance(size := getattr(var.aval, "size", 0), int) and size > MOST_ENTRIES:
                raise ValueError(
                    f"The model makes an array of shape {var.aval.shape} at "
                    f"{source_line([equation])}, and the limit is {MOST_ENTRIES:,} entries. Work "
                    "through it in parts, with `jax.lax.scan`."
                )


def _unrolled(equations: Sequence[Equation]) -> Iterator[Equation]:
    """With each call replaced by its function, as the compiler does."""
    for equation in equations:
        inner = inner_equations(equation)
        yield from _unrolled(inner) if inner else [equation]
