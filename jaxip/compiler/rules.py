"""The rule for each primitive. It takes the translator, the equation and its operands."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxip.compiler import control, elementwise, encodings, foreign, indexing, matrices, reductions
from jaxip.compiler.arrays import Value
from jaxip.compiler.control import Translator
from jaxip.compiler.graph import Unsupported
from jaxip.compiler.ir import BOOL
from jaxip.jaxutil.primitives import MOVES, Equation

Rule = Callable[..., Any]

IDENTITIES = """copy device_put fence layout_constraint mesh_cast name pvary random_clone
    random_unwrap random_wrap reshard sharding_constraint stage stop_gradient
    xla_metadata_value""".split()
REDUCTIONS = {"prod": "mul", "sum": "add"} | {op: op for op in "and max min or xor".split()}


def _on_arrays(rule: Rule) -> Rule:
    return lambda translator, *rest: rule(translator.arrays, *rest)


def _elementwise(translator: Translator, equation: Equation, *inputs: Value) -> Value:
    arrays, name = translator.arrays, equation.primitive.name
    if (
        name in elementwise.PLAIN
        and inputs[0].dtype == inputs[-1].dtype == equation.outvars[0].aval.dtype != BOOL
    ):
        return arrays.each(functools.partial(arrays.apply, name), *inputs)
    rule = elementwise.RULES[name]
    return arrays.each(functools.partial(rule, arrays, **equation.params), *inputs)


def _reduce(translator: Translator, equation: Equation, value: Value) -> Value:
    op = REDUCTIONS[equation.primitive.name.removeprefix("reduce_")]
    op = elementwise.LOGICAL.get(op, op) if value.dtype == bool else op
    return reductions.along(translator.arrays, op, value, equation.params["axes"])


def _iota(_: Translator, equation: Equation) -> Value:
    kind, axis = equation.outvars[0].aval, equation.params["dimension"]
    return np.broadcast_to(np.indices(kind.shape, sparse=True)[axis].astype(kind.dtype), kind.shape)


def _bitcast(translator: Translator, equation: Equation, value: Value) -> Value:
    """A wide number is a last axis of narrow ones, the least significant first."""
    arrays, dtype = translator.arrays, equation.outvars[0].aval.dtype
    compute, (old, new) = arrays.compute, (np.dtype(f"u{a.itemsize}") for a in (value.dtype, dtype))
    bits = compute("bitcast", value, dtype=old)
    if old.itemsize > new.itemsize:
        shifts = np.arange(0, 8 * old.itemsize, 8 * new.itemsize, dtype=old)
        bits = compute("convert", compute("shr", bits.reshape((*bits.shape, 1)), shifts), dtype=new)
    elif old.itemsize < new.itemsize:
        shifts = np.arange(0, 8 * new.itemsize, 8 * old.itemsize, dtype=new)
        bits = compute("shl", compute("convert", bits, dtype=new), shifts)
        bits = reductions.along(arrays, "or", bits, [len(bits.shape) - 1])
    return compute("bitcast", bits, dtype=dtype)


def _barrier(translator: Translator, _: Equation, *values: Value) -> list[Value]:
    """A long array that comes from many nodes is gathered, so that later passes are one loop."""
    return [translator.arrays.packed(a) if a.size > control.MOST_SCALARS else a for a in values]


def _platform_index(_: Translator, equation: Equation) -> Value:
    """The branch for a CPU, or else the default one."""
    choices = equation.params["platforms"]
    fitting = [number for number, names in enumerate(choices) if names is None or "cpu" in names]
    if not fitting:
        raise Unsupported("it has no branch for a CPU")
    return np.asarray(fitting[0], equation.outvars[0].aval.dtype)


# These do not look at the entries, and so take those of `encodings` too.
ON_ANY_TYPE: dict[str, Rule] = {
    **dict.fromkeys(IDENTITIES, lambda _, __, *operands: list(operands)),
    **dict.fromkeys(["empty", "empty2"], lambda _, equation: encodings.blank(*equation.outvars)),
    "branch": control.branch,
    "cond": control.cond,
    "optimization_barrier": _barrier,
    "scan": control.scan,
    "while": control.while_loop,
}
RULES: dict[str, Rule] = {
    **ON_ANY_TYPE,
    **dict.fromkeys(MOVES, _on_arrays(indexing.move)),
    **dict.fromkeys([*indexing.COMBINE, "scatter-sub"], _on_arrays(indexing.scatter)),
    **dict.fromkeys(elementwise.RULES, _elementwise),
    **{f"reduce_{name}": _reduce for name in REDUCTIONS},
    "bitcast_convert_type": _bitcast,
    "cholesky": _on_arrays(matrices.cholesky),
    "dot_general": _on_arrays(matrices.dot_general),
    "dynamic_slice": _on_arrays(indexing.dynamic_slice),
    "dynamic_update_slice": _on_arrays(indexing.dynamic_update_slice),
    "gather": _on_arrays(indexing.gather),
    "iota": _iota,
    "platform_index": _platform_index,
    "should_stop": _on_arrays(foreign.should_stop),
    "triangular_solve": _on_arrays(matrices.triangular_solve),
}
# These take a few operations for each entry.
SIMPLE = frozenset(RULES).union("argmax argmin complex conj cumsum imag real".split())


def register(primitive: str, rule: Rule) -> None:
    """Add the rule for a primitive that is defined above the compiler. It must take any type."""
    RULES[primitive] = ON_ANY_TYPE[primitive] = rule


def rule_for(equation: Equation) -> Rule | None:
    name = equation.primitive.name
    special = encodings.is_needed(equation) or indexing.applies_function(equation)
    return (ON_ANY_TYPE if special else RULES).get(name)
