"""Elementary functions in float64, as IR with no branch and no table, so that they vectorise.

Each gives its results and the lanes that are `rare`, which the C library computes instead.
`docs/architecture.md` states their accuracy.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.compiler.ir import INDEX, Builder, Value

FLOAT = np.dtype(np.float64)
MANTISSA_BITS, BIAS = 52, 1023
ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # Adding it leaves the nearest integer in the lowest bits.
LEAST_NORMAL = float(np.finfo(FLOAT).tiny)
# Each of these sums is its constant to more digits than one float has. The product of ln 2's
# first part and an exponent is exact.
LN2 = float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33")
HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
EXP_RANGE = -746.0, 710.0  # Beyond, the result is zero or infinite.
SATURATION = 40.0  # exp(−40) is lost beside one.
NEGLIGIBLE = 2.0**-54
LARGEST_ANGLE = 2.0**30
LARGEST_EXPONENT = 64.0  # Up to here, the error of the logarithm stays within an ulp of `pow`.
# Taylor series, to the term that falls below the rounding error in the reduced range.
EXP_SERIES = [1 / math.factorial(n) for n in range(2, 14)]
SIN_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
COS_SERIES = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
ATANH_SERIES = [2 / (2 * n + 1) for n in range(1, 12)]


class Term(NamedTuple):
    """A value with operators, which write to its builder."""

    code: Builder
    value: Value

    def __call__(self, op: str, *others: Any, dtype: Any = None) -> "Term":
        return self.of(op, self, *others, dtype=dtype)

    def of(self, op: str, *args: Any, dtype: Any = None) -> "Term":
        values = [arg.value if isinstance(arg, Term) else arg for arg in args]
        return Term(self.code, self.code(op, *values, dtype=dtype))

    def __add__(self, other: Any) -> "Term":  # type: ignore[override]
        return self("add", other)

    def __sub__(self, other: Any) -> "Term":
        return self("sub", other)

    def __mul__(self, other: Any) -> "Term":  # type: ignore[override]
        return self("mul", other)

    def __truediv__(self, other: Any) -> "Term":
        return self("div", other)

    def bits(self) -> "Term":
        return self("bitcast", dtype=INDEX)

    def unbits(self) -> "Term":
        return self("bitcast", dtype=FLOAT)

    def unless(self, flag: "Term", other: Any) -> "Term":
        return self.of("select", flag, other, self)


Results = tuple[Sequence[Term], Term | None]


def _polynomial(x: Term, coefficients: Sequence[float]) -> Term:
    """Horner's rule on the even and the odd terms apart, so that neither waits for the other."""
    square, halves = x * x, []
    for *lower, second, last in (coefficients[::2], coefficients[1::2]):
        total = square * last + second
        for coefficient in reversed(lower):
            total = total * square + coefficient
        halves.append(total)
    return halves[1] * x + halves[0]


def _power_of_two(rounded: Term) -> Term:
    """2^k, from `ROUNDER + k`."""
    return (rounded.bits() + BIAS)("shl", MANTISSA_BITS).unbits()


def _reduced_exp(x: Term, tail: Term | None = None) -> tuple[Term, Term]:
    """`k` and `e`, with exp(x + tail) = 2^k (1 + e)."""
    k = x("fma", 1 / math.log(2), ROUNDER) - ROUNDER
    r = k("fma", -LN2[1], k("fma", -LN2[0], x))
    r = r if tail is None else r + tail
    return k, r * r * _polynomial(r, EXP_SERIES) + r


def _exp(x: Term, tail: Term | None = None) -> Term:
    k, e = _reduced_exp(x("max", EXP_RANGE[0])("min", EXP_RANGE[1]), tail)
    # In two halves, neither of which overflows.
    half = k("fma", 0.5, ROUNDER)
    return (e + 1) * _power_of_two(half) * _power_of_two(k - (half - ROUNDER) + ROUNDER)


def _expm1(x: Term) -> Term:
    k, e = _reduced_exp(x("max", -SATURATION)("min", EXP_RANGE[1]))
    half = _power_of_two(k + (ROUNDER - 1))
    return (half("fma", e, half - 0.5) * 2).unless(x("abs")("lt", NEGLIGIBLE), x)


def tanh(x: Term) -> Results:
    grown = _expm1((x("abs") * 2)("min", SATURATION))
    return [(grown / (grown + 2))("copysign", x)], None


def _reduced_log(x: Term) -> tuple[Term, Term, Term, Term]:
    """`k`, `f`, `s` and `q`, with x = 2^k (1 + f), s = f / (2 + f), and ln(1 + f) = s (2 + q)."""
    low, one, shift = (int(np.float64(v).view(INDEX)) for v in (0.5**0.5, 1, 2**MANTISSA_BITS))
    raised = x.bits() + (one - low)
    k = raised("shr", MANTISSA_BITS)("or", shift).unbits() - (2.0**MANTISSA_BITS + BIAS)
    f = (raised("and", 2**MANTISSA_BITS - 1) + low).unbits() - 1
    s = f / (f + 2)
    return k, f, s, s * s * _polynomial(s * s, ATANH_SERIES)


def _log(x: Term, tail: Term | float = 0.0) -> Term:
    k, f, s, q = _reduced_log(x)
    # 2 s = f − s f, in which the large term is exact.
    usual = k * LN2[0] + (f - (s * (f - q) - k("fma", LN2[1], tail)))
    usual = usual.unless(x("lt", np.inf)("not"), x)
    return usual.unless(x("eq", 0), -np.inf).unless(x("lt", 0), np.nan)


def log(x: Term) -> Results:
    return [_log(x)], x.of("lt", 0, x)("and", x("lt", LEAST_NORMAL))


def log1p(x: Term) -> Results:
    rounded = x + 1
    return [_log(rounded, (x - (rounded - 1)) / rounded).unless(x("eq", 0), x)], None


def power(x: Term, y: Term) -> Results:
    """exp(y ln x), with the logarithm as a sum of two floats."""
    k, f, s, q = _reduced_log(x)
    divisor = f + 2
    lost = (s("neg")("fma", divisor, f) - s * (f - (divisor - 2))) / divisor
    whole, part = k * LN2[0], s * 2
    first = whole + part
    rest = (whole - first) + part + (k * LN2[1] + (s * q + lost * (q * 3 + 2)))
    high = first + rest
    product = y("fma", high, 0.0)
    tail = y("fma", (first - high) + rest, y("fma", high, product("neg")))
    usual = x.of("le", LEAST_NORMAL, x)("and", x("lt", np.inf))
    return [_exp(product, tail)], usual("and", y("abs")("le", LARGEST_EXPONENT))("not")


def sincos(x: Term) -> Results:
    rounded = x("fma", 2 / math.pi, ROUNDER)
    k, quadrant, r = rounded - ROUNDER, rounded.bits(), x
    for part in HALF_PI:
        r = k("fma", -part, r)
    square = r * r
    sine = r * square * _polynomial(square, SIN_SERIES) + r
    cosine = square * _polynomial(square, COS_SERIES) + 1
    odd, sign = quadrant("shl", 63)("lt", 0), np.iinfo(INDEX).min

    def signed(value: Term, turns: Term) -> Term:
        return value.bits()("xor", turns("shl", 62)("and", sign)).unbits()

    results = (
        signed(sine.unless(odd, cosine), quadrant),
        signed(cosine.unless(odd, sine), quadrant + 1),
    )
    return [results[0].unless(x("eq", 0), x), results[1]], x.of("lt", LARGEST_ANGLE, x("abs"))


class Function(NamedTuple):
    write: Callable[..., Results]
    results: tuple[str, ...]
    """Their names, as operations and in the C library."""


FUNCTIONS = {
    name: function
    for function in (
        Function(lambda x: ([_exp(x)], None), ("exp",)),
        Function(lambda x: ([_expm1(x)], None), ("expm1",)),
        Function(log, ("log",)),
        Function(log1p, ("log1p",)),
        Function(power, ("pow",)),
        Function(sincos, ("sin", "cos")),
        Function(tanh, ("tanh",)),
    )
    for name in function.results
}
