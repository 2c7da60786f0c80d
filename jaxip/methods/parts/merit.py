"""Merit functions, as changes from the current point: a difference of logs loses less."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, tiny
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts.iterate import Iterate, Point
from jaxip.methods.protocol import Context

ROUNDING = 10.0  # A change within this many rounding errors of the terms counts as none.
LEAST_VIOLATION_CAP = 100.0
VIOLATION_GROWTH = 7.5
RESERVE = 0.1  # The share of the predicted decrease that must come from the violation.


def violation_cap(context: Context, cap: Array) -> Array:
    """`cap`, or a first one if it is zero. A merit function may be unbounded beyond it."""
    first = jnp.maximum(LEAST_VIOLATION_CAP, VIOLATION_GROWTH * norm(context.local.residual))
    return jnp.where(cap > 0, cap, first)


def barrier_change(context: Context, iterate: Iterate, point: Point) -> Array:
    """The change in `f − Σ μ (log(g) − g / L)`, where `g = min(gap, L)` for the range `L`."""
    most = context.barrier_range
    before, after = jnp.minimum(iterate.gaps, most), jnp.minimum(point.gaps, most)
    logs = dot(iterate.barrier, jnp.log(after / before) - (after - before) * (1 / most))
    return point.objective - context.local.objective - logs


def barrier_gradient(context: Context, iterate: Iterate) -> Array:
    gradient = context.local.gradient + context.barrier_gradient(iterate)
    return jnp.where(context.model.form.free, gradient, 0.0)


def noise(context: Context, iterate: Iterate) -> Array:
    """How much rounding alone can change a merit function."""
    local = context.local
    terms = jnp.abs(local.gradient) + jnp.sum(iterate.duals, axis=0)
    size = jnp.abs(local.objective) + dot(terms, context.model.form.magnitudes(iterate.primal))
    size += context.objective_weight * local.cancelled / ROUNDING
    return ROUNDING * epsilon(size) * size


class AugmentedLagrangian(NamedTuple):
    """`f − Σ μ log(gap) + λᵀr + ½ Σ ρ r²`. The penalty is one number, or one per constraint."""

    multipliers: Array
    penalty: Array

    def change(self, context: Context, iterate: Iterate, point: Point) -> Array:
        before, after = context.local.residual, point.residual
        weights = self.multipliers + self.penalty * (before + after) / 2
        return barrier_change(context, iterate, point) + dot(weights, after - before)

    def gradient(self, context: Context, iterate: Iterate) -> Array:
        local = context.local
        terms = local.jacobian.transpose_times(self.multipliers + self.penalty * local.residual)
        return barrier_gradient(context, iterate) + jnp.where(context.model.form.free, terms, 0.0)


class NormPenalty(NamedTuple):
    """`f − Σ μ log(gap) + ν ‖r‖` (Waltz et al., 3.1)."""

    penalty: Array

    def raised(self, cost: Array, gain: Array) -> "NormPenalty":
        """With a penalty that lets a step's `gain` in `‖r‖` outweigh its `cost` (3.5), (3.6)."""
        needed = jnp.where(gain > tiny(gain), cost / ((1 - RESERVE) * gain), 0.0)
        return NormPenalty(jnp.where(self.penalty >= needed, self.penalty, needed + 1))

    def change(self, context: Context, iterate: Iterate, point: Point) -> Array:
        growth = norm(point.residual) - norm(context.local.residual)
        return barrier_change(context, iterate, point) + self.penalty * growth
