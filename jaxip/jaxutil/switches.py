"""Which branch each `abs`, `max`, comparison and the like of a traced function takes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil.primitives import Equation, bind, called, carry_span, evaluate, inner_equations
from jaxip.jaxutil.sources import source_line

COMPARISONS = "ge", "gt", "le", "lt"
# From the operands and the result, the branch of each entry.
_BRANCHES: dict[str, Callable[..., Any]] = {
    "abs sign": lambda x, _: x >= 0,
    "max min": lambda a, b, _: a >= b,
    "ceil floor ge gt le lt round": lambda *arrays: arrays[-1],
    "clamp": lambda _, x, __, result: x == result,
}
BRANCHES = {name: rule for names, rule in _BRANCHES.items() for name in names.split()}
EXTREMES = {"reduce_max": "max", "reduce_min": "min"}
NAMES = EXTREMES | {"clamp": "clip"}
SCRAMBLE = np.uint32(2654435761)  # An odd multiplier, which spreads neighbouring numbers apart.

# For each operation and line, a checksum of the branches that it took.
Marks = dict[str, Array]


def are_in(equations: Sequence[Equation]) -> bool:
    return any(_is_switch(each) or are_in(inner_equations(each)) for each in equations)


def marks(closed: Any, inputs: Sequence[Any]) -> Marks:
    """A mark differs between two inputs if the branches do, but for a rare collision."""
    with jax.numpy_rank_promotion("allow"):
        return _run(closed, inputs, ())[1]


def _is_switch(equation: Equation) -> bool:
    name = equation.primitive.name
    is_listed = name in BRANCHES or name in EXTREMES
    return is_listed and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)


def _run(closed: Any, inputs: Sequence[Any], around: tuple[Equation, ...]) -> tuple[Any, Marks]:
    """`around` holds the equations that called this function, the innermost first."""
    found: Marks = {}

    def rule(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        outputs, new = _step(equation, operands, (equation, *around))
        found.update({label: _mixed(found.get(label, 0), mark) for label, mark in new.items()})
        return outputs

    return evaluate(closed, inputs, rule), found


def _step(equation: Equation, operands: list[Any], path: tuple[Equation, ...]) -> tuple[Any, Marks]:
    name, params = equation.primitive.name, equation.params
    if are_in(inner_equations(equation)):
        if call := called(equation, operands):
            return _run(*call, path)
        if name in CONTROL:
            return CONTROL[name](params, operands, path)
    outputs = bind(equation, operands)
    if not _is_switch(equation):
        return outputs, {}
    if name in EXTREMES:
        branches = operands[0] == jnp.expand_dims(outputs[0], params["axes"])
    else:
        branches = BRANCHES[name](*operands, *outputs)
    return outputs, {_label(path): _checksum(jnp.asarray(branches).astype(np.int32))}


def _scan(params: dict[str, Any], operands: list[Any], path: Any) -> tuple[Any, Marks]:
    first, last = carry_span(params)

    def step(carry: list[Any], slices: list[Any]) -> Any:
        outputs, found = _run(params["jaxpr"], [*operands[:first], *carry, *slices], path)
        return outputs[: last - first], (outputs[last - first :], found)

    start, tables = operands[first:last], operands[last:]
    carry, (rows, found) = lax.scan(step, start, tables, params["length"], params["reverse"])
    return [*carry, *rows], jax.tree.map(_checksum, found)


def _while(params: dict[str, Any], operands: list[Any], path: Any) -> tuple[Any, Marks]:
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def step(carry: list[Any]) -> tuple[Any, Marks]:
        return _run(params["body_jaxpr"], [*operands[first:last], *carry], path)

    def goes_on(state: Any) -> Array:
        return evaluate(params["cond_jaxpr"], [*operands[:first], *state[0]], bind)[0]

    def marking(state: Any) -> Any:
        carry, found = step(state[0])
        return carry, jax.tree.map(_mixed, state[1], found)

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, operands[last:])[1])
    return lax.while_loop(goes_on, marking, (operands[last:], none))


def _cond(params: dict[str, Any], operands: list[Any], path: Any) -> tuple[Any, Marks]:
    def case(branch: Any, none: Marks) -> Any:
        outputs, found = _run(branch, operands[1:], path)
        return outputs, none | found

    kinds = [jax.eval_shape(lambda b=branch: case(b, {})[1]) for branch in params["branches"]]
    none = {label: jnp.zeros((), np.uint32) for each in kinds for label in each}
    return lax.switch(operands[0], [lambda b=b: case(b, none) for b in params["branches"]])


CONTROL = {"cond": _cond, "scan": _scan, "while": _while}


def _mixed(earlier: Any, mark: Array) -> Array:
    return jnp.asarray(earlier, np.uint32) * SCRAMBLE + mark


def _checksum(numbers: Array) -> Array:
    places = (jnp.arange(numbers.size, dtype=np.uint32) + 1) * SCRAMBLE
    weights = (places ^ (places >> 15)) * SCRAMBLE | 1
    return jnp.sum(numbers.ravel().astype(np.uint32) * weights, dtype=np.uint32)


def _label(path: tuple[Equation, ...]) -> str:
    """Such as "`relu` at model.py:12". A library's function goes by its own name."""
    name, line = path[0].primitive.name, source_line(path)
    name = NAMES.get(name, name)
    for equation in path if line else ():
        name = equation.params["name"].strip("_") if equation.primitive.name == "jit" else name
        if source_line([equation]) == line:
            break
    what = "the comparison" if name in COMPARISONS else f"`{name}`"
    return f"{what} at {line}" if line else what
