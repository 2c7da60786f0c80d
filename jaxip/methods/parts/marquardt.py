"""Levenberg-Marquardt damping for fits: `weight / size²` on each variable's diagonal.

Undamped, a parameter with a weak effect leaps to where it has none, and stays there.
"""

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, tiny
from jaxip.linalg.gram import Gram
from jaxip.linalg.operators import Operator
from jaxip.linalg.vectors import dot, largest
from jaxip.methods.parts import barrier, merit
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context

SHARE = 0.1  # Of the gradient times the sizes: the most weight.
TRUSTED = 0.1  # The weight falls if the model errs by less than this share of a step's gain.
FASTEST_CHANGE = 1e3
DRIFT = 0.01  # Rounding in the gradient may move a variable by this share of its size.


def revised(
    weight: Array, context: Context, iterate: Iterate, hessian: Operator, back: Array, rise: Array
) -> Array:
    """`weight`, by how well the quadratic model tells the objective's `rise` over the move `back`.

    The gradient alone would not do: the walls of a narrow valley keep it large.
    """
    foretold = dot(back, context.local.gradient[: back.size] + hessian.times(back) / 2)
    noise = merit.noise(context, iterate)
    error = jnp.maximum(jnp.abs(rise - foretold) - noise, 0.0) / jnp.maximum(
        jnp.abs(rise), tiny(rise)
    )
    factor = jnp.clip(error / TRUSTED, 1 / FASTEST_CHANGE, FASTEST_CHANGE)
    return jnp.where((largest(back) > 0) & (factor > 0), factor * weight, jnp.inf)


def damping(
    most: Array, context: Context, iterate: Iterate, hessian: Operator, size: Array
) -> tuple[Array, Array]:
    """The weight, which vanishes with the gradient, and the diagonal."""
    lengths, least = size, jnp.zeros_like(size)
    if isinstance(hessian, Gram):
        squares, columns = 2 * context.local.objective, jnp.sum(hessian.root**2, 0)
        # A variable far below its unit has a huge slope per unit, which would freeze the others.
        reach = jnp.maximum(jnp.abs(iterate.primal[: size.size]), jnp.sqrt(squares / columns))
        lengths = jnp.fmin(size, reach)
        # The factors resolve curvatures that the gradient does not.
        least = epsilon(size) * jnp.sqrt(squares * columns) / (DRIFT * size)
    work = largest(barrier.stationarity(context, iterate)[: size.size] * lengths)
    weight = jnp.minimum(most, SHARE * work)
    diagonal = jnp.maximum(weight / size**2, least)
    return weight, jnp.pad(diagonal, (0, iterate.primal.size - size.size))
