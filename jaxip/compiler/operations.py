"""The IR's operations, and how NumPy computes those that can be folded.

Each means what IEEE 754 or two's complement says. An integer's divisor must be neither 0 nor −1,
and a shift counts only if it is shorter than the type. `max` and `min` pass NaN on, and put −0
below +0. A conversion to an integer saturates, and takes NaN to zero. `mul_add`,
`mul_sub` and `sub_mul` are a b + c, a b − c and c − a b, rounded once if the processor can.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

COMMUTATIVE = frozenset("add and eq max min mul ne or xor".split())


def _ordered(choose: Callable[..., Any], negative: Callable[..., Any]) -> Callable[..., Any]:
    def fold(a: Any, b: Any) -> Any:
        chosen = choose(a, b)
        if chosen.dtype.kind != "f":
            return chosen
        zero = np.where(negative(np.signbit(a), np.signbit(b)), -0.0, 0.0)
        return np.where((a == 0) & (b == 0), zero, chosen)

    return fold


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


@np.vectorize
def _fused(a: Any, b: Any, c: Any) -> float:
    """a b + c, with the product exact."""
    twice_rounded = float(a) * float(b) + float(c)
    if not (a and b and np.isfinite(twice_rounded)):
        return twice_rounded
    return float(Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c)))


def _shift_right(kind: str) -> Callable[..., Any]:
    def fold(a: Any, b: Any) -> Any:
        viewed = f"{kind}{a.dtype.itemsize}"
        return a.astype(viewed) >> b.astype(viewed)

    return fold


def convert(a: Any, dtype: np.dtype) -> Any:
    if a.dtype.kind != "f" or dtype.kind not in "iu":
        return a.astype(dtype)
    limits = np.iinfo(dtype)
    inside = np.where((a > limits.min) & (a < limits.max), a, 0).astype(dtype)
    low, high = dtype.type(limits.min), dtype.type(limits.max)
    return np.where(a >= limits.max, high, np.where(a <= limits.min, low, inside))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, n) for n in "cbrt cos cosh exp expm1 sin sinh tan tanh".split()},
    **{n: getattr(np, n) for n in "exp2 log log1p log2".split()},
    **{f"a{n}": getattr(np, f"arc{n}") for n in "cos cosh sin sinh tan tan2 tanh".split()},
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "nextafter": np.nextafter,
    "pow": np.power,
}
FOLDS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{name: getattr(np, name) for name in "abs add ceil copysign floor rint sqrt trunc".split()},
    **{name: getattr(np, f"bitwise_{name}") for name in "and not or xor".split()},
    "div": _divide,
    "eq": np.equal,
    "fma": _fused,
    "le": np.less_equal,
    "lt": np.less,
    "max": _ordered(np.maximum, np.logical_and),
    "min": _ordered(np.minimum, np.logical_or),
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "rem": np.fmod,
    "sar": _shift_right("i"),
    "select": np.where,
    "shl": np.left_shift,
    "shr": _shift_right("u"),
    "sub": np.subtract,
}


def fold(op: str, dtype: np.dtype, *values: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        if op == "bitcast":
            return np.asarray(values[0]).view(dtype)
        result = convert(values[0], dtype) if op == "convert" else FOLDS[op](*values)
        return np.asarray(result).astype(dtype, copy=False)


def neutral(op: str, dtype: np.dtype) -> np.ndarray:
    """The element that `op` leaves every other unchanged with, up to the sign of zero."""
    if op in ("max", "min") and dtype.kind == "f":
        return np.asarray(np.inf if op == "min" else -np.inf, dtype)
    if op in ("max", "min") and dtype.kind != "b":
        return np.asarray(np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min, dtype)
    return np.asarray({"and": -1, "min": 1, "mul": 1}.get(op, 0)).astype(dtype)
