"""Algorithm CSIPM of Moguerza and Prieto: a search along a quadratic curve.

Equation numbers are those of "An augmented Lagrangian interior-point method using directions of
negative curvature". `docs/methods/curvilinear.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, epsilon, scalar, select, tiny
from jaxip.linalg.kkt import KKT, Curvature
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts import barrier, merit, newton
from jaxip.methods.parts.iterate import Iterate, Point, gap_change, longest_fraction, reset_slacks
from jaxip.methods.parts.merit import AugmentedLagrangian
from jaxip.methods.parts.search import Trial, backtrack
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting

ARMIJO = 1e-4
LEAST_CURVATURE = 1e-7  # ε₁ of (43).
CURVATURE_MISMATCH = 1e-3  # ε₂ of (44).
NEAR_FEASIBLE = 1e-2  # ε₃ of (45).
PENALTY_MARGIN = 2.0
NEGLIGIBLE = 0.7  # A step this small, as a power of the rounding error, is beyond any test.
SHRINK = 0.5**0.5  # Halves the share of the Newton step.


class State(NamedTuple):
    penalties: Array
    decrease_threshold: Array
    """`δ_ρ`: it grows each time a penalty falls, so that they fall only so often."""
    cap: Array
    fraction: Array
    """Of the last step."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Curvilinear(Method):
    """Search along `x + α² d_x + α d_n`, the Newton step bent by negative curvature.

    The merit function is an augmented Lagrangian with one penalty per constraint.

    Attributes:
        negative_curvature: Whether to follow negative curvature.
        first_penalty: The penalty on the scaled constraints with which to begin.
    """

    negative_curvature: bool = True
    first_penalty: float = 0.0

    def __post_init__(self) -> None:
        check_setting("first_penalty", self.first_penalty, may_be_zero=True)

    def init(self, iterate: Iterate) -> State:
        zero = scalar(0, iterate.primal)
        return State(
            jnp.full_like(iterate.multipliers, self.first_penalty), zero + 1, zero, zero + 1
        )

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate = barrier.per_bound(context, iterate, as_published=True)
        iterate = barrier.unjam(context, iterate, state.fraction)
        state = state._replace(cap=merit.violation_cap(context, state.cap))
        return iterate, state, newton.plan(context, iterate)

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        residual = context.local.residual
        step, multiplier_step = direction = newton.direction(context, kkt, iterate)
        state = _update_penalties(context, kkt, iterate, direction, state)
        function = AugmentedLagrangian(iterate.multipliers, state.penalties)
        gradient = function.gradient(context, iterate)

        bend = self._negative_curvature(context, kkt, iterate)
        length = jnp.where(context.stationary, 1.0, norm(step))
        of_newton = dot(gradient, step) + dot(multiplier_step, residual)
        of_both = of_newton + bend.value * length**2 / 2
        bend = bend.only_if(of_both < 0)  # φ''(0) must be negative.
        sideways = length * bend.downhill(gradient)  # (24)
        half_curvature = jnp.minimum(of_both, 0.0)  # ½ φ''(0), with the bend or without.
        keep, noise = barrier.keep(iterate), merit.noise(context, iterate)
        longest = _longest_step(context, iterate, step, sideways, keep)

        only_multipliers = ~bend.found & (
            norm(step) <= epsilon(step) ** NEGLIGIBLE * norm(iterate.primal)
        )

        def judged(point: Point, alpha: Array) -> tuple[Point, Array]:
            change = function.change(context, iterate, point)
            return point, change + alpha**2 * dot(multiplier_step, point.residual)  # (27)

        def attempt(alpha: Array) -> Trial:
            point = context.evaluate(iterate, alpha**2 * step + alpha * sideways)  # (26)
            plain, reset = judged(point, alpha), judged(reset_slacks(context.model, point), alpha)
            point, change = select(reset[1] < plain[1], reset, plain)
            wanted = ARMIJO * alpha**2 * half_curvature  # (28)
            accepted = change <= wanted + jnp.where(context.stationary, -noise, noise)
            accepted |= only_multipliers
            accepted &= jnp.isfinite(change) & (norm(point.residual) <= state.cap)  # (33)
            return Trial(point, alpha, change, accepted, count(1))

        searching = context.active & (bend.found | ~context.stationary)
        none = Trial.none(context.here(iterate))
        trial = backtrack(attempt, none, longest, searching, lambda last: SHRINK * last.fraction)

        share, dual_step = trial.fraction**2, iterate.dual_step(step)
        dual_share = share / longest**2 * longest_fraction(iterate.duals, dual_step, keep)  # (34)
        moved = iterate.at(trial.point).with_duals(iterate.duals + dual_share * dual_step)
        moved = moved._replace(multipliers=iterate.multipliers + share * multiplier_step)
        curved = bend.found & trial.accepted
        return Step(moved, state._replace(fraction=share), share, trial.evaluations, curved)

    def _negative_curvature(self, context: Context, kkt: KKT, iterate: Iterate) -> Curvature:
        """The direction (23), where (43) to (45) allow it."""
        near = context.stationary | (norm(context.local.residual) < NEAR_FEASIBLE)
        bend = kkt.negative_curvature(
            context.active & near & self.negative_curvature, context.stationary
        )
        value = barrier.curvature(context, iterate, bend)
        usable = (value < -LEAST_CURVATURE) & (value < bend.value + CURVATURE_MISMATCH)
        return bend._replace(value=value).only_if(bend.found & usable)


def _update_penalties(
    context: Context, kkt: KKT, iterate: Iterate, direction: newton.Direction, state: State
) -> State:
    """The least penalties that give sufficient descent (35) to (37), with the memory of (38)."""
    residual, step = context.local.residual, direction.primal
    unpenalised = AugmentedLagrangian(iterate.multipliers, jnp.zeros_like(residual))
    shortfall = dot(unpenalised.gradient(context, iterate), step) + dot(
        direction.multipliers, residual
    )
    shortfall += jnp.abs(dot(step, kkt.times(step))) / 2
    squares = residual**2
    least = jnp.maximum(shortfall, 0.0) * squares / jnp.maximum(dot(squares, squares), tiny(step))
    lowered = jnp.sqrt(state.penalties * (state.decrease_threshold + least))
    falling = lowered <= state.penalties / 2
    penalties = jnp.where(falling, lowered, state.penalties)
    penalties = jnp.where(
        dot(squares, penalties) < shortfall,
        jnp.maximum(penalties, PENALTY_MARGIN * least),
        penalties,
    )
    decrease_threshold = (
        jnp.where(jnp.any(falling & (state.penalties > 0)), 2, 1) * state.decrease_threshold
    )
    return state._replace(penalties=penalties, decrease_threshold=decrease_threshold)


def _longest_step(
    context: Context, iterate: Iterate, step: Array, sideways: Array, keep: Array
) -> Array:
    """`α_max` of (31): where the curve has first used the share `keep` of a gap."""
    quadratic, linear = (gap_change(part) / (keep * iterate.gaps) for part in (step, sideways))
    # The reciprocals of the roots of 1 + linear α + quadratic α² solve a monic equation.
    discriminant = linear**2 - 4 * quadratic
    reciprocal = (jnp.sqrt(jnp.maximum(discriminant, 0.0)) - linear) / 2
    blocking = context.model.form.bounded & (discriminant >= 0)
    return 1 / jnp.max(jnp.where(blocking, reciprocal, 0.0), initial=1.0)
