"""Feasibility restoration: when steps stop helping, minimise the violation for a while.

The objective becomes `‖r‖² / 2ν`, with `ν` the violation at entry. That is an augmented
Lagrangian with no `f`, so the gradient-flow step serves it as it is, negative curvature included.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import largest, norm
from jaxip.methods.parts import barrier
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Plan
from jaxip.model.standard import OUTSIDE, Form, Linearization

SHORT_STEP = 0.1
SHORT_PATIENCE = 10  # Short steps in a row before restoration begins. A failed one suffices.
IDLE_PATIENCE = 50  # Or this many iterations that leave the violation no lower.
RUN_OFF = 1e8  # Or two short steps, with a dual this far above the gradient.
LOWER = 0.9
ENOUGH = 0.1  # Restoration ends once the violation is this share of that at entry, or less.
DAMPING = 0.01
STATIONARY = 100.0  # Times `tol`.


class Restoration(NamedTuple):
    penalty: Array
    """`ν`: the violation at entry, or zero outside restoration."""
    barrier: Array
    """The barrier parameter to resume with."""
    short_steps: Array
    idle: Array
    least: Array
    """The lowest violation since the iterate was last feasible."""
    goal: Array
    """Where restoration ends. It keeps falling, lest a method that undoes the gain should cycle."""

    @classmethod
    def off(cls, like: Array, goal: Array | float = jnp.inf) -> "Restoration":
        zero = scalar(0, like)
        return cls(zero, zero, count(0), count(0), zero + jnp.inf, zero + goal)

    @property
    def active(self) -> Array:
        return self.penalty > 0

    def after_step(self, fraction: Array) -> "Restoration":
        short = jnp.where(fraction < SHORT_STEP, self.short_steps + 1, 0)
        return self._replace(short_steps=count(jnp.where(fraction > 0, short, SHORT_PATIENCE)))


def switch(
    state: Restoration, local: Linearization, iterate: Iterate, infeasible: Array
) -> tuple[Restoration, Array]:
    """Enter or leave restoration as due. Also return whether either happened."""
    violation, force = norm(local.residual), jnp.maximum(1.0, largest(local.gradient))
    improved = (violation < LOWER * state.least) | ~infeasible
    state = state._replace(
        short_steps=count(jnp.where(infeasible, state.short_steps, 0)),
        idle=count(jnp.where(improved, 0, state.idle + 1)),
        least=jnp.where(improved, violation, state.least),
        goal=jnp.where(infeasible, state.goal, jnp.inf),
    )
    jammed = (state.short_steps >= SHORT_PATIENCE) | (state.idle >= IDLE_PATIENCE)
    jammed |= (state.short_steps > 1) & (largest(iterate.duals) > RUN_OFF * force)
    entering = ~state.active & infeasible & jammed
    leaving = state.active & (violation <= state.goal) & (local.objective < OUTSIDE)
    off, goal = Restoration.off(violation, state.goal), ENOUGH * jnp.minimum(violation, state.goal)
    entered = off._replace(penalty=violation, barrier=largest(iterate.barrier), goal=goal)
    return select(entering, entered, select(leaving, off, state)), entering | leaving


def duals(
    before: Restoration, now: Restoration, form: Form, local: Linearization, iterate: Iterate
) -> Iterate:
    """`iterate`, centred where restoration began or ended, and with its multipliers meanwhile."""
    limits = jnp.maximum(1, jnp.sum(form.bounded, dtype=now.penalty.dtype))
    # A barrier that weighs as much as the violation frees the bounds at which the steps jammed.
    parameter = jnp.where(now.active, now.penalty / limits, before.barrier)
    iterate = select(before.active != now.active, iterate.centred(form, parameter), iterate)
    multipliers = jnp.where(now.active, local.residual / now.penalty, iterate.multipliers)
    return iterate._replace(multipliers=multipliers)


def adapt(state: Restoration, context: Context, iterate: Iterate) -> Context:
    """The context with the violation as its objective, if restoration is on."""
    local, tol, size = context.local, context.tol, jnp.minimum(1.0, state.penalty)
    weight = (~state.active).astype(tol.dtype)
    context = context._replace(
        local=local._replace(objective=weight * local.objective, gradient=weight * local.gradient),
        elasticity=state.penalty,
        has_jammed=jnp.isfinite(state.goal),
        barrier_floor=jnp.where(state.active, tol * size, context.barrier_floor),
    )

    def at_least_violation() -> Array:
        slackness = largest(iterate.gaps * iterate.duals) / size
        error = jnp.maximum(largest(barrier.stationarity(context, iterate)), slackness)
        return error <= STATIONARY * tol

    return context._replace(stationary=rarely(state.active, at_least_violation, context.stationary))


def damp(context: Context, iterate: Iterate, plan: Plan) -> Plan:
    """Add a Levenberg-Marquardt term in restoration, where many points are equally good."""
    error = jnp.minimum(1.0, largest(barrier.stationarity(context, iterate)))
    damping = DAMPING * error / jnp.maximum(1.0, context.elasticity)
    return plan._replace(diagonal=plan.diagonal + damping / jnp.maximum(1.0, iterate.primal**2))
