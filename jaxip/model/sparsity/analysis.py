"""Follow dependence through the derivative's own program.

The program analysed is the product that the solver will run, so custom derivative rules are seen
as they act. Only constants of the trace are taken as known, so the pattern holds for every point
and argument. An operation without a rule makes each output depend on all of its inputs.

No value is taken from float arithmetic, which compiled code may round otherwise. The indices and
masks that a model computes in that way are known because `jaxutil.pinning` has made them data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxip.jaxutil import windows
from jaxip.jaxutil.moves import positions
from jaxip.jaxutil.primitives import Equation, called, carry_span, evaluate, traced
from jaxip.model.sparsity.folding import fold
from jaxip.model.sparsity.rules import RULES
from jaxip.model.sparsity.values import (
    Constant,
    Dependent,
    Rounded,
    TooDense,
    Value,
    everything,
    route,
    take,
    union,
)

MOST_UNROLLED = 200_000  # Operations of one scan that are followed one by one.


def pattern(product: Callable[..., Array], vector: Any, *unknown: Any) -> sparse.csr_array | None:
    """The entries of `product(vector, *unknown)`, linear in `vector`, that can be nonzero.

    Only the inputs' types are used. The result is `None` if too many entries can be nonzero.
    """
    closed = jax.make_jaxpr(product)(vector, *unknown)
    identity = Dependent(sparse.eye_array(vector.size, dtype=bool, format="csr"))
    try:
        with jax.core.eval_context():
            (result,) = _evaluate(closed, [identity] + [None] * (len(closed.in_avals) - 1))
    except TooDense:
        return None
    if isinstance(result, Dependent):
        return result.on
    return sparse.csr_array((closed.out_avals[0].size, vector.size), dtype=bool)


def _known(value: Any) -> Value:
    return None if isinstance(value, jax.core.Tracer) else Constant(lambda: value)


def _evaluate(closed: Any, inputs: Sequence[Value]) -> list[Value]:
    return evaluate(closed, inputs, _equation, _known)


def _equation(equation: Equation, inputs: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if call := called(equation, inputs):
        return _evaluate(*call)
    if not any(isinstance(value, Dependent) for value in inputs):
        return fold(equation, inputs)
    if name in windows.RULES:
        spelled = functools.partial(windows.RULES[name], **equation.params)
        return _evaluate(traced(spelled, [atom.aval for atom in equation.invars]), inputs)
    rule = {"scan": _scan, "cond": _branch}.get(name) or RULES.get(name)
    outputs = rule(equation, inputs) if rule else None
    return outputs or [everything(inputs, var.aval.shape) for var in equation.outvars]


def _branch(equation: Equation, inputs: list[Value]) -> list[Value]:
    branches = equation.params["branches"]
    if isinstance(inputs[0], Constant):
        return _evaluate(branches[int(inputs[0].value)], inputs[1:])
    outcomes = [_evaluate(branch, inputs[1:]) for branch in branches]
    return [union(list(options)) for options in zip(*outcomes, strict=True)]


def _computed(value: Value) -> Value:
    """Computing a loop's constants at each step keeps their chain of pending work short."""
    if isinstance(value, Rounded):
        return Rounded(value.support.view)
    return _known(value.value) if isinstance(value, Constant) else value


def _scan(equation: Equation, inputs: list[Value]) -> list[Value] | None:
    """Unroll the loop."""
    params = equation.params
    length, (first, last) = params["length"], carry_span(params)
    if length * len(params["jaxpr"].eqns) > MOST_UNROLLED:
        return None

    def piece(value: Value, places: np.ndarray, step: int) -> Value:
        if isinstance(value, Dependent):
            return take(value, places[step, ...])
        if isinstance(value, Rounded):
            return Rounded(lambda: value.support[step])
        return value and Constant(lambda: value.value[step])

    places = [positions(atom.aval.shape) for atom in equation.invars[last:]]
    carry = inputs[first:last]
    stacked: dict[int, list[Any]] = {}
    for step in range(length)[:: -1 if params["reverse"] else 1]:
        slices = [
            piece(value, place, step) for value, place in zip(inputs[last:], places, strict=True)
        ]
        outputs = _evaluate(params["jaxpr"], [*inputs[:first], *carry, *slices])
        carry, stacked[step] = outputs[: last - first], outputs[last - first :]
        carry = [_computed(value) for value in carry]

    def stack(number: int, shape: tuple[int, ...]) -> Value:
        steps = [step for step in range(length) if isinstance(stacked[step][number], Dependent)]
        if not steps:
            return None
        joined = sparse.vstack([stacked[step][number].on for step in steps], "csr")
        targets = positions(shape)[steps]
        return route(Dependent(joined), positions(targets.shape), targets, positions(shape).size)

    return carry + [
        stack(i, var.aval.shape) for i, var in enumerate(equation.outvars[last - first :])
    ]
