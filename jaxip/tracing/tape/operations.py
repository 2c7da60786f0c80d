"""What one scalar instruction can do. Truth is one and falsehood is zero."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special


class Operation(NamedTuple):
    name: str
    arity: int
    run: Callable[..., Array]
    """On arrays whose last axis holds the instances."""
    fold: Callable[..., Any] | None = None
    """The same in NumPy, for constants."""
    unsigned: Callable[..., Any] | None = None
    """From which operands are never negative, to whether the result is."""
    commutes: bool = False
    long: bool = False
    """Whether it is a function of many instructions."""


def _always(*_: Any) -> bool:
    return True


def _comparison(name: str, run: Callable[..., Array], fold: np.ufunc) -> Operation:
    return Operation(name, 2, lambda a, b: run(a, b).astype(a.dtype), fold, _always)


def _crowd(flags: Array) -> Array:
    return jnp.broadcast_to(jnp.sum(flags, axis=-1, keepdims=True), flags.shape)


ADD = Operation("add", 2, lax.add, np.add, np.logical_and, commutes=True)
SUB = Operation("sub", 2, lax.sub, np.subtract)
MUL = Operation("mul", 2, lax.mul, np.multiply, np.logical_and, commutes=True)
DIV = Operation("div", 2, lax.div, np.divide, np.logical_and)
MAX = Operation("max", 2, lax.max, np.maximum, np.logical_or, commutes=True)
MIN = Operation("min", 2, lax.min, np.minimum, np.logical_and, commutes=True)
NEG = Operation("neg", 1, lax.neg, np.negative)
ABS = Operation("abs", 1, lax.abs, np.abs, _always)
SQRT = Operation("sqrt", 1, lax.sqrt, np.sqrt, _always)
LESS = _comparison("lt", lax.lt, np.less)
AT_MOST = _comparison("le", lax.le, np.less_equal)
EQUAL = _comparison("eq", lax.eq, np.equal)
SELECT = Operation(
    "select",
    3,
    lambda flag, a, b: lax.select(lax.ne(flag, lax.full_like(flag, 0)), a, b),
    lambda flag, a, b: np.where(flag != 0, a, b),
    lambda _, a, b: a & b,
)
COPY = Operation("copy", 1, lambda a: a)
CROWD = Operation("crowd", 1, _crowd)
"""How many instances raise a flag. It is the one operation that looks across them."""

_IN_NUMPY = "cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh tan tanh".split()
_FOLDS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _IN_NUMPY},
    **{f"a{name}": getattr(np, f"arc{name}") for name in "cos cosh sin sinh tan tan2 tanh".split()},
    "digamma": special.digamma,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "logistic": special.expit,
    "pow": np.power,
    "rem": np.fmod,
}
FUNCTIONS = {
    name: Operation(name, fold.nin, getattr(lax, name), fold, long=True)
    for name, fold in _FOLDS.items()
} | {"sqrt": SQRT}


@functools.cache
def fused(outer: Operation, position: int, inner: Operation) -> Operation:
    """`outer`, with `inner` computed in place of its operand at `position`."""
    end = position + inner.arity

    def run(*operands: Array) -> Array:
        return outer.run(*operands[:position], inner.run(*operands[position:end]), *operands[end:])

    return Operation(f"{outer.name}({position}:{inner.name})", outer.arity + inner.arity - 1, run)
