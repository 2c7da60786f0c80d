"""How dependence flows through one operation. A rule returns `None` if it cannot tell."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxip.jaxutil import moves
from jaxip.jaxutil.moves import NOWHERE, positions
from jaxip.jaxutil.primitives import ELEMENTWISE, MOVES, Equation
from jaxip.model.sparsity.values import (
    Constant,
    Dependent,
    Rounded,
    Value,
    route,
    take,
    union,
)

Rule = Callable[[Equation, list[Value]], list[Value] | None]


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _elementwise(equation: Equation, inputs: list[Value]) -> list[Value]:
    name, shape = equation.primitive.name, _shape(equation.outvars[0])
    parts: list[Value] = []
    for number, (value, atom) in enumerate(zip(inputs, equation.invars, strict=True)):
        if not isinstance(value, Dependent):
            continue
        origins = np.broadcast_to(positions(_shape(atom)), shape)
        if name == "mul" and isinstance(other := inputs[1 - number], Constant | Rounded):
            origins = np.where(other.support, origins, -1)
        elif name == "select_n" and isinstance(which := inputs[0], Constant):
            origins = np.where(which.value == number - 1, origins, -1)
        elif _shape(atom) == shape:
            parts.append(value)
            continue
        parts.append(take(value, origins))
    return [union(parts)]


def _move(equation: Equation, inputs: list[Value]) -> list[Value] | None:
    """Run the operation on the entries' numbers, to see where each goes."""
    data = MOVES[equation.primitive.name] or len(inputs)
    indices = [value.value for value in inputs[data:] if isinstance(value, Constant)]
    if data + len(indices) < len(inputs):
        return None
    numbered: list[np.ndarray] = []
    sources: list[sparse.csr_array] = []
    for value, atom in zip(inputs[:data], equation.invars, strict=False):
        if isinstance(value, Dependent):
            numbered.append(positions(_shape(atom)) + sum(source.shape[0] for source in sources))
            sources.append(value.on)
        else:
            numbered.append(np.full(_shape(atom), NOWHERE, np.int32))
    stacked = Dependent(sparse.vstack(sources, "csr"))
    return [take(stacked, moved) for moved in moves.move(equation, numbered + indices, NOWHERE)]


def _pooled(value: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Value:
    """Each entry depends on all that its neighbours along these `axes` do."""
    if not isinstance(value, Dependent):
        return None
    pools = positions([1 if axis in axes else length for axis, length in enumerate(shape)])
    return take(route(value, positions(shape), pools, pools.size), np.broadcast_to(pools, shape))


def _gather(equation: Equation, inputs: list[Value]) -> list[Value] | None:
    """An index that the data decides may point anywhere along its own axes, and only those."""
    if isinstance(inputs[1], Constant):
        return _move(equation, inputs)
    shape, indices = map(_shape, equation.invars)
    pooled = _pooled(inputs[0], shape, equation.params["dimension_numbers"].start_index_map)
    if pooled is None or isinstance(inputs[1], Dependent):
        return None
    return _move(equation, [pooled, Constant(lambda: np.zeros(indices, int))])


def _triangular_solve(equation: Equation, inputs: list[Value]) -> list[Value] | None:
    """Each right side of each matrix of a stack is solved on its own."""
    if isinstance(inputs[0], Dependent):
        return None
    shape = _shape(equation.invars[1])
    return [_pooled(inputs[1], shape, [len(shape) - 1 - equation.params["left_side"]])]


def _scatter(equation: Equation, inputs: list[Value]) -> list[Value] | None:
    operand, indices, updates = inputs
    if isinstance(indices, Dependent):
        return None
    if not isinstance(indices, Constant):
        first = Constant(lambda: np.zeros(_shape(equation.invars[1]), int))
        (placed,) = _scatter(equation, [None, first, updates]) or [None]
        axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
        return [union([operand, _pooled(placed, _shape(equation.invars[0]), axes)])]
    shape, targets = _shape(equation.invars[0]), moves.scattered(equation, indices.value)
    if equation.primitive.name == "scatter" and isinstance(operand, Dependent):
        operand = take(operand, np.where(np.isin(positions(shape), targets), -1, positions(shape)))
    if isinstance(updates, Dependent):
        updates = route(updates, positions(targets.shape), targets, math.prod(shape))
    return [union([operand, updates])]


def _reduce(equation: Equation, inputs: list[Any]) -> list[Value]:
    result = positions(_shape(equation.outvars[0]))
    targets = np.expand_dims(result, tuple(equation.params["axes"]))
    return [route(inputs[0], positions(_shape(equation.invars[0])), targets, result.size)]


def _cumulate(equation: Equation, inputs: list[Any]) -> list[Value]:
    """Sum over distances that double, so that no quadratic index array is formed."""
    (total,), places = inputs, positions(_shape(equation.invars[0]))
    lines = moves.in_cumulative_order(equation, places)
    for power in range((len(lines) - 1).bit_length()):
        total = union([total, route(total, lines[: -(2**power)], lines[2**power :], places.size)])
    return [total]


def _contract(equation: Equation, inputs: list[Value]) -> list[Value]:
    operands = moves.factor_positions(equation, 0), moves.factor_positions(equation, 1)
    result = positions((*operands[0].shape[:2], operands[1].shape[1]))
    parts: list[Value] = []
    for side, (value, other) in enumerate([inputs, inputs[::-1]]):
        if not isinstance(value, Dependent):
            continue
        mine, targets = operands[side], result.swapaxes(1, 2) if side else result
        if isinstance(other, Constant | Rounded) and not other.support.all():
            batch, theirs, inner = np.nonzero(other.support.ravel()[operands[1 - side]])
            parts.append(
                route(value, mine[batch, :, inner], targets[batch, :, theirs], result.size)
            )
        else:
            sums = positions((*mine.shape[:2], 1))
            parts.append(route(route(value, mine, sums, sums.size), sums, targets, result.size))
    return [union(parts)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys("complex conj fma fmuladd imag name real".split(), _elementwise),
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], _scatter),
    "reduce_sum": _reduce,
    "cumsum": _cumulate,
    "dot_general": _contract,
    "gather": _gather,
    "triangular_solve": _triangular_solve,
}
