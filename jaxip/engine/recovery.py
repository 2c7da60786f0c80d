"""Carry out an `Action`."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import active_set, diagnosis, placement, stopping
from jaxip.engine.point import Point
from jaxip.engine.restoration import Restoration
from jaxip.engine.start import FIRST_BARRIER
from jaxip.engine.state import Phase, State
from jaxip.engine.stopping import Action, Trip
from jaxip.jaxutil.arrays import count, flag, join, scalar, select
from jaxip.jaxutil.branches import occasionally, rarely
from jaxip.linalg.vectors import all_finite
from jaxip.methods.parts.iterate import displace, distances, primal_fraction
from jaxip.model import scaling
from jaxip.model.standard import Model

FAR_ASIDE, LEAP = 0.5, 2.0  # Of a second restart, and of a first one that seeks a feasible point.
SIDESTEP_KEEP = 0.5  # The share of a gap that it may use. At a limit the next steps would jam.
ASIDES = Action.RETREAT, Action.SIDESTEP
FROM_BEST = Action.EXTRAPOLATE, Action.RESTART, Action.CLOSE

Afresh = Callable[[State], State]
States = Iterable[State]  # From before the method's step, and from after it if it stepped.


def carry_out(
    action: Array, trip: Trip, states: States, stepped: Array, afresh: Afresh, real_time: bool
) -> State:
    point, (before, state) = trip.point, states

    def is_one_of(*actions: Action) -> Array:
        return functools.reduce(jnp.logical_or, [action == each for each in actions])

    def move() -> State:
        moved = _rescale(state, trip, rescale)
        if not real_time:
            closed = _to_best(state, point.model)
            again = _restart(closed, point).counting(iterations=~stepped, evaluations=~stepped)
            moved = select(action == Action.CLOSE, closed, moved)
            moved = select(action == Action.RESTART, again, moved)
            moved = select(action == Action.EXTRAPOLATE, _extrapolate(state, closed), moved)
            moved = select(is_one_of(*ASIDES), _step_aside(action, trip, state), moved)
            left = moved.monitor.afresh(point.settings.tol, restarts=0)
            moved = moved._replace(monitor=select(escaped, left, moved.monitor))
        # What was learnt in other scales, or far from here, would mislead.
        stale = moved.form.scales.differ_from(state.form.scales) | (action == Action.RESTART)
        return select(stale, afresh(moved), moved)

    def end() -> State:
        report = diagnosis.report(point, trip.factored.active, trip.certificate, state.status)
        return before._replace(phase=count(Phase.DONE), iterate=point.iterate, report=report)

    # No scale changes while the method may take a step back, or has just done so.
    rescale = stepped & (action == Action.GO_ON) & (state.phase == Phase.OPTIMIZE)
    x = point.model.variables(point.iterate.primal)
    rescale &= (state.tentative == 0) & scaling.in_doubt(x, point.local, state.form)
    escaped = (stepped & trip.stationary) | (action == Action.SIDESTEP)
    moved = rarely(rescale | escaped | is_one_of(*ASIDES, *FROM_BEST), move, state)
    if trip.may_polish:
        polish = functools.partial(_polish, action, trip, before)
        moved = occasionally(is_one_of(Action.POLISH, Action.RETURN), polish, moved)
    return rarely(action == Action.END, end, moved)


def _rescale(state: State, trip: Trip, allowed: Array) -> State:
    """`state`, in better scales if the point before its step calls for them."""
    old, (model, local, iterate) = state.form, trip.point[:3]
    scales = scaling.revised(model.variables(iterate.primal), local, old, trip.factored.curvatures)
    new = model.rescaled(select(allowed & all_finite(*scales), scales, old.scales)).form
    iterate, previous = (each.rescaled(old, new) for each in (state.iterate, state.previous))
    return state._replace(form=new, iterate=iterate, previous=previous)


def _polish(action: Array, trip: Trip, state: State) -> State:
    """Take Newton's step on the active set, or return to where the first of those began."""
    (point, factored, certificate), attempts = trip[:3], state.attempts
    begins, setbacks = state.phase != Phase.POLISH, stopping.setbacks(state, certificate)
    error = jnp.where(setbacks > 0, attempts.error, certificate.error)
    polishes = attempts.polishes + count(begins)
    forward = state._replace(
        phase=count(Phase.POLISH),
        iterate=active_set.polished(point, factored.active, certificate.step),
        previous=select(begins, state.iterate, state.previous),
        is_new=flag(True),
        attempts=attempts._replace(polishes=polishes, setbacks=setbacks, error=error),
    ).counting(iterations=1, evaluations=1)
    attempts = attempts._replace(setbacks=count(0))
    back = state._replace(phase=count(Phase.OPTIMIZE), iterate=state.previous, attempts=attempts)
    return select(action == Action.POLISH, forward, back)


def _step_aside(action: Array, trip: Trip, state: State) -> State:
    retreat, attempts = action == Action.RETREAT, state.attempts
    # A polished point has no barrier to go on with. Even a step of zero ends inside the limits.
    resumes = (state.phase == Phase.POLISH) & ~retreat
    origin = select(resumes, state.previous, state.iterate)
    share = primal_fraction(state.form, origin, trip.certificate.lower, SIDESTEP_KEEP)
    primal, gaps = displace(state.form, origin, share * trip.certificate.lower)
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, state.previous, state.iterate)
    moved = origin._replace(primal=primal, gaps=gaps)
    setbacks, escapes = attempts.setbacks + count(retreat), attempts.escapes + count(~retreat)
    return state._replace(
        phase=jnp.where(resumes, count(Phase.OPTIMIZE), state.phase),
        iterate=select(retreat & (state.phase != Phase.POLISH), halfway, moved),
        is_new=flag(True),
        attempts=attempts._replace(setbacks=setbacks, escapes=escapes),
    ).counting(iterations=1, evaluations=1)


def _to_best(state: State, model: Model) -> State:
    """Back at the best point so far, in the scales that it had."""
    best = state.monitor.best
    return state._replace(
        phase=count(Phase.CLOSE),
        form=model.rescaled(best.scales).form,
        iterate=best.iterate,
        is_new=flag(False),
        restoration=Restoration.off(best.objective),
        curvature=jnp.zeros_like(state.curvature),
        tentative=count(0),
    )


def _extrapolate(state: State, closed: State) -> State:
    now = state.stats.iterations
    leg, start, moves = state.monitor.leg.following(closed.form, closed.iterate, now)
    moved = select(moves, closed.going_on(start), state)
    return moved._replace(monitor=state.monitor._replace(leg=leg))


def _restart(state: State, point: Point) -> State:
    """A new first iterate, aside of the present one or of the very first."""
    form, n, last, tol = state.form, state.first_point.size, state.iterate, point.settings.tol
    model, restarts = point.model.in_form(form), state.monitor.restarts
    # Only a leap leaves a local minimum of the violation. If it fails, end near the user's start.
    trapped, again = ~state.monitor.is_feasible(tol) & (state.stats.iterations > 0), restarts > 0
    centre = jnp.where(trapped & again, form.scaled_point(state.first_point), last.primal[:n])
    length = jnp.where(again & ~trapped, FAR_ASIDE, scalar(placement.ASIDE, centre))
    length = jnp.where(trapped & ~again, LEAP, length)
    x = placement.aside(model, centre, restarts, length)
    slacks = placement.inside(last.primal[n:], form.limits[:, n:], scalar(placement.PUSH, x))
    primal = join([x, slacks])
    gaps = jnp.where((primal != last.primal)[None, :], distances(form, primal), last.gaps)
    first = last._replace(primal=primal, gaps=gaps).centred(form, scalar(FIRST_BARRIER, x))
    return state.going_on(first)._replace(
        monitor=state.monitor.afresh(tol, restarts=1),
        attempts=state.attempts._replace(tests=count(0), polishes=count(0)),
        estimate_multipliers=flag(True),
    )
