"""Moves and scatters in scalars. An index that is known only at run time chooses among all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxip.tracing import moves
from jaxip.tracing.primitives import MOVES, Equation
from jaxip.tracing.tape import operations as ops
from jaxip.tracing.tape.algebra import Algebra
from jaxip.tracing.tape.graph import ZERO, Refs, Unsuitable

MOST_CHOICES = 128


def move(algebra: Algebra, equation: Equation, *operands: Refs) -> list[Refs]:
    data = MOVES[equation.primitive.name] or len(operands)
    fill = equation.params.get("fill_value")
    fill = ZERO if fill is None else algebra.constant(fill)
    if data == len(operands):
        return moves.move(equation, operands, fill)
    gathers = equation.primitive.name == "gather"
    numbers = equation.params.get("dimension_numbers")
    axes = numbers.start_index_map if gathers else range(operands[0].ndim)

    def at(indices: Refs) -> Refs:
        if algebra.is_constant(indices).all():
            known = algebra.values(indices)
            return moves.move(equation, [*operands[:data], *([known] if gathers else known)], fill)[
                0
            ]
        column, options = _options(algebra, indices, [operands[0].shape[axis] for axis in axes])
        column = np.expand_dims(column, numbers.offset_dims) if gathers else column
        chosen = at(options[0][1])
        for index, fixed in options[1:]:
            chosen = algebra.select(algebra.apply(ops.AT_MOST, index, column), at(fixed), chosen)
        return chosen

    return [at(operands[1] if gathers else np.array(operands[data:], np.int32))]


def overwrite(algebra: Algebra, equation: Equation, old: Refs, indices: Refs, new: Refs) -> Refs:
    if equation.params["update_jaxpr"] is not None:
        raise Unsuitable("A scatter applies a function.")
    results = np.append(old, ZERO)  # The spare last place takes what goes nowhere.
    results[moves.scattered(equation, algebra.values(indices))] = new
    return results[:-1].reshape(old.shape)


def scatter(
    combine: Callable[[Refs, Refs], Refs],
    empty: Any,
    algebra: Algebra,
    equation: Equation,
    old: Refs,
    indices: Refs,
    new: Refs,
) -> Refs:
    if algebra.is_constant(indices).all():
        targets = moves.scattered(equation, algebra.values(indices))
        terms = np.append(old, np.where(targets == moves.NOWHERE, empty, new))
        groups = np.append(np.arange(old.size), targets)
        return algebra.reduce(combine, empty, terms, groups, old.size).reshape(old.shape)
    numbers = equation.params["dimension_numbers"]
    lengths = [old.shape[axis] for axis in numbers.scatter_dims_to_operand_dims]
    column, options = _options(algebra, indices, lengths)
    column = algebra.min(algebra.max(column, options[0][0]), options[-1][0])
    for index, fixed in options:
        here = np.expand_dims(algebra.apply(ops.EQUAL, column, index), numbers.update_window_dims)
        old = scatter(
            combine, empty, algebra, equation, old, fixed, algebra.select(here, new, empty)
        )
    return old


def _options(
    algebra: Algebra, indices: Refs, lengths: list[int]
) -> tuple[Refs, list[tuple[Refs, Refs]]]:
    """The first unknown index, and each value that it may have with `indices` fixed at that.

    The values reach one past each end of its axis, and those stand for all that are out of range.
    """
    unknown = [not algebra.is_constant(indices[..., k]).all() for k in range(len(lengths))]
    if np.prod(lengths, where=unknown) > MOST_CHOICES:
        raise Unsuitable("An index has too many possible values.")
    position = unknown.index(True)
    values = algebra.constant(range(-1, lengths[position] + 1))
    mask = np.arange(len(lengths)) == position
    return indices[..., position], [(value, np.where(mask, value, indices)) for value in values]
