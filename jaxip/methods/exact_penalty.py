"""The method of Akrotirianakis and Rustem: a line search on Fletcher's exact penalty function.

Equation numbers are the paper's. `docs/methods/exact-penalty.md` lists the departures from it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, scalar, tiny
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, largest
from jaxip.methods.parts import barrier, merit, newton
from jaxip.methods.parts.iterate import Iterate, Point, displace, longest_fraction, primal_fraction
from jaxip.methods.parts.search import Trial, backtrack
from jaxip.methods.protocol import Context, Method, Plan, Step, check_setting
from jaxip.model.hessians.base import Hessian
from jaxip.model.hessians.quasi_newton import BFGS
from jaxip.model.standard import Linearization

KEEP = 0.995  # γ
ARMIJO = 1e-3  # ρ
SHRINK_RANGE = (0.05, 0.5)  # β₁, β₂
CENTRED = 1e6  # η
WELL_CENTRED = 0.1
PATIENCE = 5
SLOW, FAST = 0.95, 0.85
ACCELERATION = 5  # σ
SMALL_BARRIER = 1e-4
ERROR_SHARE = 0.01
LARGE_PRODUCT = 10.0  # The least M of (29).
SHORT_STEP = 0.5  # After a shorter step, the multipliers are estimated afresh.
PENALTY_DECAY = 0.1  # For each new barrier problem.


class State(NamedTuple):
    penalty: Array
    iteration: Array
    stage: Array
    """Iterations spent on the current barrier problem."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactPenalty(Method):
    """A quasi-Newton line search on Fletcher's exact and differentiable penalty function.

    The function has least-squares multipliers in it, so each trial point costs first derivatives
    and a factorisation. Its Hessian is `BFGS()` unless another is given.

    Attributes:
        first_penalty: The penalty on the scaled constraints with which to begin.
    """

    first_penalty: float = 0.0

    def __post_init__(self) -> None:
        check_setting("first_penalty", self.first_penalty, may_be_zero=True)

    @property
    def default_hessian(self) -> Hessian:
        return BFGS()

    def init(self, iterate: Iterate) -> State:
        return State(scalar(self.first_penalty, iterate.primal), count(0), count(0))

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate, lowered = _lower_barrier(context, iterate, state)
        state = State(
            state.penalty * jnp.where(lowered & (state.iteration > 0), PENALTY_DECAY, 1.0),
            state.iteration + 1,
            jnp.where(lowered, 0, state.stage + 1),
        )
        return iterate, state, newton.stabilised_plan(context, iterate)

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        model, local = context.model, context.local
        direction = newton.direction(context, kkt, iterate)
        step, residual = direction.primal, local.residual

        def least_squares(local: Linearization, at: Iterate) -> Array:
            """The multipliers (16)."""
            projector = newton.projector(model, local, jnp.ones_like(step))
            gradient = local.gradient + context.barrier_gradient(at)
            return projector.solve(-gradient, 0 * residual)[1]

        multipliers, row_change = least_squares(local, iterate), local.jacobian.times(step)
        curvature, squares = dot(step, kkt.times(step)), -dot(residual, row_change)
        plain_slope = dot(merit.barrier_gradient(context, iterate), step) + dot(
            multipliers, row_change
        )
        noise = merit.noise(context, iterate)

        def attempt(alpha: Array) -> Trial:
            primal, gaps = displace(model.form, iterate, alpha * step)
            there = model.linearize(primal)
            point = Point(primal, gaps, there.objective, there.residual)
            drift = least_squares(there, iterate.at(point)) - multipliers
            slope = plain_slope + dot(drift, residual) / alpha  # (21), less the penalty's part.
            penalty = _raise_penalty(state.penalty, slope, curvature, squares, noise)
            slope = jnp.minimum(slope - penalty * squares, 0.0)
            change = merit.AugmentedLagrangian(multipliers, penalty).change(context, iterate, point)
            change += dot(drift, point.residual)  # (18)
            accepted = jnp.isfinite(change) & (change <= ARMIJO * alpha * slope + noise)  # (20)
            return Trial(point, alpha, change, accepted, count(1), (penalty, slope))

        none = Trial.none(context.here(iterate), (state.penalty, 0 * curvature))
        longest = primal_fraction(model.form, iterate, step, KEEP)  # (12)
        trial = backtrack(
            attempt, none, longest, context.active & ~context.stationary, _interpolate
        )

        dual_step = iterate.dual_step(step)
        fraction = _dual_fraction(iterate, trial.point.gaps, dual_step)
        fraction = jnp.minimum(fraction, longest_fraction(iterate.duals, dual_step, KEEP))  # (13)
        moved = iterate._replace(multipliers=iterate.multipliers + fraction * direction.multipliers)
        moved = moved.at(trial.point).with_duals(iterate.duals + fraction * dual_step)
        state = state._replace(penalty=trial.extra[0])
        return Step(
            moved,
            state,
            trial.fraction,
            trial.evaluations,
            factorizations=1 + trial.evaluations,
            estimate_multipliers=trial.fraction < SHORT_STEP,
        )


def _raise_penalty(
    penalty: Array, slope: Array, curvature: Array, squares: Array, noise: Array
) -> Array:
    """Keep the penalty if it gives the descent (22), and else raise it by (23)."""
    excess = jnp.maximum(2 * slope + curvature, -2 * curvature)
    enough = (excess <= penalty * squares + noise) | (squares <= tiny(squares))
    return jnp.where(enough, penalty, jnp.maximum(2 * penalty, excess / squares))


def _interpolate(last: Trial) -> Array:
    """The minimum of the quadratic through the last trial, kept within a safe range."""
    linear = last.fraction * last.extra[1]
    share = jnp.nan_to_num(-linear / (2 * (last.change - linear)))
    return jnp.clip(share, *SHRINK_RANGE) * last.fraction


def _dual_fraction(iterate: Iterate, gaps: Array, dual_step: Array) -> Array:
    """The longest step (30) that keeps each product of a gap and its dual in the box (25)."""
    products, change = gaps * iterate.duals, gaps * dual_step
    current = jnp.where(iterate.barrier > 0, iterate.gaps * iterate.duals, jnp.inf)
    least = jnp.minimum(iterate.barrier, (1 - KEEP) ** 2 * jnp.min(current)) / 2  # (26), (28)
    least = jnp.minimum(least, (1 - KEEP) * products)
    most = 2 * jnp.maximum(LARGE_PRODUCT * iterate.barrier, largest(products))  # (27), (29)
    return jnp.minimum(
        longest_fraction(products - least, change, 1.0),
        longest_fraction(most - products, -change, 1.0),
    )


def _lower_barrier(context: Context, iterate: Iterate, state: State) -> tuple[Iterate, Array]:
    """The barrier reduction strategy of section 5. Also return whether it acted."""
    current, iteration = largest(iterate.barrier), state.iteration.astype(iterate.primal.dtype)
    off_path, error = (
        barrier.error_norm(context, iterate, target) for target in (iterate.barrier, 0.0)
    )
    lowering = (off_path <= CENTRED * current) | (state.stage > PATIENCE)
    boost = jnp.where(current < SMALL_BARRIER, 2 * ACCELERATION, ACCELERATION)
    fast = jnp.minimum(FAST * current, ERROR_SHARE * FAST ** (iteration + boost) * error)
    slow = jnp.minimum(SLOW * current, ERROR_SHARE * SLOW**iteration * error)
    proposal = jnp.where(off_path <= WELL_CENTRED * CENTRED * current, fast, slow)
    iterate = barrier.with_parameters(context, iterate, jnp.where(lowering, proposal, current))
    return iterate, largest(iterate.barrier) < current
