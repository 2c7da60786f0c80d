"""What is known of an operation's results when none of its inputs depends on the vector."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxip.jaxutil import moves
from jaxip.jaxutil.primitives import MOVES, Equation, is_foldable, rounds, spread_through_scan
from jaxip.model.sparsity.values import Constant, Rounded, Value

# From where the inputs can be nonzero to where the result can, whatever the rounding.
SUPPORTS: dict[str, Callable[..., Any]] = {
    "mul": np.logical_and,
    **dict.fromkeys("add add_any max min sub".split(), np.logical_or),
    **dict.fromkeys(
        "abs convert_element_type copy div neg pvary sin sqrt square stop_gradient tanh".split(),
        lambda first, *_: first,
    ),
}
# These only move, add and multiply, so on zeros and ones they give their own support.
COUNTING = frozenset(MOVES).union(
    "cumsum dot_general reduce_sum scatter scatter-add select_n".split()
)


def fold(equation: Equation, inputs: list[Any]) -> list[Value]:
    """The outputs that are constant. A loop's counter is, even if the rest of the loop is not."""
    name, unknown = equation.primitive.name, [not isinstance(v, Constant) for v in inputs]
    if (name != "scan" and any(value is None for value in inputs)) or not is_foldable(equation):
        return [None] * len(equation.outvars)
    if name == "scan":
        _, varies = spread_through_scan(equation.params, unknown, rounds)
    elif any(unknown) or rounds(equation):
        return _rounded(equation, inputs)
    else:
        varies = [False] * len(equation.outvars)

    @functools.cache
    def results() -> list[Any]:
        arrays = [
            np.zeros(atom.aval.shape, atom.aval.dtype) if missing else value.value
            for value, atom, missing in zip(inputs, equation.invars, unknown, strict=True)
        ]
        return moves.compute(equation, arrays)

    def constant(number: int) -> Constant:
        return Constant(lambda: results()[number])

    return [None if varying else constant(number) for number, varying in enumerate(varies)]


def _rounded(equation: Equation, inputs: list[Any]) -> list[Value]:
    """Floats keep the zeros that no rounding can fill. No index or mask is taken from them."""
    name, results = equation.primitive.name, [var.aval for var in equation.outvars]
    if not all(np.issubdtype(result.dtype, np.floating) for result in results):
        return [None] * len(results)
    if name == "integer_pow" and equation.params["y"] > 0:
        name = "square"

    @functools.cache
    def supports() -> list[Any]:
        if name in SUPPORTS:
            found = SUPPORTS[name](*(value.support for value in inputs))
            return [np.broadcast_to(found, results[0].shape)]
        # Whatever is no float is a `Constant`. It is an index, unless it is a factor.
        marks = [
            value.support.astype(atom.aval.dtype)
            if name == "dot_general" or np.issubdtype(atom.aval.dtype, np.floating)
            else value.value
            for value, atom in zip(inputs, equation.invars, strict=True)
        ]
        return [np.asarray(counts) != 0 for counts in moves.compute(equation, marks)]

    def rounded(number: int) -> Rounded:
        return Rounded(lambda: supports()[number])

    known = name in SUPPORTS or name in COUNTING
    return [rounded(number) if known else None for number in range(len(results))]
