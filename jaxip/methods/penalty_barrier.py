"""The primal-dual penalty-barrier method of Forsgren and Gill.

Equation numbers are the paper's. `docs/methods/penalty-barrier.md` lists the departures from it.
An inequality that holds strictly at the start is "kept": its slack always equals its value.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.control import count, dot, flag, largest, norm, rarely, scalar, select
from jaxip.linalg.kkt import KKT
from jaxip.parts import barrier, merit, newton
from jaxip.parts.iterate import (
    Iterate,
    Point,
    inward,
    longest_fraction,
    primal_fraction,
    snap_slacks,
)
from jaxip.parts.protocol import Context, Method, Plan, Step
from jaxip.parts.search import Trial, backtrack

ARMIJO = 1e-4  # τ
FIRST_SOFTNESS = 0.1
LEAST_SOFTNESS = 1e-9
STIFFENING = 0.1
ENOUGH_PROGRESS = 0.25  # The penalty stiffens unless an inner problem cuts the violation to this.
SOLVED = 10.0  # An inner problem is solved once its error is this multiple of the barrier,
SOLVED_SHARE = 0.1  # or this share of the violation,
INNER_PATIENCE = 10  # or after this many iterations.
BARRIER_DECREASE, BARRIER_POWER = 0.2, 1.5
SHORT_STEP = 0.1
SMALL_GAIN = 1e-3  # Negative curvature is followed once the descent direction promises less.


class State(NamedTuple):
    softness: Array
    """`μ` in the quadratic penalty."""
    centre: Array
    """The multipliers by which the penalty is shifted."""
    violation: Array
    """At the end of the last inner problem."""
    cap: Array
    stage: Array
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
    """

    proximity: float = 1.0

    def __post_init__(self) -> None:
        if not self.proximity > 0:
            raise ValueError(f"`proximity` must be positive, not {self.proximity!r}.")

    @property
    def keeps_inequalities(self) -> bool:
        return True

    def init(self, iterate: Iterate) -> State:
        zero = scalar(0, iterate.primal)
        return State(
            zero + FIRST_SOFTNESS,
            iterate.multipliers,
            zero + jnp.inf,
            zero,
            barrier.NEW_STAGE,
            flag(False),
        )

    def prepare(
        self, context: Context, iterate: Iterate, state: State
    ) -> tuple[Iterate, State, Plan]:
        iterate = _keep_rows(context, iterate, context.here(iterate))
        iterate, state = _outer_iteration(context, iterate, state)
        plan = newton.plan(context, iterate)
        modifies = context.model.solver.pivots(context.model.program.kkt_size)
        convexify = state.cautious | (not modifies)
        return (
            iterate,
            state,
            plan._replace(row_diagonal=_softness(context, state), convexify=convexify),
        )

    def step(self, context: Context, kkt: KKT, iterate: Iterate, state: State) -> Step:
        form, local, softness = context.model.form, context.local, _softness(context, state)
        weights = jnp.where(softness > 0, 1 / state.softness, 0.0)
        residual = jnp.where(softness > 0, local.residual, 0.0)
        off_path = residual - softness * (iterate.multipliers - state.centre)  # D (λ − π)
        stationarity = local.lagrangian_gradient(iterate.multipliers) + iterate.barrier_gradient
        descent, multiplier_step = kkt.solve(-stationarity, -off_path)  # (4.5)

        gradient = merit.AugmentedLagrangian(_held(context, iterate, state), weights).gradient(
            context, iterate
        )
        near = context.stationary | (-dot(gradient, descent) < SMALL_GAIN)
        bend = kkt.negative_curvature(context.active & near, context.stationary)  # (4.9)
        length = jnp.where(context.stationary, 1.0, jnp.minimum(jnp.sqrt(-bend.value), 1.0))
        sideways = jnp.where(dot(gradient, bend.direction) > 0, -length, length) * bend.direction
        step = descent + sideways
        multiplier_step += weights * local.jacobian.times(sideways)
        dual_step = iterate.dual_step(step)

        def proximity(residual: Array, gaps: Array, multipliers: Array, duals: Array) -> Array:
            ratio = jnp.where(form.bounded, gaps * duals / iterate.barrier, 1.0)
            drift = residual - softness * (multipliers - state.centre)
            return dot(weights, drift**2) / 2 + dot(iterate.barrier, ratio - 1 - jnp.log(ratio))

        before = proximity(residual, iterate.gaps, iterate.multipliers, iterate.duals)
        slope = jnp.minimum(dot(gradient, step), 0.0)
        noise, keep = merit.noise(context, iterate), barrier.keep(iterate)
        dual_longest = longest_fraction(iterate.duals, dual_step, keep)

        def duals_at(alpha: Array) -> Array:
            return iterate.duals + jnp.minimum(alpha, dual_longest) * dual_step

        def attempt(alpha: Array, correction: Array) -> Trial:
            move = alpha * step + alpha**2 * correction
            raw = context.evaluate(iterate, primal_fraction(form, iterate, move, keep) * move)
            point = snap_slacks(context.model, raw)
            multipliers = iterate.multipliers + alpha * multiplier_step
            after = proximity(point.residual, point.gaps, multipliers, duals_at(alpha))
            change = merit.AugmentedLagrangian(_held(context, iterate, state), weights).change(
                context, iterate, point
            )
            change += self.proximity * (after - before)  # (3.1)
            wanted = ARMIJO * (alpha * slope + (alpha * length) ** 2 * bend.value / 2)
            accepted = change <= wanted + jnp.where(context.stationary, -noise, noise)
            accepted &= jnp.isfinite(change) & (norm(point.residual) <= state.cap)
            return Trial(point, alpha, change, accepted, count(1), raw.residual)

        longest = primal_fraction(form, iterate, step, keep)
        searching = context.active & (bend.found | ~context.stationary)
        full = attempt(longest, 0 * step)

        def along_arc() -> Trial:
            """Bend the line so that it follows the rows to second order."""
            curved = (full.extra - residual - longest * local.jacobian.times(step)) / longest**2
            correction = kkt.solve(0 * step, -curved)[0]
            correction = jnp.where(longest * norm(correction) <= norm(step), correction, 0.0)
            none = Trial.none(context.here(iterate), residual)
            return backtrack(
                lambda alpha: attempt(alpha, correction), none, longest, searching
            ).after(full)

        trial = rarely(searching & ~full.accepted, along_arc, full)
        moved = iterate._replace(multipliers=iterate.multipliers + trial.fraction * multiplier_step)
        moved = _keep_rows(
            context, moved.at(trial.point).with_duals(duals_at(trial.fraction)), trial.point
        )
        state = state._replace(cautious=(trial.fraction < SHORT_STEP) & ~kkt.inertia.convex)
        return Step(
            moved, state, trial.fraction, trial.evaluations, searching & bend.found & trial.accepted
        )


def _kept_rows(context: Context) -> Array:
    jacobian = context.local.jacobian
    return jacobian.on_rows(context.model.form.kept[jacobian.variables :])


def _softness(context: Context, state: State) -> Array:
    """The diagonal `D` of (2.11). A kept row gets its own from its slack's barrier term."""
    return jnp.where(_kept_rows(context), 0.0, state.softness)


def _held(context: Context, iterate: Iterate, state: State) -> Array:
    return jnp.where(_kept_rows(context), 0.0, state.centre)


def _keep_rows(context: Context, iterate: Iterate, point: Point) -> Iterate:
    """Make each kept row's slack its value, and its multiplier its slack's dual."""
    jacobian = context.local.jacobian
    duals = jacobian.on_rows(-inward(iterate.duals)[jacobian.variables :])
    multipliers = jnp.where(_kept_rows(context), duals, iterate.multipliers)
    return iterate.at(snap_slacks(context.model, point))._replace(multipliers=multipliers)


def _outer_iteration(context: Context, iterate: Iterate, state: State) -> tuple[Iterate, State]:
    """Once the inner problem is nearly solved, recentre the penalty and lower both parameters."""
    residual, softness = context.local.residual, _softness(context, state)
    violation = largest(jnp.where(softness > 0, residual, 0.0))
    dual, _ = barrier.errors(context, iterate)
    off_path = jnp.where(
        softness > 0, residual - softness * (iterate.multipliers - state.centre), 0.0
    )
    current = largest(iterate.barrier)
    error = jnp.maximum(
        jnp.maximum(largest(dual), largest(off_path)),
        largest(iterate.gaps * iterate.duals - iterate.barrier),
    )
    solved = (error <= jnp.maximum(SOLVED * current, SOLVED_SHARE * violation)) | (
        state.stage >= INNER_PATIENCE
    )
    cap = merit.violation_cap(context, state.cap)
    slow = violation > ENOUGH_PROGRESS * state.violation
    softer = jnp.minimum(
        state.softness * jnp.where(slow, STIFFENING, 1.0),
        jnp.maximum(violation, current) * STIFFENING,
    )
    following = State(
        jnp.maximum(softer, LEAST_SOFTNESS),
        iterate.multipliers,
        violation,
        cap,
        count(0),
        state.cautious,
    )
    runaway = norm(residual) > cap / 2
    waiting = state._replace(
        cap=cap,
        stage=state.stage + 1,
        softness=state.softness * jnp.where(runaway, STIFFENING, 1.0),
    )
    lowered = jnp.where(
        jnp.maximum(error, violation) <= SOLVED * current,
        jnp.minimum(BARRIER_DECREASE * current, current**BARRIER_POWER),
        current,
    )
    return barrier.with_parameters(context, iterate, lowered), select(solved, following, waiting)
