"""The primal-dual penalty-barrier method of Forsgren and Gill.

Equation numbers are the paper's. `docs/methods/penalty-barrier.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, flag
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts import barrier, merit, newton
from jaxip.methods.parts.iterate import (
    Iterate,
    Point,
    longest_fraction,
    primal_fraction,
    snap_slacks,
)
from jaxip.methods.parts.search import Trial, backtrack
from jaxip.methods.parts.shifted_penalty import Penalty, keep_rows
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting

ARMIJO = 1e-4  # τ
SHORT_STEP = 0.1
SMALL_GAIN = 1e-3  # Negative curvature is followed once the descent direction promises less.


class State(NamedTuple):
    penalty: Penalty
    cautious: Array
    """Whether the last step was so short that this one shifts the Hessian instead."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PenaltyBarrier(Method):
    """Minimise a penalty-barrier function in the primal and the dual variables together.

    An inequality that holds strictly at the start holds at every point where the objective is
    evaluated, so the objective may be undefined outside it.

    Attributes:
        proximity: The weight `ν` on the distance from the central path.
        first_penalty: The penalty on the scaled constraints with which to begin.
        primal: Whether to take the paper's primal variant, which resets the multipliers to those
            that the point implies (2.1), and searches in the variables alone.
    """

    proximity: float = 1.0
    first_penalty: float = 10.0
    primal: bool = False

    def __post_init__(self) -> None:
        if not self.proximity > 0:
            raise ValueError(f"`proximity` must be positive, not {self.proximity!r}.")
        check_setting("first_penalty", self.first_penalty)

    @property
    def keeps_inequalities(self) -> bool:
        return True

    def init(self, iterate: Iterate) -> State:
        return State(Penalty.first(iterate, 1 / self.first_penalty), flag(False))

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate = keep_rows(context, iterate, context.here(iterate))
        iterate, penalty = state.penalty.update(context, iterate)
        if self.primal:
            iterate = penalty.implied(context, iterate)
        # The inertia-controlling factorisation makes the matrix convex by itself (4.5).
        pivots = context.model.solver.pivots(context.model.program.kkt_size)
        plan = newton.plan(context, iterate)._replace(
            row_diagonal=penalty.diagonal(context), convexify=state.cautious | (not pivots)
        )
        return iterate, state._replace(penalty=penalty), plan

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        form, local, penalty = context.model.form, context.local, state.penalty
        stationarity = local.lagrangian_gradient(iterate.multipliers)
        stationarity += context.barrier_gradient(iterate)
        off_path = penalty.off_path(context, local.residual, iterate.multipliers)
        descent, multiplier_step = kkt.solve(-stationarity, -off_path, accurately=True)  # (4.6)

        function = penalty.function(context)
        gradient = function.gradient(context, iterate)
        near = context.stationary | (-dot(gradient, descent) < SMALL_GAIN)
        bend = kkt.negative_curvature(context.active & near, context.stationary)  # (4.9)
        length = jnp.where(context.stationary, 1.0, jnp.minimum(jnp.sqrt(-bend.value), 1.0))
        sideways = length * bend.downhill(gradient)
        step = descent + sideways
        multiplier_step += function.penalty * local.jacobian.times(sideways)

        noise, keep = merit.noise(context, iterate), barrier.keep(iterate)
        dual_step, slope = iterate.dual_step(step), jnp.minimum(dot(gradient, step), 0.0)
        dual_longest = longest_fraction(iterate.duals, dual_step, keep)
        before = penalty.proximity(context, local.residual, iterate)
        weight = 0.0 if self.primal else self.proximity

        def moved_to(point: Point, alpha: Array) -> Iterate:
            moved = iterate.at(point)._replace(
                multipliers=iterate.multipliers + alpha * multiplier_step
            )
            return moved.with_duals(iterate.duals + jnp.minimum(alpha, dual_longest) * dual_step)

        def attempt(alpha: Array, correction: Array) -> Trial:
            move = alpha * step + alpha**2 * correction
            raw = context.evaluate(iterate, primal_fraction(form, iterate, move, keep) * move)
            point = snap_slacks(context.model, raw)
            after = penalty.proximity(context, point.residual, moved_to(point, alpha))
            change = function.change(context, iterate, point) + weight * (after - before)  # (3.1)
            wanted = ARMIJO * (alpha * slope + (alpha * length) ** 2 * bend.value / 2)
            accepted = change <= wanted + jnp.where(context.stationary, -noise, noise)
            accepted &= jnp.isfinite(change) & (norm(point.residual) <= penalty.cap)
            return Trial(point, alpha, change, accepted, count(1), raw.residual)

        def along_arc() -> Trial:
            """Bend the line so that it follows the constraints to second order."""
            residual = jnp.where(function.penalty > 0, local.residual, 0.0)
            curved = (full.extra - residual - longest * local.jacobian.times(step)) / longest**2
            correction = kkt.solve(0 * step, -curved)[0]
            correction = jnp.where(longest * norm(correction) <= norm(step), correction, 0.0)
            none = Trial.none(context.here(iterate), residual)
            return backtrack(lambda a: attempt(a, correction), none, longest, searching).after(full)

        longest = primal_fraction(form, iterate, step, keep)
        searching = context.active & (bend.found | ~context.stationary)
        full = attempt(longest, 0 * step)
        trial = rarely(searching & ~full.accepted, along_arc, full)

        moved = keep_rows(context, moved_to(trial.point, trial.fraction), trial.point)
        state = State(penalty, (trial.fraction < SHORT_STEP) & ~kkt.inertia.convex)
        return Step(moved, state, trial.fraction, trial.evaluations, bend.found & trial.accepted)
