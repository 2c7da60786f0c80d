"""Algorithm GFIPM of Moguerza and Prieto, "Combining search directions using gradient flows".

Equation numbers are the paper's. `docs/methods/gradient-flow.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, epsilon, flag, scalar, select, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT, Curvature
from jaxip.linalg.vectors import dot, largest, norm
from jaxip.methods.parts import barrier, correctors, merit, newton
from jaxip.methods.parts.flow_search import Search
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.parts.merit import AugmentedLagrangian
from jaxip.methods.parts.watchdog import Watchdog
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting

MEMORY = 0.5  # The share of recent decrease that a step may give back.
LEAST_PENALTY = 1e-6
PENALTY_MARGIN = 2.0
PENALTY_DECAY = 0.5
NEAR_FEASIBLE = 1e-2  # Negative curvature does harm farther out.
CURVATURE_GAIN = 1.0  # What negative curvature must promise, as a multiple of the Newton step.
LEAST_RADIUS = 1e-4
VISIBLE = 1e4  # From a saddle, go far enough to gain this many times the rounding error.
SHORT_STEP = 0.1  # Of what the bounds allow. After less, multipliers are estimated (section 3.3).
MANY_UNKNOWNS = 1000  # Among their bounds, some few cut most steps short.


class State(NamedTuple):
    penalty: Array
    radius: Array
    """How far to follow negative curvature."""
    allowance: Array
    """How much the merit function may rise."""
    cap: Array
    """On the violation. Zero until the first iteration sets it."""
    fraction: Array
    """The share of the last Newton step that the bounds allowed, or zero if the search failed."""
    shifted: Array
    """Whether the last step's Hessian needed a shift."""
    watchdog: Watchdog


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class GradientFlow(Method):
    """Search along the gradient flow on the span of three directions.

    The directions are the modified Newton step, the gradient of an augmented Lagrangian, and a
    direction of negative curvature. The flow gives each its own scale.

    Attributes:
        negative_curvature: Whether to follow negative curvature. Without it, a solve can end at
            a saddle point, which `Solution.second_order` reports.
        first_penalty: The penalty on the scaled constraints with which to begin.
        always_curve: Whether to search along the curve at every iteration, as the paper does.
            Otherwise the Newton step, at which the curve ends, is tried first.
    """

    negative_curvature: bool = True
    first_penalty: float = 0.0
    always_curve: bool = False

    def __post_init__(self) -> None:
        check_setting("first_penalty", self.first_penalty, may_be_zero=True)

    def init(self, iterate: Iterate) -> State:
        zero = scalar(0, iterate.primal)
        return State(
            penalty=zero + self.first_penalty / PENALTY_DECAY,
            radius=zero + 1,
            allowance=zero,
            cap=zero,
            fraction=zero + 1,
            shifted=flag(False),
            watchdog=Watchdog.at(iterate),
        )

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate = barrier.per_bound(context, iterate, as_published=False, shifted=state.shifted)
        iterate = barrier.unjam(context, iterate, state.fraction)
        state = state._replace(cap=merit.violation_cap(context, state.cap))
        return iterate, state, newton.stabilised_plan(context, iterate)

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        parameters = iterate.barrier
        # In real time the problem moves on, so no later step makes up for a short one.
        if context.real_time or iterate.primal.size >= MANY_UNKNOWNS:
            iterate, direction = correctors.corrected(context, kkt, iterate)
        else:
            direction = newton.direction(context, kkt, iterate)
        step, violation = direction.primal, norm(context.local.residual)
        curvature = dot(step, kkt.times(step))
        row_change = context.local.jacobian.times(step)
        penalty = _descent_penalty(row_change, curvature, state.penalty)
        function = select(
            context.restoring,
            AugmentedLagrangian(jnp.zeros_like(iterate.multipliers), 1 / context.elasticity),
            AugmentedLagrangian(iterate.multipliers + direction.multipliers, penalty),
        )
        gradient = function.gradient(context, iterate)
        # The curvature is known no better than the multipliers with which it was taken.
        to_beat = largest(direction.multipliers) * state.radius**2 - dot(gradient, step)
        bend = self._negative_curvature(context, kkt, iterate, to_beat, state.radius)

        # The curve's end is the Newton step (Lemma 3), so most iterations never build the curve.
        noise = merit.noise(context, iterate)
        usual = state.allowance + noise
        leap = jnp.where(bend.found, 0.0, state.watchdog.allowed_leap)
        allowance = jnp.where(bend.found, -noise, usual)
        search = Search(context, kkt, iterate, step, function, allowance, leap, state.cap)
        full = search.attempt(step, scalar(1, step), gradient, on_curve=False)
        full = full._replace(accepted=full.accepted & ~context.stationary, extra=flag(False))
        if self.always_curve:  # The trial then only informs the penalty, and is no setback.
            full = full._replace(accepted=flag(False), evaluations=count(0))

        # A rejected step tells what penalty keeps the curve near the constraints.
        overshoot = jnp.fmax(violation, jnp.fmin(norm(full.point.residual), state.cap))
        raised = jnp.maximum(penalty, jnp.abs(curvature) / jnp.maximum(overshoot**2, epsilon(step)))
        # Along negative curvature the Lagrangian falls without end, and only the penalty stops it.
        holding = jnp.maximum(penalty, largest(function.multipliers) / NEAR_FEASIBLE)
        raised = jnp.where(bend.found, holding, raised)
        raised = jnp.where(context.restoring, function.penalty, raised)
        search = search._replace(function=function._replace(penalty=raised))
        visible = jnp.sqrt(VISIBLE * noise / jnp.where(bend.found, -bend.value, jnp.inf))
        radius = jnp.maximum(state.radius, jnp.where(context.stationary, visible, norm(step)))
        first = jnp.where(bend.found | self.always_curve, 1.0, full.fraction / 2)
        wanted = context.active & (bend.found | ~(full.accepted | context.stationary))
        trial = rarely(
            wanted, lambda: search.along_curve(bend, radius, first, wanted).after(full), full
        )

        fraction = jnp.where(trial.accepted, trial.fraction, 0.0)
        taken = jnp.where(fraction == 1, radius, norm(trial.point.primal - iterate.primal))
        moved = newton.advance(iterate, trial.point, direction, barrier.keep(iterate))
        # From a stationary point the matrix is that of the active set, which has no dual steps.
        moved = select(context.stationary, iterate.at(trial.point), moved)
        watchdog, moved = state.watchdog.review(
            context, search.function, iterate, moved, trial, usual
        )
        state = State(
            penalty,
            jnp.where(bend.found, jnp.maximum(2 * taken, LEAST_RADIUS), state.radius),
            jnp.where(
                context.restoring | (state.watchdog.steps > 0),
                0.0,
                MEMORY * jnp.maximum(state.allowance - trial.change, 0),
            ),
            state.cap,
            jnp.where(trial.accepted, full.fraction, 0.0),
            kkt.shift > 0,
            watchdog,
        )
        return Step(
            moved._replace(barrier=parameters),
            state,
            fraction,
            trial.evaluations + int(self.always_curve),
            curved=bend.found & trial.accepted,
            estimate_multipliers=fraction < SHORT_STEP * full.fraction,
            reach=newton.reach(context, row_change),
            tentative=watchdog.steps > 0,
            on_curve=trial.extra,
        )

    def _negative_curvature(
        self, context: Context, kkt: KKT, iterate: Iterate, to_beat: Array, radius: Array
    ) -> Curvature:
        """The direction (15), where it passes (14) and promises more gain than `to_beat`."""

        def promising(size: Array) -> Array:
            return context.stationary | (size * radius**2 > CURVATURE_GAIN * to_beat)

        near = context.stationary | (norm(context.local.residual) <= NEAR_FEASIBLE)
        allowed = context.restoring | (near & self.negative_curvature)
        bend = kkt.negative_curvature(
            context.active & allowed & promising(kkt.shift), context.stationary
        )

        def tested() -> Curvature:
            value = barrier.curvature(context, iterate, bend)
            return bend.only_if((value < 0) & promising(-value))

        return rarely(bend.found, tested, bend)


def _descent_penalty(row_change: Array, curvature: Array, last: Array) -> Array:
    """A penalty that gives the merit function's model positive curvature along the Newton step."""
    needed = -PENALTY_MARGIN * curvature / jnp.maximum(dot(row_change, row_change), tiny(curvature))
    return jnp.maximum(jnp.maximum(needed, LEAST_PENALTY), PENALTY_DECAY * last)
