"""Refuse a model that would take the compiler's memory, before its derivatives are traced."""

import collections
from collections.abc import Iterator, Sequence

from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil.primitives import Equation, inner_equations
from jaxip.jaxutil.sources import source_line

MOST_OPERATIONS = 100_000  # A loop's body counts once.
MOST_ENTRIES = 2**31 - 1  # Of one array.
STRIDE = 499  # Between the operations that are sampled, to find the line that makes most.

Nested = tuple[Equation, ...]  # An equation, and then those that it lies in.


def check(closed: ClosedJaxpr) -> None:
    sample = []
    for number, nested in enumerate(_unrolled(closed.eqns, ())):
        sample += [] if number % STRIDE else [nested]
        if number == MOST_OPERATIONS:
            ((line, _),) = collections.Counter(map(source_line, sample)).most_common(1)
            raise ValueError(
                f"The model takes more than {MOST_OPERATIONS:,} operations, which is the limit. "
                f"Most come from {line}. Write Python loops as `jax.vmap` or `jax.lax.scan`, "
                "whose bodies are compiled once."
            )
        for var in nested[0].outvars:
            if isinstance(size := getattr(var.aval, "size", 0), int) and size > MOST_ENTRIES:
                raise ValueError(
                    f"The model makes an array of shape {var.aval.shape} at "
                    f"{source_line(nested)}, and the limit is {MOST_ENTRIES:,} entries. Work "
                    "through it in parts, with `jax.lax.scan`."
                )


def _unrolled(equations: Sequence[Equation], around: Nested) -> Iterator[Nested]:
    """With each call replaced by its function, as the compiler does."""
    for equation in equations:
        inner, nested = inner_equations(equation), (equation, *around)
        yield from _unrolled(inner, nested) if inner else [nested]
