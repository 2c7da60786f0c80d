"""Complex arithmetic, on arrays whose last axis holds the real and the imaginary part."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.primitives import MOVES, Equation, bind

# These treat the two parts alike and apart.
PARTWISE = frozenset(MOVES).union(
    "add add_any iota neg reduce_sum scatter scatter-add scatter-sub select_n sub".split()
)


class Pair(NamedTuple):
    re: Any
    im: Any


def function_of(equation: Equation) -> Callable[..., list[Array]]:
    name, params = equation.primitive.name, equation.params
    if name in PARTWISE:
        rule: Any = functools.partial(_partwise, equation)
    elif name in ("dot_general", "mul"):
        rule = functools.partial(_product_of_two, equation)
    elif name in RULES:
        rule = functools.partial(RULES[name], **{k: v for k, v in params.items() if k in USED})
    else:
        raise Unsupported("the compiler has no rule for it on complex numbers")

    def function(*operands: Array) -> list[Array]:
        values = [
            Pair(*jnp.unstack(array, axis=-1)) if atom.aval.dtype.kind == "c" else array
            for array, atom in zip(operands, equation.invars, strict=True)
        ]
        results = rule(*values)
        return [
            jnp.stack(jnp.broadcast_arrays(*each), -1) if isinstance(each, Pair) else each
            for each in (results if isinstance(results, list) else [results])
        ]

    return function


def _bind_part(equation: Equation, part: int, *operands: Any) -> list[Array]:
    """The same operation on real numbers."""
    changes: dict[str, Any] = {
        key: np.finfo(value).dtype
        for key, value in equation.params.items()
        if isinstance(value, np.dtype) and value.kind == "c"
    }
    if (fill := equation.params.get("fill_value")) is not None:
        changes["fill_value"] = float((np.real, np.imag)[part](fill))
    return bind(equation, operands, **changes)


def _partwise(equation: Equation, *values: Any) -> list[Pair]:
    re, im = (
        _bind_part(equation, part, *(a[part] if isinstance(a, Pair) else a for a in values))
        for part in range(2)
    )
    return list(map(Pair, re, map(jnp.zeros_like, im) if not values else im))


def _product_of_two(equation: Equation, *factors: Any) -> Pair:
    a, b = (_convert(factor, equation.outvars[0].aval.dtype) for factor in factors)
    if equation.primitive.name == "mul":
        return _mul(a, b)
    # As one real product, in which each entry of `b` is a 2 × 2 block.
    (left, right), shared = equation.params["dimension_numbers"]
    blocks = jnp.stack([jnp.stack([b.re, -b.im], -1), jnp.stack([b.im, b.re], -1)], -2)
    summed = (*left, a.re.ndim), (*right, b.re.ndim + 1)
    return Pair(*jnp.unstack(lax.dot_general(jnp.stack(a, -1), blocks, (summed, shared)), axis=-1))


def _convert(a: Any, new_dtype: np.dtype) -> Any:
    if new_dtype.kind == "b":
        return (a.re != 0) | (a.im != 0)
    if new_dtype.kind != "c":
        return a.re.astype(new_dtype)
    parts = a if isinstance(a, Pair) else (a, jnp.zeros_like(a))
    return Pair(*(part.astype(np.finfo(new_dtype).dtype) for part in parts))


def _mul(a: Pair, b: Pair) -> Pair:
    return Pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


def _div(a: Pair, b: Pair) -> Pair:
    """The divisor is scaled, so that its square stays in range."""
    scale = jnp.maximum(abs(b.re), abs(b.im))
    re, im = (jnp.where(jnp.isinf(p), jnp.sign(p), p / scale) for p in b)
    product, size = _mul(a, Pair(re, -im)), re * re + im * im
    pairs = zip(a, product, strict=True)
    return Pair(*(jnp.where(scale == 0, own, part / size) / scale for own, part in pairs))


def _one(like: Pair) -> Pair:
    return Pair(jnp.ones_like(like.re), jnp.zeros_like(like.re))


def _where(flag: Array, a: Pair, b: Pair) -> Pair:
    return Pair(jnp.where(flag, a.re, b.re), jnp.where(flag, a.im, b.im))


def _exp(a: Pair) -> Pair:
    size = jnp.exp(a.re)
    return Pair(size * jnp.cos(a.im), jnp.where(a.im == 0, a.im, size * jnp.sin(a.im)))


def _expm1(a: Pair) -> Pair:
    return Pair(jnp.expm1(a.re) * jnp.cos(a.im) - 2 * jnp.sin(a.im / 2) ** 2, _exp(a).im)


def _log(a: Pair) -> Pair:
    return Pair(jnp.log(jnp.hypot(*a)), jnp.arctan2(a.im, a.re))


def _log1p(a: Pair) -> Pair:
    usual, near = _log(Pair(1 + a.re, a.im)), jnp.log1p(a.re * (2 + a.re) + a.im**2) / 2
    return Pair(jnp.where(abs(a.re) + abs(a.im) < 0.5, near, usual.re), usual.im)


def _sqrt(a: Pair) -> Pair:
    """The larger part comes from a sum, so nothing cancels."""
    large = jnp.sqrt(jnp.hypot(*a) / 2 + abs(a.re) / 2)
    small = jnp.where(large == 0, 0, abs(a.im) / (2 * large))
    re, im = _where(a.re >= 0, Pair(large, small), Pair(small, large))
    return Pair(re, jnp.copysign(im, a.im))


def _integer_pow(a: Pair, y: int) -> Pair:
    power = _one(a)
    for bit in reversed(f"{abs(y):b}"):
        power, a = _mul(power, a) if bit == "1" else power, _mul(a, a)
    return _div(_one(a), power) if y < 0 else power


def _pow(a: Pair, b: Any) -> Pair:
    b = _convert(b, np.result_type(a.re.dtype, np.complex64))
    vanishes = (a.re == 0) & (a.im == 0) & (b.re > 0)
    usual = _where(vanishes, Pair(0, 0), _exp(_mul(b, _log(a))))
    return _where((b.re == 0) & (b.im == 0), _one(a), usual)


def _turned(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """−i f(i z), which is the circular function of a hyperbolic one."""

    def rule(a: Pair) -> Pair:
        re, im = function(Pair(-a.im, a.re))
        return Pair(im, -re)

    return rule


def _sinh(a: Pair) -> Pair:
    return Pair(jnp.sinh(a.re) * jnp.cos(a.im), jnp.cosh(a.re) * jnp.sin(a.im))


def _cosh(a: Pair) -> Pair:
    return Pair(jnp.cosh(a.re) * jnp.cos(a.im), jnp.sinh(a.re) * jnp.sin(a.im))


def _tanh(a: Pair) -> Pair:
    real, turn = jnp.tanh(a.re), jnp.tan(a.im)
    size = 1 + (real * turn) ** 2
    return Pair(real * (1 + turn**2) / size, turn / jnp.cosh(a.re) ** 2 / size)


def _sign(a: Pair) -> Pair:
    size = jnp.hypot(*a)
    return _where(size == 0, a, Pair(a.re / size, a.im / size))


def _product(a: Pair, axes: tuple[int, ...]) -> Pair:
    one = Pair(*(np.asarray(part, a.re.dtype) for part in (1, 0)))
    return lax.reduce(a, one, _mul, axes)


def _triangular_solve(
    a: Pair, b: Pair, left_side: bool, lower: bool, transpose_a: bool, **flags: bool
) -> Pair:
    """Scaled to a unit diagonal, it is a real triangle of 2 × 2 blocks."""
    a = Pair(a.re, -a.im) if flags["conjugate_a"] else a
    if transpose_a == left_side:
        a, lower = Pair(a.re.mT, a.im.mT), not lower
    b, n = b if left_side else Pair(b.re.mT, b.im.mT), a.re.shape[-1]
    if not flags["unit_diagonal"]:
        diagonal = Pair(*(part[..., np.arange(n), np.arange(n), None] for part in a))
        inverse = _div(_one(diagonal), diagonal)
        a, b = _mul(a, inverse), _mul(b, inverse)
    re, im = (jnp.where(np.eye(n, dtype=bool), 0, part) for part in a)
    blocks = jnp.stack([jnp.stack([re, -im], -1), jnp.stack([im, re], -1)], -3)
    stack, width = re.shape[:-2], b.re.shape[-1]
    x = lax.linalg.triangular_solve(
        blocks.reshape(*stack, 2 * n, 2 * n),
        jnp.stack(b, -2).reshape(*stack, 2 * n, width),
        left_side=True,
        lower=lower,
        unit_diagonal=True,
    )
    parts = x[..., ::2, :], x[..., 1::2, :]
    return Pair(*(part if left_side else part.mT for part in parts))


USED = frozenset("axes conjugate_a left_side lower new_dtype transpose_a unit_diagonal y".split())
RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda a: jnp.hypot(*a),
    "complex": Pair,
    "conj": lambda a: Pair(a.re, -a.im) if isinstance(a, Pair) else Pair(a, jnp.zeros_like(a)),
    "convert_element_type": _convert,
    "cos": lambda a: _cosh(Pair(-a.im, a.re)),
    "cosh": _cosh,
    "div": _div,
    "eq": lambda a, b: (a.re == b.re) & (a.im == b.im),
    "exp": _exp,
    "expm1": _expm1,
    "imag": lambda a: a.im,
    "integer_pow": _integer_pow,
    "log": _log,
    "log1p": _log1p,
    "ne": lambda a, b: (a.re != b.re) | (a.im != b.im),
    "one_minus_square": lambda a: _mul(Pair(1 - a.re, -a.im), Pair(1 + a.re, a.im)),
    "pow": _pow,
    "real": lambda a: a.re,
    "reduce_prod": _product,
    "rsqrt": lambda a: _div(_one(a), _sqrt(a)),
    "sign": _sign,
    "sin": _turned(_sinh),
    "sinh": _sinh,
    "sqrt": _sqrt,
    "square": lambda a: _mul(a, a),
    "tan": _turned(_tanh),
    "tanh": _tanh,
    "triangular_solve": _triangular_solve,
}
