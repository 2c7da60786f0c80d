"""Merit functions, as changes from the current point: a difference of logs loses less."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.control import dot, epsilon
from jaxip.parts.iterate import Iterate, Point
from jaxip.parts.protocol import Context

ROUNDING = 10.0  # A change within this many rounding errors of the terms counts as none.


def barrier_change(context: Context, iterate: Iterate, point: Point) -> Array:
    """The change in `f − Σ μ log(gap)`."""
    logs = dot(iterate.barrier, jnp.log(point.gaps / iterate.gaps))
    return point.objective - context.local.objective - logs


def barrier_gradient(context: Context, iterate: Iterate) -> Array:
    gradient = context.local.gradient + iterate.barrier_gradient
    return jnp.where(context.model.form.free, gradient, 0.0)


def noise(context: Context, iterate: Iterate) -> Array:
    """How much rounding alone can change a merit function."""
    local = context.local
    forces = jnp.abs(local.gradient) + jnp.sum(iterate.duals, axis=0)
    size = jnp.abs(local.objective) + dot(forces, jnp.abs(iterate.primal))
    return ROUNDING * epsilon(size) * size


class AugmentedLagrangian(NamedTuple):
    """`f − Σ μ log(gap) + λᵀr + ½ Σ ρ r²`. The penalty is one number, or one per row."""

    multipliers: Array
    penalty: Array

    def change(self, context: Context, iterate: Iterate, point: Point) -> Array:
        before, after = context.local.residual, point.residual
        weights = self.multipliers + self.penalty * (before + after) / 2
        return barrier_change(context, iterate, point) + dot(weights, after - before)

    def gradient(self, context: Context, iterate: Iterate) -> Array:
        local = context.local
        forces = local.jacobian.transpose_times(self.multipliers + self.penalty * local.residual)
        return barrier_gradient(context, iterate) + jnp.where(context.model.form.free, forces, 0.0)
