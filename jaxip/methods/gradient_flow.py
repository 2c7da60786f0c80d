"""Algorithm GFIPM of Moguerza and Prieto, "Combining search directions using gradient flows".

Equation numbers are the paper's. `docs/methods/gradient-flow.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.control import count, dot, epsilon, norm, rarely, repeat, scalar, select, tiny
from jaxip.linalg.flow import Flow
from jaxip.linalg.kkt import KKT, Curvature
from jaxip.parts import barrier, curvature, merit, newton
from jaxip.parts.iterate import Iterate, Point, primal_fraction, reset_slacks
from jaxip.parts.merit import AugmentedLagrangian
from jaxip.parts.protocol import Context, Method, Plan, Step
from jaxip.parts.search import Trial, backtrack

ARMIJO = 1e-4
MEMORY = 0.95  # The share of recent decrease that a step may give back.
LEAST_PENALTY = 1e-6
PENALTY_MARGIN = 2.0
PENALTY_DECAY = 0.5
PENALTY_GROWTH = 10.0
MAX_PENALTY_RAISES = 12
NEAR_FEASIBLE = 1e-2  # Negative curvature does harm farther out.
CURVATURE_GAIN = 10.0  # How much more than the Newton step negative curvature must promise.
RESET_RATIO = 0.5  # A slack reset may shrink a gap to this share.
LEAST_RADIUS = 1e-4
SHORT_STEP = 0.1  # After a shorter step, the multipliers are estimated afresh (section 3.3).


class State(NamedTuple):
    penalty: Array
    radius: Array
    """How far to follow negative curvature."""
    allowance: Array
    """How much the merit function may rise."""
    cap: Array
    """On the violation. Zero until the first iteration sets it."""
    fraction: Array
    """Of the last step."""


class Search(NamedTuple):
    """One iteration's search on the augmented Lagrangian."""

    context: Context
    kkt: KKT
    iterate: Iterate
    newton_step: Array
    function: AugmentedLagrangian
    allowance: Array
    cap: Array

    def attempt(self, move: Array, fraction: Array, gradient: Array, on_curve: bool) -> Trial:
        """Project a point of the curve on the bounds (28), and test it (31)."""
        context, iterate = self.context, self.iterate
        inside = primal_fraction(context.model.form, iterate, move, barrier.keep(iterate))
        wanted = ARMIJO * jnp.minimum(inside * dot(gradient, move), 0.0) + self.allowance

        def judge(point: Point) -> Trial:
            change = self.function.change(context, iterate, point)
            accepted = (
                jnp.isfinite(change) & (change <= wanted) & (norm(point.residual) <= self.cap)
            )
            return Trial(point, fraction * inside, change, accepted, count(1))

        point = context.evaluate(iterate, inside * move)
        reset = judge(reset_slacks(context.model, point, RESET_RATIO))
        # The flow moves slacks apart from their rows, and a reset could undo all its descent.
        return select(reset.accepted, reset, judge(point)) if on_curve else reset

    def flow(self, bend: Curvature, penalty: Array) -> Flow:
        """The flow (26) on the span of the three directions."""
        jacobian = self.context.local.jacobian
        gradient = self.function._replace(penalty=penalty).gradient(self.context, self.iterate)
        shift = jnp.where(bend.found, 0.0, self.kkt.shift)

        # In the plain metric, one stiff variable would be the whole gradient.
        units = jnp.where(bend.found, 1.0, self.kkt.natural_units())

        def hessian(vector: Array) -> Array:
            vector = units * vector
            normal = jacobian.transpose_times(jacobian.times(vector))
            return units * (self.kkt.system.times(vector) + shift * vector + penalty * normal)

        directions = [bend.direction, self.newton_step / units, units * gradient]
        flow = Flow.on_span(directions, units * gradient, hessian)
        return flow._replace(axes=flow.axes * units[None, :])

    def along_curve(self, bend: Curvature, radius: Array, first: Array, wanted: Array) -> Trial:
        """Backtrack along the curve. Without negative curvature it ends at the Newton step (33)."""

        def raised(carry: tuple[Array, Flow]) -> tuple[Array, Flow]:
            return PENALTY_GROWTH * carry[0], self.flow(bend, PENALTY_GROWTH * carry[0])

        def unsettled(carry: tuple[Array, Flow]) -> Array:
            penalty, flow = carry
            indefinite = ~(flow.lowest > 0) & ~bend.found & ~self.context.restoring
            return wanted & ((penalty == lower) | indefinite)

        lower = self.function.penalty / PENALTY_GROWTH
        blank = Flow.still(self.newton_step, directions=3)
        penalty, flow = repeat(unsettled, raised, (lower, blank), MAX_PENALTY_RAISES)
        search = self._replace(function=self.function._replace(penalty=penalty))
        gradient = search.function.gradient(self.context, self.iterate)
        flow, end = flow.bounded(radius)
        straight = ~bend.found & ~(flow.lowest > 0)

        def at(fraction: Array) -> Trial:
            move = flow.at(fraction * end)
            move *= jnp.where(bend.found, jnp.minimum(1.0, 2 * fraction * radius / norm(move)), 1.0)
            move = jnp.where(straight, fraction * self.newton_step, move)
            return search.attempt(move, fraction, gradient, on_curve=True)

        return backtrack(at, Trial.none(self.context.here(self.iterate)), first, wanted)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GradientFlow(Method):
    """Search along the gradient flow on the span of three directions.

    The directions are the modified Newton step, the gradient of an augmented Lagrangian, and a
    direction of negative curvature. The flow gives each its own scale.

    Attributes:
        negative_curvature: Whether to follow negative curvature. Without it, a solve can end at
            a saddle point, which `Solution.second_order` reports.
    """

    negative_curvature: bool = True

    def init(self, iterate: Iterate) -> State:
        zero = scalar(0, iterate.primal)
        return State(penalty=zero, radius=zero + 1, allowance=zero, cap=zero, fraction=zero + 1)

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate = barrier.unjam(context, barrier.per_limit(context, iterate), state.fraction)
        state = state._replace(cap=merit.violation_cap(context, state.cap))
        return iterate, state, newton.plan(context, iterate)

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        direction = newton.direction(context, kkt, iterate)
        step, violation = direction.primal, norm(context.local.residual)
        energy = dot(step, kkt.times(step))
        row_change = context.local.jacobian.times(step)
        penalty = _descent_penalty(row_change, energy, state.penalty)
        function = select(
            context.restoring,
            AugmentedLagrangian(jnp.zeros_like(iterate.multipliers), 1 / context.elasticity),
            AugmentedLagrangian(iterate.multipliers + direction.multipliers, penalty),
        )
        gradient = function.gradient(context, iterate)
        bend = self._negative_curvature(context, kkt, iterate, -dot(gradient, step), state.radius)

        # The curve's end is the Newton step (Lemma 3), so most iterations never build the curve.
        noise = merit.noise(context, iterate)
        allowance = jnp.where(bend.found, -noise, state.allowance + noise)
        search = Search(context, kkt, iterate, step, function, allowance, state.cap)
        full = search.attempt(step, scalar(1, step), gradient, on_curve=False)
        full = full._replace(accepted=full.accepted & ~context.stationary)

        # A rejected step tells how much a violation must cost for the curve to respect the rows.
        overshoot = jnp.fmax(violation, jnp.fmin(norm(full.point.residual), state.cap))
        firm = jnp.maximum(penalty, jnp.abs(energy) / jnp.maximum(overshoot**2, epsilon(step)))
        firm = jnp.where(context.restoring | bend.found, function.penalty, firm)
        search = search._replace(function=function._replace(penalty=firm))
        radius = jnp.maximum(state.radius, jnp.where(context.stationary, 0.0, norm(step)))
        first = jnp.where(bend.found, 1.0, full.fraction / 2)
        wanted = context.active & (bend.found | ~(full.accepted | context.stationary))
        trial = rarely(
            wanted, lambda: search.along_curve(bend, radius, first, wanted).after(full), full
        )

        fraction = jnp.where(trial.accepted, trial.fraction, 0.0)
        taken = jnp.where(fraction == 1, radius, norm(trial.point.primal - iterate.primal))
        state = State(
            penalty,
            jnp.where(bend.found, jnp.maximum(2 * taken, LEAST_RADIUS), state.radius),
            jnp.where(
                context.restoring, 0.0, MEMORY * jnp.maximum(state.allowance - trial.change, 0)
            ),
            state.cap,
            fraction,
        )
        moved = newton.advance(iterate, trial.point, direction, fraction, barrier.keep(iterate))
        curved = bend.found & trial.accepted
        useful = fraction * newton.reach(context, row_change)
        return Step(
            moved,
            state,
            useful,
            trial.evaluations,
            curved,
            estimate_multipliers=fraction < SHORT_STEP,
        )

    def _negative_curvature(
        self, context: Context, kkt: KKT, iterate: Iterate, newton_gain: Array, radius: Array
    ) -> Curvature:
        """The direction (15), where it passes (14) and promises more than the Newton step."""

        def promising(size: Array) -> Array:
            return context.stationary | (size * radius**2 > CURVATURE_GAIN * newton_gain)

        near = context.stationary | (norm(context.local.residual) <= NEAR_FEASIBLE)
        allowed = context.restoring | (near & self.negative_curvature)
        bend = kkt.negative_curvature(
            context.active & allowed & promising(kkt.shift), context.stationary
        )
        value = curvature.of_barrier_function(context, iterate, bend)
        return bend.only_if((value < 0) & promising(-value))


def _descent_penalty(row_change: Array, energy: Array, last: Array) -> Array:
    """A penalty that gives the merit function's model positive curvature along the Newton step."""
    needed = -PENALTY_MARGIN * energy / jnp.maximum(dot(row_change, row_change), tiny(energy))
    return jnp.maximum(jnp.maximum(needed, LEAST_PENALTY), PENALTY_DECAY * last)
