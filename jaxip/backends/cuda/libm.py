"""The part of the C library that native code calls, for a GPU, which has none.

All is computed in float64, without a branch. `docs/gpu.md` states the accuracy.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxip.backends.native import elementary
from jaxip.backends.native.elementary import (
    BIAS,
    EXP_RANGE,
    FLOAT,
    HALF_PI,
    LEAST_NORMAL,
    MANTISSA_BITS,
    NEGLIGIBLE,
    Term,
)
from jaxip.compiler import ir
from jaxip.compiler.ir import INDEX

MANTISSA = 2**MANTISSA_BITS - 1
LIFT = 64  # Times two to this power, a subnormal number is normal.
LN2 = math.log(2), 2.3190468138462996e-17
HUGE = 2.0**28  # One is lost beside its square.
LARGEST_EXPONENT = 2.0**64  # Beyond, only a power of one is neither zero nor infinite.
ATAN_SERIES = [(-1) ** n / (2 * n + 1) for n in range(1, 23)]  # Up to tan(π/8).
ERF_SERIES = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(1, 19)]  # Up to 1.
ERFC_CENTRE, ERFC_DEGREE, ERFC_END = 3.75, 23, 28.0  # At the end, erfc has underflowed.
STIRLING_FROM = 8
STIRLING_SERIES = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(special.bernoulli(18)[2::2], 1)]
WORD, WORDS = 64, 20  # Of 2/π: enough for the largest exponent.


def _from(number: float, x: Term, op: str = "sub") -> Term:
    return x.of(op, number, x)


def _above(x: Term, limit: float) -> Term:
    return x.of("lt", limit, x)


def _has_sign(x: Term) -> Term:
    return x.bits()("lt", 0)


def _horner(x: Term, coefficients: list[float]) -> Term:
    total = x * coefficients[-1] + coefficients[-2]
    return functools.reduce(lambda total, c: total * x + c, coefficients[-3::-1], total)


def _lifted(x: Term) -> tuple[Term, Term]:
    """A number that is not subnormal, and the power of two that takes it back to `x`."""
    subnormal = x("lt", LEAST_NORMAL)
    return x.unless(subnormal, x * 2.0**LIFT), subnormal("convert", dtype=FLOAT) * -LIFT


def _log(x: Term) -> Term:
    normal, power = _lifted(x)
    return power("fma", LN2[0], elementary.log(normal)[0][0])


def _log2(x: Term) -> Term:
    normal, power = _lifted(x)
    raised = (normal * math.sqrt(2)).bits()("sar", MANTISSA_BITS) - BIAS
    whole = raised("min", BIAS)("max", -BIAS)
    near_one = (normal.bits() - whole("shl", MANTISSA_BITS)).unbits()
    usual = _log(near_one)("fma", 1 / LN2[0], whole("convert", dtype=FLOAT) + power)
    return _log(x).unless(_above(x, 0)("and", x("lt", np.inf)), usual)


def _exp2(x: Term) -> Term:
    x = x("max", 2 * EXP_RANGE[0])("min", 2 * EXP_RANGE[1])
    high = x("fma", LN2[0], 0.0)
    return _exp(high, x("fma", LN2[1], x("fma", LN2[0], high("neg"))))


def _exp(high: Term, low: Term) -> Term:
    """exp(high + low), where `low` is a rounding error."""
    grown = high("exp")
    return grown.unless(grown("lt", np.inf), grown("fma", low, grown))


def _pow(x: Term, y: Term) -> Term:
    size, y = x("abs"), y("max", -LARGEST_EXPONENT)("min", LARGEST_EXPONENT)
    (normal, power), logarithm = _lifted(size), y * _log(size)
    value = elementary.power(normal, y)[0][0] * _exp2(power * y)
    value = value.unless(_above(logarithm, EXP_RANGE[1]), np.inf)
    value = value.unless(logarithm("lt", EXP_RANGE[0]), 0.0).unless(size("ne", size), np.nan)
    whole, half = y("eq", y("trunc")), y * 0.5
    value = value.unless(whole("and", half("ne", half("trunc"))), value("copysign", x))
    negative = x("lt", 0)("and", size("lt", np.inf))
    return value.unless(negative("and", whole("not")), np.nan).unless(
        y("eq", 0)("or", x("eq", 1)), 1.0
    )


def _cbrt(x: Term) -> Term:
    size = x("abs")
    first = (_log(size) / 3)("exp")
    root = (size / (first * first) - first)("fma", 1 / 3, first)  # Newton's step.
    return x.unless(_above(size, 0)("and", size("lt", np.inf)), root("copysign", x))


@functools.cache
def _two_over_pi() -> list[int]:
    """Its binary digits in signed words, after one word of zeros. π is from Machin's formula."""
    one = 1 << WORD * (WORDS + 1)

    def arccot(n: int) -> int:
        return sum(
            (-1) ** k * (one // (n ** (2 * k + 1) * (2 * k + 1))) for k in range(WORD * WORDS)
        )

    digits = (2 * one << WORD * (WORDS - 1)) // (16 * arccot(5) - 4 * arccot(239))
    return np.frombuffer(digits.to_bytes(8 * WORDS), ">i8").tolist()


def _turned(x: Term, quarters: int) -> Term:
    """sin(x + quarters π/2) for any finite `x` beyond one, by Payne and Hanek's reduction."""
    bits = x("abs").bits()
    whole = bits("and", MANTISSA)("or", MANTISSA + 1)("convert", dtype=FLOAT)
    # With |x| = whole 2^e, the digits of 2/π before this one add only multiples of four.
    first = bits("shr", MANTISSA_BITS) - (BIAS + MANTISSA_BITS + 2 - WORD)

    def word(number: Term) -> Term:
        pairs = enumerate(_two_over_pi())
        return functools.reduce(lambda a, p: a.unless(number("eq", p[0]), p[1]), pairs, number)

    def digits(piece: int) -> Term:
        start = first + piece * MANTISSA_BITS
        number, shift = start("div", WORD), start("and", WORD - 1)
        later = word(number + 1)("shr", 1)("shr", _from(WORD - 1, shift))
        window = word(number)("shl", shift)("or", later)("shr", WORD - MANTISSA_BITS)
        return window("convert", dtype=FLOAT) * 2.0 ** (2 - (piece + 1) * MANTISSA_BITS)

    high, middle, low = map(digits, range(3))
    large, small = whole("fma", high, 0.0), whole("fma", middle, 0.0)
    exact = (large * 0.25)("rint")("fma", -4.0, large) + whole("fma", high, large("neg"))
    turns = (exact + small)("rint")
    rest = (exact - turns + small) + whole("fma", low, whole("fma", middle, small("neg")))
    (sine, cosine), _ = elementary.sincos(rest("fma", HALF_PI[0], rest * HALF_PI[1]))
    quadrant = turns("convert", dtype=INDEX) + quarters
    value = sine.unless(quadrant("and", 1)("ne", 0), cosine)
    value = value.unless(quadrant("and", 2)("ne", 0), value("neg"))
    return value.unless(x("abs")("eq", np.inf), np.nan)


def _sin(x: Term) -> Term:
    """Like `_cos`, it is only called for the angles that `elementary.sincos` leaves out."""
    value = _turned(x, 0)
    return value.unless(_has_sign(x), value("neg"))


def _cos(x: Term) -> Term:
    return _turned(x, 1)


def _angle(y: Term, x: Term) -> Term:
    """atan(y / x) for sides that are not negative."""
    steep = x("lt", y)
    ratio = (y("min", x) / y("max", x)).unless(x("eq", y), 1.0).unless(y("max", x)("eq", 0), 0.0)
    far = _above(ratio, math.tan(math.pi / 8))
    t = ratio.unless(far, (ratio - 1) / (ratio + 1))
    angle = (t * t * _horner(t * t, ATAN_SERIES))("fma", t, t)
    angle = angle.unless(far, angle + HALF_PI[1] / 2 + HALF_PI[0] / 2)
    return angle.unless(steep, _from(HALF_PI[1], angle) + HALF_PI[0])


def _atan2(y: Term, x: Term) -> Term:
    angle = _angle(y("abs"), x("abs"))
    return angle.unless(_has_sign(x), _from(2 * HALF_PI[1], angle) + math.pi)("copysign", y)


def _one(like: Term) -> Term:
    return Term(like.code, ir.Literal(FLOAT, 1.0))


def _other_side(x: Term) -> Term:
    """√(1 − x²)."""
    return x("neg")("fma", x, 1.0)("sqrt")


def _half_exp(x: Term) -> Term:
    root = (x("abs") * 0.5)("exp")
    return root * 0.5 * root


def _sinh(x: Term) -> Term:
    grown = x("abs")("expm1")
    size = ((grown + grown / (grown + 1)) * 0.5).unless(grown("eq", np.inf), _half_exp(x))
    return size("copysign", x)


def _cosh(x: Term) -> Term:
    grown = x("abs")("exp")
    return grown("fma", 0.5, _from(0.5, grown, "div")).unless(grown("eq", np.inf), _half_exp(x))


def _asinh(x: Term) -> Term:
    size = x("abs")
    value = (size + x * x / (x("fma", x, 1.0)("sqrt") + 1))("log1p")
    return value.unless(_above(size, HUGE), _log(size) + LN2[0])("copysign", x)


def _acosh(x: Term) -> Term:
    value = (x - 1 + x("fma", x, -1.0)("sqrt"))("log1p")
    return value.unless(_above(x, HUGE), _log(x) + LN2[0]).unless(x("lt", 1), np.nan)


def _atanh(x: Term) -> Term:
    size = x("abs")
    return ((size * 2 / _from(1, size))("log1p") * 0.5)("copysign", x)


@functools.cache
def _erfc_series() -> list[float]:
    """(1 + 2x) exp(x²) erfc(x) in t = (x − c) / (x + c), as Shepherd and Laframboise expand it."""

    def scaled(t: np.ndarray) -> np.ndarray:
        x = ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    # Many more points than terms average the samples' rounding away.
    points = chebyshev.chebpts1(ERFC_DEGREE**2)
    values = scaled(points)
    series = chebyshev.chebfit(points, values, ERFC_DEGREE)
    series += chebyshev.chebfit(points, values - chebyshev.chebval(points, series), ERFC_DEGREE)
    return chebyshev.cheb2poly(series).tolist()


def _upper_tail(x: Term) -> Term:
    """erfc |x|."""
    size = x("abs")("min", ERFC_END)
    scaled = _horner((size - ERFC_CENTRE) / (size + ERFC_CENTRE), _erfc_series())
    square = size("fma", size, 0.0)
    return scaled / (size * 2 + 1) * _exp(square("neg"), size("neg")("fma", size, square))


def _erf(x: Term) -> Term:
    near = (x * x * _horner(x * x, ERF_SERIES))("fma", x, x) * (2 / math.sqrt(math.pi))
    return _from(1, _upper_tail(x)).unless(x("abs")("lt", 1), near)("copysign", x)


def _erfc(x: Term) -> Term:
    tail = _upper_tail(x)
    return tail.unless(x("lt", 0), _from(2, tail)).unless(x("eq", 0), 1.0)


def _lgamma(x: Term) -> Term:
    """Stirling's series, after Γ(x) = Γ(x + n) / (x (x + 1) ⋯) and the reflection formula."""
    size = x("abs")
    small = size("lt", STIRLING_FROM)
    z = size.unless(small, size + STIRLING_FROM)
    product = functools.reduce(lambda a, n: a * (size + n), range(2, STIRLING_FROM), size + 1)
    series = _horner(_from(1, z * z, "div"), STIRLING_SERIES) / z + (math.log(2 * math.pi) - 1) / 2
    value = (z - 0.5)("fma", _log(z) - 1, series)
    value = value.unless(small, value - _log(product) - _log(size))
    sine = ((size - size("rint"))("abs") * math.pi)("sin")
    mirrored = _from(math.log(math.pi), _log(sine)) - _log(size) - value
    value = value.unless(x("lt", -NEGLIGIBLE), mirrored).unless(x("eq", 1)("or", x("eq", 2)), 0.0)
    pole = x("le", 0)("and", x("eq", x("rint")))
    return value.unless(pole("or", x("eq", np.inf)), np.inf)


def _nextafter(x: Term, y: Term) -> Term:
    dtype = x.value.dtype
    bits = x("bitcast", dtype=f"i{dtype.itemsize}")
    outward = x("lt", y)("eq", _above(x, 0))
    moved = (bits - 1).unless(outward, bits + 1)("bitcast", dtype=dtype)
    moved = moved.unless(x("eq", 0), x.of("copysign", np.finfo(dtype).smallest_subnormal, y))
    return moved.unless(x("eq", y), y).unless(x("ne", x)("or", y("ne", y)), np.nan)


FUNCTIONS: dict[str, Callable[..., Term]] = {
    "acos": lambda x: _atan2(_other_side(x), x),
    "acosh": _acosh,
    "asin": lambda x: _atan2(x, _other_side(x)),
    "asinh": _asinh,
    "atan": lambda x: _atan2(x, _one(x)),
    "atan2": _atan2,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "cos": _cos,
    "cosh": _cosh,
    "erf": _erf,
    "erfc": _erfc,
    "exp2": _exp2,
    "lgamma": _lgamma,
    "log": _log,
    "log2": _log2,
    "nextafter": _nextafter,
    "pow": _pow,
    "sin": _sin,
    "sinh": _sinh,
    "tan": lambda x: x("sin") / x("cos"),
}
