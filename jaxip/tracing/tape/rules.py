"""JAX's primitives in scalars. A rule takes the algebra, the equation, and its operands."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxip.tracing import moves
from jaxip.tracing.primitives import MOVES, Equation
from jaxip.tracing.tape import indexing, matrices
from jaxip.tracing.tape import operations as ops
from jaxip.tracing.tape.algebra import Algebra, negate
from jaxip.tracing.tape.graph import INFINITY, MINUS_INFINITY, ONE, ZERO, Refs, Unsuitable

Rule = Callable[..., Any]

IDENTITIES = """copy copy_p device_put fence name optimization_barrier pvary stop_gradient
    xla_metadata_value""".split()
# How two terms combine, and the term that changes nothing.
MONOIDS: dict[str, tuple[Any, Any]] = {
    "sum": (Algebra.add, ZERO),
    "prod": (Algebra.mul, ONE),
    "max": (Algebra.max, MINUS_INFINITY),
    "min": (Algebra.min, INFINITY),
    "and": (Algebra.both, ONE),
    "or": (Algebra.either, ZERO),
}
SHARED_DIVISOR = 8
SCATTERS = {"add": "sum", "mul": "prod", "max": "max", "min": "min"}


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _plain(function: Rule) -> Rule:
    return lambda algebra, _, *operands: function(algebra, *operands)


def _logical(rule: Rule) -> Rule:
    def on_flags(algebra: Algebra, equation: Equation, *operands: Refs) -> Refs:
        if equation.outvars[0].aval.dtype != bool:
            raise Unsuitable("A tape has no bits.")
        return rule(algebra, equation, *operands)

    return on_flags


def _function(operation: ops.Operation) -> Rule:
    return lambda algebra, _, *operands: algebra.apply(operation, *operands)


def _truncate(algebra: Algebra, a: Refs) -> Refs:
    whole = algebra.apply(ops.FUNCTIONS["floor"], algebra.abs(a))
    return algebra.select(algebra.less(a, ZERO), negate(whole), whole)


def _divide(algebra: Algebra, equation: Equation, a: Refs, b: Refs) -> Refs:
    if not _is_float(equation.outvars[0]):
        return _truncate(algebra, algebra.div(a, b))
    # As in XLA, a divisor that many share is inverted once.
    shared = np.broadcast(a, b).size >= SHARED_DIVISOR * np.unique(b).size
    return (
        algebra.mul(a, algebra.div(ONE, b)) if shared and np.all(b != ZERO) else algebra.div(a, b)
    )


def _integer_power(algebra: Algebra, equation: Equation, base: Refs) -> Refs:
    exponent, power = equation.params["y"], np.full_like(base, ONE)
    for digit in f"{abs(exponent):b}":
        power = algebra.mul(power, power)
        power = algebra.mul(power, base) if digit == "1" else power
    return power if exponent >= 0 else algebra.div(ONE, power)


def _power(algebra: Algebra, _: Equation, base: Refs, exponent: Refs) -> Refs:
    """The usual exponents and those of their derivatives need no call to the library."""
    root = algebra.apply(ops.SQRT, base)
    powers = {0: ONE, 1: base, 2: algebra.mul(base, base), 0.5: root, 1.5: algebra.mul(base, root)}
    known = tuple((exponent == algebra.constant(each), power) for each, power in powers.items())
    return algebra.apply(ops.FUNCTIONS["pow"], base, exponent, known=known)


def _differ(algebra: Algebra, a: Any, b: Any) -> Refs:
    return algebra.invert(algebra.apply(ops.EQUAL, a, b))


def _sorted(compare: Rule) -> Rule:
    """In the order of a sort, which JAX gives only NaNs and zeros without a sign. NaN is last."""

    def rule(algebra: Algebra, equation: Equation, a: Refs, b: Refs) -> Refs:
        lost_a, lost_b = (_differ(algebra, each, each) for each in (a, b))
        by_rank = compare(algebra, equation, lost_a, lost_b)
        return algebra.select(
            algebra.either(lost_a, lost_b), by_rank, compare(algebra, equation, a, b)
        )

    return rule


def _convert(algebra: Algebra, equation: Equation, a: Refs) -> Refs:
    source, dtype = equation.invars[0], equation.outvars[0].aval.dtype
    if dtype.kind == "b" and source.aval.dtype.kind != "b":
        return _differ(algebra, a, ZERO)
    if dtype.kind == "u" and source.aval.dtype.kind == "i":
        return algebra.select(
            algebra.less(a, ZERO), algebra.add(a, algebra.constant(2.0 ** (8 * dtype.itemsize))), a
        )
    if _is_float(source) and not _is_float(equation.outvars[0]):
        least, most = algebra.constant([np.iinfo(dtype).min, np.iinfo(dtype).max])
        whole = algebra.min(algebra.max(_truncate(algebra, a), least), most)
        return algebra.select(_differ(algebra, a, a), ZERO, whole)
    return a


def _select(algebra: Algebra, equation: Equation, which: Refs, *cases: Refs) -> Refs:
    if equation.invars[0].aval.dtype == bool:
        return algebra.select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:]):
        chosen = algebra.select(algebra.less(algebra.constant(number), which), case, chosen)
    return chosen


def _iota(algebra: Algebra, equation: Equation) -> Refs:
    shape = equation.params["shape"]
    return algebra.constant(np.indices(shape, sparse=True)[equation.params["dimension"]])


def _platform(algebra: Algebra, equation: Equation) -> Refs:
    cases = equation.params["platforms"]
    return algebra.constant([names is None or "cpu" in names for names in cases].index(True))


def _reduce(monoid: str, algebra: Algebra, equation: Equation, terms: Refs) -> Refs:
    (combine, empty), results = MONOIDS[monoid], moves.positions(equation.outvars[0].aval.shape)
    groups = np.expand_dims(results, tuple(equation.params["axes"]))
    combined = algebra.reduce(
        functools.partial(combine, algebra), empty, terms, groups, results.size
    )
    return combined.reshape(results.shape)


def _cumulate(monoid: str, algebra: Algebra, equation: Equation, terms: Refs) -> Refs:
    totals = terms.copy()
    lines = moves.in_cumulative_order(equation, totals)
    for number in range(1, len(lines)):
        lines[number] = MONOIDS[monoid][0](algebra, lines[number - 1], lines[number])
    return totals


def _first_extreme(monoid: str, algebra: Algebra, equation: Equation, terms: Refs) -> Refs:
    (axis,) = equation.params["axes"]
    extreme = np.expand_dims(_reduce(monoid, algebra, equation, terms), axis)
    # As in JAX, a NaN beats every number.
    wins = algebra.either(algebra.apply(ops.EQUAL, terms, extreme), _differ(algebra, terms, terms))
    places = algebra.constant(np.indices(terms.shape, sparse=True)[axis])
    return _reduce("min", algebra, equation, algebra.select(wins, places, INFINITY))


def _contract(algebra: Algebra, equation: Equation, left: Refs, right: Refs) -> Refs:
    if equation.outvars[0].aval.dtype == bool:
        raise Unsuitable("A product of flags.")
    rows = left.ravel()[moves.factor_positions(equation, 0)]
    columns = right.ravel()[moves.factor_positions(equation, 1)]
    return algebra.dot(rows[:, :, None], columns[:, None]).reshape(equation.outvars[0].aval.shape)


def _scatter(monoid: str, algebra: Algebra, equation: Equation, *operands: Refs) -> Refs:
    combine, empty = MONOIDS[monoid]
    return indexing.scatter(
        functools.partial(combine, algebra), empty, algebra, equation, *operands
    )


RULES: dict[str, Rule] = {
    **dict.fromkeys(IDENTITIES, lambda _, __, *operands: list(operands)),
    **dict.fromkeys(MOVES, indexing.move),
    **{name: _function(operation) for name, operation in ops.FUNCTIONS.items()},
    **{name: _plain(getattr(Algebra, name)) for name in "abs add max min mul sub".split()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in "max min prod sum".split()},
    **{f"cum{name}": functools.partial(_cumulate, name) for name in "max min prod sum".split()},
    **{f"arg{name}": functools.partial(_first_extreme, name) for name in ("max", "min")},
    **{f"scatter-{name}": functools.partial(_scatter, kind) for name, kind in SCATTERS.items()},
    **{f"reduce_{name}": _logical(functools.partial(_reduce, name)) for name in ("and", "or")},
    "add_any": _plain(Algebra.add),
    "and": _logical(_plain(Algebra.both)),
    "cholesky": matrices.cholesky,
    "clamp": lambda algebra, _, low, a, high: algebra.min(algebra.max(a, low), high),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _contract,
    "eq": _function(ops.EQUAL),
    "ge": lambda algebra, _, a, b: algebra.apply(ops.AT_MOST, b, a),
    "gt": lambda algebra, _, a, b: algebra.less(b, a),
    "integer_pow": _integer_power,
    "iota": _iota,
    "is_finite": lambda algebra, _, a: algebra.less(algebra.abs(a), INFINITY),
    "le": _function(ops.AT_MOST),
    "le_to": _sorted(_function(ops.AT_MOST)),
    "lt_to": _sorted(_plain(Algebra.less)),
    "lu": matrices.lu,
    "lt": _plain(Algebra.less),
    "ne": _plain(_differ),
    "neg": lambda _, __, a: negate(a),
    "not": _logical(_plain(Algebra.invert)),
    "or": _logical(_plain(Algebra.either)),
    "platform_index": _platform,
    "pow": _power,
    "rsqrt": lambda algebra, _, a: algebra.div(ONE, algebra.apply(ops.SQRT, a)),
    "scatter": indexing.overwrite,
    "scatter-sub": lambda algebra, equation, old, indices, new: _scatter(
        "sum", algebra, equation, old, indices, negate(new)
    ),
    "select_n": _select,
    "square": lambda algebra, _, a: algebra.mul(a, a),
    "triangular_solve": matrices.triangular_solve,
    "xor": _logical(_plain(_differ)),
}
