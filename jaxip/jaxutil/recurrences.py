"""Mark the sparse recurrences, which a compiler with loops of any length can run row by row.

Each is an ordinary jitted function, known by its name. Its last operand is a `Rows`, which says
what it computes. The function itself may get there in whatever way suits XLA.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxip.jaxutil.primitives import Equation

SUBSTITUTION = "jaxip.substitution"
"""`(b, weights) -> x`, where `x[t] = b[t] − Σ x[left] · weights[right]`."""
ELIMINATION = "jaxip.elimination"
"""`(a, least, pivots, positive) -> v, r`, where `v[t] = a[t] − Σ v[left] · r[right]`.

`r[t]` is `v[t] / v[pivots[t]]`. A divisor no larger than `least` is replaced by that, negated
unless `positive[t]`.
"""


class Rows(NamedTuple):
    """The terms of place `t` are those from `starts[t]` to `starts[t + 1]`."""

    starts: Any
    left: Any
    right: Any
    reverse: Any
    """Whether places depend on later ones, and not on earlier ones."""

    @classmethod
    def of(
        cls, targets: np.ndarray, left: np.ndarray, right: np.ndarray, size: int, reverse: bool
    ) -> "Rows":
        order = np.argsort(targets, kind="stable")
        starts = np.cumsum(np.bincount(targets + 1, minlength=size + 1))
        # One more term keeps the tables from being empty.
        tables = starts, *(np.pad(side[order], (0, 1)) for side in (left, right))
        return cls._make([*(table.astype(np.uint32) for table in tables), np.asarray(reverse)])


def marked(name: str, function: Callable[..., Any], rows: Rows) -> Callable[..., Any]:
    """`function`, which is also traced only once."""

    def recurrence(operands: Any, _: Rows) -> Any:
        return function(*operands)

    recurrence.__name__ = name
    jitted = jax.jit(recurrence)
    return lambda *operands: jitted(operands, rows)


def is_marked(equation: Equation) -> bool:
    name = equation.params["name"] if equation.primitive.name == "jit" else None
    return name in (SUBSTITUTION, ELIMINATION)
