"""The quadratic penalty of Forsgren and Gill, and the outer iteration that their paper leaves open.

The penalty is shifted by the last multipliers, so the constraints hold while it is still finite.
An inequality that holds strictly at the start is "kept": it has a barrier term and no penalty,
and its slack always equals its value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, scalar, select
from jaxip.linalg.vectors import dot, largest, norm
from jaxip.methods.parts import barrier, merit
from jaxip.methods.parts.iterate import Iterate, Point, inward, snap_slacks
from jaxip.methods.parts.merit import AugmentedLagrangian
from jaxip.methods.protocol import Context

LEAST_SOFTNESS = 1e-9
SOFTNESS_DECAY = 0.1
ENOUGH_PROGRESS = 0.25  # The penalty grows unless an inner problem cuts the violation to this.
SOLVED = 10.0  # An inner problem is solved once its error is this multiple of the barrier,
SOLVED_SHARE = 0.1  # or this share of the violation,
INNER_PATIENCE = 10  # or after this many iterations.
BARRIER_DECREASE, BARRIER_POWER = 0.2, 1.5


class Penalty(NamedTuple):
    softness: Array
    """`μ` in the quadratic penalty."""
    centre: Array
    """The multipliers by which the penalty is shifted."""
    violation: Array
    """At the end of the last inner problem."""
    cap: Array
    stage: Array

    @classmethod
    def first(cls, iterate: Iterate, softness: float) -> "Penalty":
        zero = scalar(0, iterate.primal)
        return cls(zero + softness, iterate.multipliers, zero + jnp.inf, zero, count(0))

    def diagonal(self, context: Context) -> Array:
        """`D` of (2.11). A kept constraint gets its own from its slack's barrier term."""
        return jnp.where(_kept_rows(context), 0.0, self.softness)

    def function(self, context: Context) -> AugmentedLagrangian:
        """The classical penalty-barrier function (1.1), shifted."""
        penalised = ~_kept_rows(context)
        return AugmentedLagrangian(
            *(jnp.where(penalised, a, 0.0) for a in (self.centre, 1 / self.softness))
        )

    def implied(self, context: Context, iterate: Iterate) -> Iterate:
        """`iterate` with the multipliers `π` of (2.1), where the proximity is zero."""
        implied = iterate._replace(
            multipliers=self.centre + context.local.residual / self.softness,
            duals=iterate.barrier / iterate.gaps,
        )
        return keep_rows(context, implied, context.here(iterate))

    def off_path(self, context: Context, residual: Array, multipliers: Array) -> Array:
        """`D (λ − π)` on the penalised constraints."""
        drift = residual - self.softness * (multipliers - self.centre)
        return jnp.where(_kept_rows(context), 0.0, drift)

    def proximity(self, context: Context, residual: Array, iterate: Iterate) -> Array:
        """The term of (3.1) that `ν` weighs: how far the duals are from the central path."""
        drift = self.off_path(context, residual, iterate.multipliers)
        ratio = jnp.where(
            context.model.form.bounded, iterate.gaps * iterate.duals / iterate.barrier, 1.0
        )
        return dot(drift, drift) / (2 * self.softness) + dot(
            iterate.barrier, ratio - 1 - jnp.log(ratio)
        )

    def update(self, context: Context, iterate: Iterate) -> tuple[Iterate, "Penalty"]:
        """Once the inner problem is nearly solved, recentre, and lower both parameters."""
        residual, current = context.local.residual, largest(iterate.barrier)
        violation = largest(jnp.where(_kept_rows(context), 0.0, residual))
        errors = (
            barrier.errors(context, iterate)[0],
            self.off_path(context, residual, iterate.multipliers),
            iterate.gaps * iterate.duals - iterate.barrier,
        )
        error = jnp.max(jnp.stack([largest(part) for part in errors]))
        solved = error <= jnp.maximum(SOLVED * current, SOLVED_SHARE * violation)

        cap = merit.violation_cap(context, self.cap)
        reduced = self.softness * jnp.where(
            violation > ENOUGH_PROGRESS * self.violation, SOFTNESS_DECAY, 1.0
        )
        reduced = jnp.minimum(reduced, SOFTNESS_DECAY * jnp.maximum(violation, current))
        following = Penalty(
            jnp.maximum(reduced, LEAST_SOFTNESS), iterate.multipliers, violation, cap, count(0)
        )
        softness = self.softness * jnp.where(norm(residual) > cap / 2, SOFTNESS_DECAY, 1.0)
        waiting = self._replace(
            softness=jnp.maximum(softness, LEAST_SOFTNESS), cap=cap, stage=self.stage + 1
        )

        lower = jnp.minimum(BARRIER_DECREASE * current, current**BARRIER_POWER)
        lower = jnp.where(jnp.maximum(error, violation) <= SOLVED * current, lower, current)
        penalty = select(solved | (self.stage >= INNER_PATIENCE), following, waiting)
        return barrier.with_parameters(context, iterate, lower), penalty


def _kept_rows(context: Context) -> Array:
    jacobian = context.local.jacobian
    return jacobian.on_rows(context.model.form.kept[jacobian.variables :])


def keep_rows(context: Context, iterate: Iterate, point: Point) -> Iterate:
    """Make each kept constraint's slack its value, and its multiplier its slack's dual."""
    jacobian = context.local.jacobian
    duals = jacobian.on_rows(-inward(iterate.duals)[jacobian.variables :])
    multipliers = jnp.where(_kept_rows(context), duals, iterate.multipliers)
    return iterate.at(snap_slacks(context.model, point))._replace(multipliers=multipliers)
