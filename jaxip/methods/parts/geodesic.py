"""Bend a fit's step along its valley, by geodesic acceleration.

On the path `x + v + a / 2` with `JᵀJ a = −Jᵀ ∂²r[v, v]`, the residuals keep as close to their
linear model as they can. No parabola follows a factor such as the `c` of `c exp(k t)` through
orders of magnitude. So one variable may take the path `xⱼ exp((vⱼ + aⱼ / 2) / xⱼ)`, which adds
`vⱼ² / xⱼ` to its acceleration.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import join, select, tiny
from jaxip.linalg.gram import Gram
from jaxip.linalg.kkt import KKT
from jaxip.linalg.operators import DenseMatrix
from jaxip.linalg.vectors import largest, norm
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context
from jaxip.model.derivatives import Mode
from jaxip.model.program import Traced
from jaxip.model.standard import Model

STRAIGHTER = 0.75  # The share of ‖∂²r[v, v]‖² that the exponential path must remove.
MOST_EXPONENT = 8.0  # A step is a difference, in which a far smaller `xⱼ` would lose its digits.
MOST_ACCELERATION = 1.5  # Times the velocity. Beyond that, the second order tells nothing.


def bent(context: Context, kkt: KKT, iterate: Iterate, move: Array) -> tuple[Array, Array]:
    """The velocity to take in place of `move`, and the step to which its path leads."""
    model, program, hessian = context.model, context.model.program, kkt.system.hessian
    has_tangents = program.objective.mode is not Mode.REVERSE
    if not (program.residuals and isinstance(hessian, Gram) and has_tangents):
        return move, move
    x, velocity = map(model.variables, (iterate.primal, move))
    force, curvature = _curvature(model, program.residuals, x, velocity)

    divisor = jnp.where(jnp.abs(x) > tiny(x), x, jnp.inf)
    extra, root = velocity * (velocity / divisor), DenseMatrix(hessian.root)
    removed = -extra * (2 * force + extra * jnp.sum(hessian.root**2, axis=0))
    geometric = (jnp.arange(x.size) == jnp.argmax(removed)) & (removed > STRAIGHTER * curvature)
    extra = jnp.where(geometric, extra, 0.0)

    def padded(vector: Array) -> Array:
        return jnp.where(model.form.free, jnp.pad(vector, (0, program.inequalities)), 0.0)

    force += root.transpose_times(root.times(extra))
    acceleration = kkt.solve(-padded(force), -context.local.jacobian.times(padded(extra)))[0]

    exponent = largest(jnp.where(geometric, velocity / divisor, 0.0))
    share = MOST_EXPONENT / jnp.maximum(exponent, MOST_EXPONENT)
    step = share * move + share**2 * acceleration / 2
    growth = x * jnp.expm1(jnp.where(geometric, step[: x.size] / divisor, 0.0))
    step = join([jnp.where(geometric, growth, step[: x.size]), step[x.size :]])

    units = kkt.natural_units()
    sound = share * norm(acceleration / units) <= MOST_ACCELERATION * norm(move / units)
    sound &= ~(context.stationary | context.restoring)
    return select(sound, (share * move, step), (move, move))


def _curvature(model: Model, residuals: Traced, x: Array, velocity: Array) -> tuple[Array, Array]:
    """`Jᵀ ∂²r[v, v]` and `‖∂²r[v, v]‖²`, in the scaled problem."""
    scales, function = model.form.scales, functools.partial(residuals, model.parameters)

    def slope(point: Array) -> Array:
        return jax.jvp(function, (point,), (scales.variables * velocity,))[1]

    second = jax.jvp(slope, (model.unscaled(x),), (scales.variables * velocity,))[1]
    force = scales.variables * model.fit(residuals, x)[1].transpose_times(second)
    return scales.objective * force, scales.objective * jnp.sum(second**2)
