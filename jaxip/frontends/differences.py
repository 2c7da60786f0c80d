"""Derivatives from differences, for a function that calls code which JAX cannot differentiate."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil import closures
from jaxip.jaxutil.primitives import Equation, inner_equations

Function = Callable[[Array], Array]


def are_needed(function: Function, x: np.ndarray) -> bool:
    """Whether `x` reaches a `pure_callback` that has no rule for its derivative."""
    if not any(_callbacks(closures.trace(function, x).eqns)):
        return False
    try:
        closures.trace(lambda x: jax.jvp(function, (x,), (x,)), x)
    except ValueError as error:
        return "callbacks do not support JVP" in str(error)
    return False


def differentiable(function: Function, x0: np.ndarray, bounds: Any) -> Function:
    """`function`, with derivatives of any order from points within `bounds`, a (2, n) array."""
    results = [var.aval for each in _callbacks(closures.trace(function, x0).eqns) for var in each]
    floats = [kind.dtype for kind in results if jnp.issubdtype(kind.dtype, jnp.inexact)]
    # This balances rounding, ε/h, against the error of the formula, h².
    step = max(float(jnp.finfo(dtype).eps) for dtype in [x0.dtype, *floats]) ** (1 / 3)
    # A callback need not say how to batch it.
    one_by_one = jax.custom_batching.sequential_vmap(lambda x: function(x).astype(x.dtype))
    return _by_differences(one_by_one, step, bounds)


def _by_differences(function: Function, step: float, bounds: Any) -> Function:
    # The slopes get a rule of their own, since JAX 0.10 loses those that are inside a loop.
    wrapped = jax.custom_jvp(lambda x: function(x))

    def slopes(x: Array) -> Array:
        value = function(x)

        def slope(inputs: tuple[Array, Array]) -> Array:
            """That of the parabola through the values at the offsets 0, a and b."""
            index, (a, b) = inputs
            at_a, at_b = (function(x.at[index].add(offset)) - value for offset in (a, b))
            spread = a * b * (b - a)
            return (b * b * at_a - a * a * at_b) / jnp.where(spread == 0, 1.0, spread)

        return lax.map(slope, (jnp.arange(x.size), _offsets(x, step, *bounds)))

    @wrapped.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), (change,) = primals, tangents
        return wrapped(x), jnp.tensordot(change, _by_differences(slopes, step, bounds)(x), 1)

    return wrapped


def _offsets(x: Array, step: float, lower: Any, upper: Any) -> Array:
    """Two for each variable: to either side if there is room, and else both to the roomier one."""
    wanted, below, above = step * jnp.maximum(1.0, jnp.abs(x)), x - lower, upper - x
    central = jnp.minimum(below, above) > 2 * wanted
    length = jnp.minimum(wanted, jnp.maximum(below, above) / 3)
    first = jnp.where(above >= below, length, -length)
    return jnp.stack([first, jnp.where(central, -first, 2 * first)], axis=1)


def _callbacks(equations: Sequence[Equation]) -> Iterator[Sequence[Any]]:
    """The results of each."""
    for equation in equations:
        if equation.primitive.name == "pure_callback":
            yield equation.outvars
        yield from _callbacks(inner_equations(equation))
