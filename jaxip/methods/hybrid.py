"""Algorithm 2.1 of Waltz, Morales, Nocedal and Orban: a line search backed by a trust region.

Equation numbers are the paper's. `docs/methods/hybrid.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts import barrier, merit, newton, trust_region
from jaxip.methods.parts.iterate import Iterate, longest_fraction, primal_fraction, reset_slacks
from jaxip.methods.parts.merit import NormPenalty
from jaxip.methods.parts.newton import Direction
from jaxip.methods.parts.search import Trial, backtrack
from jaxip.methods.parts.trust_region import KEEP, Region, Subproblem
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting

ARMIJO = 1e-8  # η
SHORTEST_STEP = 1e-5  # δ
BACKTRACKS = 3  # imax
FIRST_RADIUS = 10.0


class State(NamedTuple):
    region: Region
    stage: Array
    fell_back: Array
    """Whether the last step was a trust-region step."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hybrid(Method):
    """A Newton line search, with a trust-region step if the inertia is wrong or the step short.

    Attributes:
        second_order_correction: Whether to correct a full step that only the curvature of the
            constraints spoils.
        first_penalty: The penalty on the scaled constraints with which to begin.
    """

    second_order_correction: bool = True
    first_penalty: float = 1.0

    def __post_init__(self) -> None:
        check_setting("first_penalty", self.first_penalty)

    def init(self, iterate: Iterate) -> State:
        return State(
            Region.first(FIRST_RADIUS, self.first_penalty, iterate.primal), count(0), flag(False)
        )

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate, stage = barrier.by_stages(context, iterate, state.stage)
        state = state._replace(region=state.region.eased(stage <= state.stage), stage=stage)
        plan = newton.plan(context, iterate)._replace(convexify=flag(False))
        return iterate, state, plan

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        wanted, metric = (
            context.active & ~context.stationary,
            trust_region.weights(context, iterate),
        )
        direct = self._line_search(
            context, kkt, iterate, state, metric, wanted & kkt.inertia.convex
        )

        def fall_back() -> Step:
            projector = newton.projector(context.model, context.local, metric)
            problem = Subproblem(context, iterate, kkt, projector)
            step = trust_region.step(problem, state.region, wanted)
            return step._replace(
                state=State(step.state, state.stage, flag(True)),
                evaluations=direct.evaluations + step.evaluations,
                factorizations=count(1),
            )

        return rarely(wanted & (direct.fraction == 0), fall_back, direct)

    def _line_search(
        self,
        context: Context,
        kkt: KKT,
        iterate: Iterate,
        state: State,
        metric: Array,
        convex: Array,
    ) -> Step:
        local, form = context.local, context.model.form
        direction = newton.direction(context, kkt, iterate, accurately=True)
        step = direction.primal
        longest = primal_fraction(form, iterate, step, KEEP)  # (2.8)
        wanted = convex & (jnp.minimum(longest, _longest_dual(iterate, step)) > SHORTEST_STEP)

        slope = dot(merit.barrier_gradient(context, iterate), step)
        gain = norm(local.residual) - norm(local.residual + local.jacobian.times(step))
        cost = slope + jnp.maximum(dot(step, kkt.times(step)), 0.0) / 2
        function = NormPenalty(state.region.penalty).raised(cost, gain)  # (3.5), (3.6)
        slope = jnp.minimum(slope - function.penalty * gain, 0.0)  # (3.7)
        noise = merit.noise(context, iterate)

        def attempt(share: Array, along: Direction = direction, slope: Array = slope) -> Trial:
            fraction = share * primal_fraction(form, iterate, along.primal, KEEP)
            point = context.evaluate(iterate, fraction * along.primal)
            point = reset_slacks(context.model, point, least_ratio=1.0)  # (3.13)
            change = function.change(context, iterate, point)
            accepted = jnp.isfinite(change) & (change <= ARMIJO * fraction * slope + noise)  # (3.9)
            return Trial(point, share, change, accepted & (share > SHORTEST_STEP), count(1), along)

        def corrected() -> Trial:
            # With the Newton equations, (3.10) and (3.11) come to this.
            curved = full.point.residual - local.residual - longest * local.jacobian.times(step)
            correction = kkt.solve(jnp.zeros_like(step), -curved)
            combined = Direction(*(a + b for a, b in zip(direction, correction, strict=True)))
            return attempt(one, combined, 0 * slope).after(full)

        one, none = scalar(1, step), Trial.none(context.here(iterate), direction)
        trial = full = select(wanted, attempt(one), none)
        if self.second_order_correction:
            curved_rows = merit.barrier_change(context, iterate, full.point) <= 0
            # On Maratos's own example the objective rises too, for the same reason.
            curved_rows |= norm(full.point.residual) > norm(local.residual)
            trial = rarely(wanted & ~full.accepted & curved_rows, corrected, full)
        size = trust_region.length(metric, step)
        second = jnp.minimum(0.5, jnp.where(state.fell_back, state.region.radius / size, 1.0))
        shorter = backtrack(attempt, none, second, wanted & ~trial.accepted, limit=BACKTRACKS)
        trial = select(trial.accepted, trial, shorter.after(trial))

        taken, along = trial.point.primal - iterate.primal, trial.extra
        dual_fraction = trial.fraction * _longest_dual(iterate, along.primal)
        moved = iterate._replace(
            multipliers=iterate.multipliers + dual_fraction * along.multipliers
        )
        moved = moved.at(trial.point).with_duals(
            iterate.duals + dual_fraction * iterate.dual_step(along.primal)
        )
        region = Region(2 * trust_region.length(metric, taken), function.penalty)  # (3.22)
        following = State(region, state.stage, flag(False))
        return Step(moved, following, trial.fraction * longest, trial.evaluations, reach=one)


def _longest_dual(iterate: Iterate, step: Array) -> Array:
    return longest_fraction(iterate.duals, iterate.dual_step(step), KEEP)
