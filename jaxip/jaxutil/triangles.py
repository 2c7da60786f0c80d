"""Compute a symmetric matrix from one triangle, which spares a third of a large matrix product."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxip.jaxutil.arrays import join
from jaxip.jaxutil.primitives import ELEMENTWISE, Equation, bind, evaluate, inner_equations

LOWER, WHOLE, UPPER = -1, 0, 1
BANDS = 4
LEAST_BANDED, LEAST_TERMS = 24, 48  # Rows, and terms per entry. Fewer would gain nothing.
VECTOR = 8  # A band's height is a multiple of this.


def mirrored(matrix: Array) -> Array:
    """The symmetric matrix with this lower triangle."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def symmetric(compute: Callable[[], Array], size: int) -> Array:
    """`compute()`, which must be a symmetric matrix of this `size`, from its lower triangle."""
    if size < LEAST_BANDED:
        return mirrored(compute())
    closed = _with_products_outside(jax.make_jaxpr(compute)(), size)
    wanted = _wanted(closed.jaxpr)

    def rule(equation: Equation, inputs: list[Array]) -> list[Array]:
        if equation.primitive.name == "dot_general" and wanted.get(equation.outvars[0]):
            return [_in_bands(equation, inputs, wanted[equation.outvars[0]])]
        return bind(equation, inputs)

    return mirrored(*evaluate(closed, [], rule))


def _with_products_outside(closed: Any, size: int) -> Any:
    """With the jitted functions inlined that hold a square product, as a model does."""

    def hides_one(equation: Equation) -> bool:
        return equation.primitive.name == "jit" and any(
            hides_one(e) or e.primitive.name == "dot_general" and e.outvars[0].aval.shape == square
            for e in inner_equations(equation)
        )

    def rule(equation: Equation, inputs: list[Array]) -> list[Array]:
        if hides_one(equation):
            return evaluate(equation.params["jaxpr"], inputs, rule)
        return bind(equation, inputs)

    square = size, size
    if not any(map(hides_one, closed.eqns)):
        return closed
    return jax.make_jaxpr(lambda: evaluate(closed, [], rule))()


def _wanted(jaxpr: Any) -> dict[Any, int]:
    """Which part of each variable the result's lower triangle depends on."""
    parts: dict[Any, int] = {}

    def want(atom: Any, part: int) -> None:
        if not isinstance(atom, Literal):
            whole = atom.aval.shape != shape or parts.get(atom, part) != part
            parts[atom] = WHOLE if whole else part

    shape = jaxpr.outvars[0].aval.shape
    want(jaxpr.outvars[0], LOWER)
    for equation in reversed(jaxpr.eqns):
        name, part = equation.primitive.name, WHOLE
        if name in ELEMENTWISE or name == "transpose":
            flipped = equation.params.get("permutation") == (1, 0)
            part = parts.get(equation.outvars[0], WHOLE) * (-1 if flipped else 1)
        for atom in equation.invars:
            want(atom, part)
    return parts


def _in_bands(product: Equation, factors: list[Array], part: int) -> Array:
    """A square product, which is right in one triangle."""
    (summed, shared), size = product.params["dimension_numbers"], product.outvars[0].aval.shape[0]
    plain = not shared[0] and all(factor.ndim == 2 for factor in factors)
    if not plain or factors[0].size < size * LEAST_TERMS:
        return bind(product, factors)[0]
    # With the summed axis last in one factor and first in the other, XLA's library is fastest.
    rows = [jnp.moveaxis(factor, axis, 1) for factor, (axis,) in zip(factors, summed, strict=True)]
    left, right = rows if part == LOWER else rows[::-1]
    edges = [*range(0, size, -(-size // (BANDS * VECTOR)) * VECTOR), size]
    plainly = {"dimension_numbers": (((1,), (0,)), ((), ()))}
    bands = [
        bind(product, lax.optimization_barrier([left[first:end], right[:end].T]), **plainly)[0]
        for first, end in zip(edges, edges[1:], strict=False)
    ]
    lower = join([jnp.pad(band, ((0, 0), (0, size - band.shape[1]))) for band in bands])
    return lower if part == LOWER else lower.T
