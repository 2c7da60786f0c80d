"""Carry out an `Action` that moves the solve to another point than the method's."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import active_set, placement, stopping
from jaxip.engine.restoration import Restoration
from jaxip.engine.start import FIRST_BARRIER
from jaxip.engine.state import Phase, State
from jaxip.engine.stopping import Action, Trip
from jaxip.jaxutil.arrays import count, flag, join, scalar, select
from jaxip.methods.parts.iterate import Iterate, displace, distances
from jaxip.model.standard import Model

FAR_ASIDE = 0.5  # The step aside of any restart but the first.


def polish(action: Array, trip: Trip, state: State) -> State:
    """Take Newton's step on the active set, or return to where the first of those began."""
    point, attempts, begins = trip.point, state.attempts, state.phase != Phase.POLISH
    setback = stopping.is_setback(state, trip.certificate)
    forward = state._replace(
        phase=count(Phase.POLISH),
        iterate=active_set.polished(state.form, state.iterate, point.active, trip.certificate.step),
        previous=select(begins, state.iterate, state.previous),
        is_new=flag(True),
        attempts=attempts._replace(
            polishes=attempts.polishes + count(begins),
            setbacks=jnp.where(setback, attempts.setbacks + 1, 0),
            error=jnp.where(setback, attempts.error, trip.certificate.error),
        ),
    ).counting(iterations=1, evaluations=1)
    back = state._replace(
        phase=count(Phase.OPTIMIZE),
        iterate=state.previous,
        attempts=attempts._replace(setbacks=count(0)),
    )
    return select(action == Action.POLISH, forward, back)


def step_aside(action: Array, trip: Trip, state: State) -> State:
    """Retreat or sidestep."""
    retreat, attempts = action == Action.RETREAT, state.attempts
    # Even a step of zero ends inside the limits.
    primal, gaps = displace(state.form, state.iterate, trip.certificate.lower)
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, state.previous, state.iterate)
    moved = state.iterate._replace(primal=primal, gaps=gaps)
    return state._replace(
        iterate=select(retreat & (state.phase != Phase.POLISH), halfway, moved),
        is_new=flag(True),
        attempts=attempts._replace(
            setbacks=attempts.setbacks + count(retreat), escapes=attempts.escapes + count(~retreat)
        ),
    ).counting(iterations=1, evaluations=1)


def to_best(state: State, model: Model) -> State:
    """Back at the best point so far, in the scales that it had."""
    best = state.monitor.best
    return state._replace(
        phase=count(Phase.CLOSE),
        form=model.rescaled(best.scales).form,
        iterate=best.iterate,
        is_new=flag(False),
        restoration=Restoration.off(best.objective),
        curvature=jnp.zeros_like(state.curvature),
        tentative=flag(False),
    )


def restart(state: State, model: Model, target: Array, tol: Array) -> State:
    """A new first iterate, aside of the present one or of the very first."""
    form, n, last = state.form, model.program.variables, state.iterate
    model, restarts = dataclasses.replace(model, form=form), state.monitor.restarts
    # A local minimum of the violation that has caught the solve twice would do so again.
    trapped = (restarts > 0) & ~state.monitor.is_feasible(tol)
    centre = jnp.where(trapped, form.scaled_point(state.first_point), last.primal[:n])
    length = jnp.where((restarts > 0) & ~trapped, FAR_ASIDE, scalar(placement.ASIDE, centre))
    x = placement.aside(model, centre, restarts, length)
    slacks = placement.inside(last.primal[n:], form.limits[:, n:], scalar(placement.PUSH, x))
    primal = join([x, slacks])
    gaps = jnp.where((primal != last.primal)[None, :], distances(form, primal), last.gaps)
    barrier = jnp.where(form.bounded, scalar(FIRST_BARRIER, x), 0.0)
    return state._replace(
        phase=count(Phase.OPTIMIZE),
        iterate=Iterate(primal, gaps, jnp.zeros_like(last.multipliers), barrier / gaps, barrier),
        previous=last,
        is_new=flag(True),
        monitor=state.monitor.restarted(target),
        attempts=state.attempts._replace(tests=count(0), polishes=count(0)),
        estimate_multipliers=flag(True),
    )
