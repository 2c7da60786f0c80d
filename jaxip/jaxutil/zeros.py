"""Mark the operations of a model in which a constant zero is an ordinary number.

Elsewhere a compiler may treat it as an entry that a sparse matrix does not store: its products
and its sign vanish, which is what makes derivatives cheap. That changes a value only where the
other factor is infinite or NaN, or where something reads the sign. Just those operations get the
mark, and their derivatives do not.

Sums, products and sines of the variables and of moderate constants are taken to be finite.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Literal

from jaxip.jaxutil import primitives
from jaxip.jaxutil.primitives import ELEMENTWISE, MOVES, PLAIN_CALLS, Equation, opened

SCOPE = "exact_zeros"
MODERATE = 2.0**40  # A product of three such numbers is finite in float32.
MOST_REMEMBERED = 1024

COPIES = frozenset(MOVES).union(
    "abs convert_element_type copy device_put neg pvary scatter select_n stop_gradient".split()
)
TOTALS = frozenset("cumsum dot_general reduce_sum scatter-add".split())  # They start from a zero.
SUMS = TOTALS.union("add add_any scatter-sub select_n sub".split())
PRODUCTS = frozenset("conv_general_dilated cumprod div dot_general mul reduce_prod".split()) | {
    "scatter-mul"
}
KEEP_FINITE = (COPIES | SUMS).union(
    """atan atan2 ceil clamp cos erf floor iota logistic max min mul reduce_max reduce_min round
    sign sin square tanh""".split()
)
DROP_SIGN = frozenset("abs acos cos cosh exp log logistic square".split())
# With the first operand in which they tell −0 from +0.
READ_SIGN = {"div": 1} | dict.fromkeys(
    """atan2 bitcast_convert_type digamma eq_to integer_pow le_to lt_to nextafter pow rsqrt
    top_k""".split(),
    0,
)


class May(enum.Flag):
    """What some entry of an array of floats may be."""

    CONSTANT = enum.auto()
    ZERO = enum.auto()
    """And known to be so while compiling."""
    VARYING = enum.auto()
    INFINITE = enum.auto()
    """Or NaN."""


Path = tuple[int, ...]  # Positions of equations and of their functions, from the outside in.
Name = tuple[Path, int]  # A variable at one place where its function is called.


class Step(NamedTuple):
    """An equation on its floats. Without one, it hands a value into or out of a function."""

    inputs: list[Name]
    outputs: list[Name]
    equation: Equation = None
    path: Path = ()

    @property
    def name(self) -> str:
        return self.equation.primitive.name if self.equation else "copy"

    @property
    def power(self) -> int:
        return self.equation.params["y"] if self.name == "integer_pow" else 0


def is_exact(equation: Equation) -> bool:
    return SCOPE in [scope.name for scope in equation.source_info.name_stack.stack]


def is_mark(equation: Equation) -> bool:
    """Whether its custom rule is that of `mark`, which is the usual derivative."""
    inner = primitives.inner_equations(equation)
    return equation.primitive.name == "custom_jvp_call" and len(inner) == 1 and is_exact(*inner)


def mark(closed: ClosedJaxpr, variables: int) -> ClosedJaxpr:
    """`closed` with its marks. Its first inputs are the `variables`, and the others any data."""
    facts: dict[Name, May] = {
        ((), id(var)): May.VARYING if number < variables else May.VARYING | May.INFINITE
        for number, var in enumerate(closed.jaxpr.invars)
    }
    steps = list(_steps(closed, (), facts))
    _spread(steps, facts)
    signed = _signed(steps, facts)
    paths = [step.path for step in steps if _needs_mark(step, facts, signed)]
    return _marked(closed, (), {path[:end] for path in paths for end in range(len(path) + 1)})


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _functions(equation: Equation) -> list[tuple[Any, Sequence[Any], Sequence[Any]]]:
    """Each function in an equation, with the atoms that it takes and those that it gives."""
    name, params = equation.primitive.name, equation.params
    inputs, outputs = equation.invars, equation.outvars
    if name == "cond":
        return [(case, inputs[1:], outputs) for case in params["branches"]]
    if name == "scan":
        return [(params["jaxpr"], inputs, outputs)]
    if name == "while":
        tests = params["cond_nconsts"]
        return [
            (params["cond_jaxpr"], [*inputs[:tests], *outputs], []),
            (params["body_jaxpr"], inputs[tests:], outputs),
        ]
    call = primitives.called(equation, inputs)
    return [(*call, outputs)] if call else []


def _carry(equation: Equation, atoms: Sequence[Any]) -> Sequence[Any]:
    """The carry among the inputs of a loop, or of its body."""
    if equation.primitive.name == "scan":
        return atoms[slice(*primitives.carry_span(equation.params))]
    return atoms[len(atoms) - len(equation.outvars) :] if equation.primitive.name == "while" else []


def _steps(closed: Any, path: Path, facts: dict[Name, May]) -> Iterator[Step]:
    """All steps at any depth. The constants that it meets are added to the `facts`."""
    jaxpr, constants = opened(closed)
    for var, value in zip(jaxpr.constvars, constants, strict=True):
        if _is_float(var):
            facts[path, id(var)] = _of_constant(value)

    def names(atoms: Sequence[Any], path: Path = path) -> list[Name]:
        floats = list(filter(_is_float, atoms))
        facts.update({(path, id(a)): _of_constant(a.val) for a in floats if isinstance(a, Literal)})
        return [(path, id(atom)) for atom in floats]

    def handed(sources: list[Name], targets: list[Name]) -> Iterator[Step]:
        return (Step([a], [b]) for a, b in zip(sources, targets, strict=False))

    for position, equation in enumerate(jaxpr.eqns):
        functions = _functions(equation)
        if not functions:
            yield Step(names(equation.invars), names(equation.outvars), equation, (*path, position))
        yield from handed(names(_carry(equation, equation.invars)), names(equation.outvars))
        for number, (function, inputs, outputs) in enumerate(functions):
            inner, within = opened(function)[0], (*path, position, number)
            yield from handed(names(inputs), names(inner.invars, within))
            yield from _steps(function, within, facts)
            yield from handed(names(inner.outvars, within), names(outputs))
            carry = names(_carry(equation, inner.invars), within)
            yield from handed(names(inner.outvars, within), carry)


def _of_constant(value: Any) -> May:
    if isinstance(value, jax.core.Tracer):
        return May.VARYING | May.INFINITE
    sizes = np.abs(np.asarray(value))
    found = May.CONSTANT if sizes.all() else May.CONSTANT | May.ZERO
    return found if np.all(sizes <= MODERATE) else found | May.INFINITE


def _of_results(step: Step, operands: list[May]) -> May:
    name, zero = step.name, May.CONSTANT | May.ZERO
    some = functools.reduce(May.__or__, operands, May(0))
    if name == "convert_element_type" and step.equation.invars[0].aval.dtype == bool:
        return May.CONSTANT | May.VARYING  # XLA takes a product with a flag for a selection.
    if not operands:
        return zero | May.VARYING | (May(0) if name in KEEP_FINITE else May.INFINITE)
    if name == "gather" and step.equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        fill = step.equation.params["fill_value"]
        return some | _of_constant(np.nan if fill is None else fill)
    if name in COPIES:
        return some
    absorbs = May.ZERO in some and (name in PRODUCTS or name not in ELEMENTWISE)
    constant = absorbs or all(May.CONSTANT in each for each in operands)
    finite = (
        name in KEEP_FINITE or step.power > 0 or (name == "div" and operands[1] == May.CONSTANT)
    )
    found = some & (May.VARYING | May.INFINITE)
    return found | (zero if constant else May(0)) | (May(0) if finite else May.INFINITE)


def _until_stable(size: Callable[[], int], sweep: Callable[[], None]) -> None:
    before = -1
    while before != size():  # It only grows, and the function is finite.
        before = size()
        sweep()


def _spread(steps: Sequence[Step], facts: dict[Name, May]) -> None:
    def sweep() -> None:
        for step in steps:
            found = _of_results(step, [facts.get(name, May(0)) for name in step.inputs])
            facts.update({name: facts.get(name, found) | found for name in step.outputs})

    _until_stable(lambda: sum(each.value for each in facts.values()), sweep)


def _signed(steps: Sequence[Step], facts: dict[Name, May]) -> set[Name]:
    """The values in which the sign of a zero may change a result."""
    signed: set[Name] = set()

    def sweep() -> None:
        for step in reversed(steps):
            name, inputs = step.name, step.inputs
            shifts = name in ("add", "sub") and May.CONSTANT in map(facts.get, inputs)
            even = (name == "mul" and len(set(inputs)) == 1) or (step.power or 1) % 2 == 0
            if not (name in DROP_SIGN or shifts or even):
                passes = not signed.isdisjoint(step.outputs)
                reads = READ_SIGN.get(name) if step.power <= 0 else None
                signed.update(inputs if passes else () if reads is None else inputs[reads:])

    _until_stable(signed.__len__, sweep)
    return signed


def _needs_mark(step: Step, facts: dict[Name, May], signed: set[Name]) -> bool:
    name, operands = step.name, [facts[each] for each in step.inputs]
    if not step.outputs or name not in SUMS | PRODUCTS:
        return False
    zeros = [May.ZERO in each for each in operands]
    if step.outputs[0] in signed and (any(zeros) or name in TOTALS):
        return True
    if name == "div":
        return zeros[0] and operands[1] != May.CONSTANT
    pairs = zip(zeros, operands[::-1], strict=True)
    return name in PRODUCTS and any(zero and May.INFINITE in other for zero, other in pairs)


def _marked(closed: Any, path: Path, paths: set[Path]) -> Any:
    """`paths` lead to the equations that get the mark."""
    if path not in paths:
        return closed
    jaxpr, constants = opened(closed)
    equations = [
        _with_mark(equation, (*path, position), paths) if (*path, position) in paths else equation
        for position, equation in enumerate(jaxpr.eqns)
    ]
    jaxpr = jaxpr.replace(eqns=equations)
    return ClosedJaxpr(jaxpr, constants) if isinstance(closed, ClosedJaxpr) else jaxpr


def _with_mark(equation: Equation, path: Path, paths: set[Path]) -> Equation:
    name, functions, origin = equation.primitive.name, _functions(equation), equation.source_info
    if not functions or name == "custom_jvp_call":
        wrapped = _wrapper(_Operation(primitives.signature(equation), equation))
        return wrapped.replace(invars=equation.invars, outvars=equation.outvars, source_info=origin)
    keys = {"cond": ["branches"], "scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}
    if name in keys or name in PLAIN_CALLS:
        inner = [_marked(each[0], (*path, number), paths) for number, each in enumerate(functions)]
        values = [tuple(inner)] if name == "cond" else inner
        changes = zip(keys.get(name) or [PLAIN_CALLS[name]], values, strict=True)
        return equation.replace(params=equation.params | dict(changes))
    # It may have no forward derivative to set apart, so that all of it is exact.
    return equation.replace(source_info=origin.replace(name_stack=origin.name_stack.extend(SCOPE)))


@dataclasses.dataclass(frozen=True)
class _Operation:
    signature: Any
    equation: Equation = dataclasses.field(compare=False)


@functools.lru_cache(MOST_REMEMBERED)
def _wrapper(operation: _Operation) -> Equation:
    """An equation whose value has the mark. There is one of each, so that models compare equal."""
    equation = operation.equation

    @jax.custom_jvp
    def exact(*operands: Array) -> list[Array]:
        with jax.named_scope(SCOPE):
            return primitives.bind(equation, operands)

    def derivative(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = {i: each for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)}

        def plain(changed: dict[int, Array]) -> list[Array]:
            return primitives.bind(equation, [changed.get(*pair) for pair in enumerate(operands)])

        return exact(*operands), jax.jvp(plain, [{i: operands[i] for i in moving}], [moving])[1]

    exact.defjvp(derivative, symbolic_zeros=True)
    (wrapped,) = primitives.traced(exact, [atom.aval for atom in equation.invars]).eqns
    return wrapped
