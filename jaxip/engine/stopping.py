"""Why a solve stops, and what it tries before that."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.active_set import touches
from jaxip.engine.certificate import ACCEPTABLE, NONE, Certificate
from jaxip.engine.factoring import Factored
from jaxip.engine.monitor import Record
from jaxip.engine.point import Point
from jaxip.engine.state import Phase, State
from jaxip.jaxutil.arrays import count, flag, select
from jaxip.jaxutil.branches import occasionally, rarely
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import distances
from jaxip.methods.parts.watchdog import stride
from jaxip.model.scaling import WIDEST
from jaxip.status import Status

MAX_RESTARTS = 2
MAX_ESCAPES = 10  # Steps away from stationary points.
MAX_RETREATS = 20  # Halvings in a row of a step that led to a NaN derivative.
MAX_POLISHES = 3  # Of points that are not yet acceptable.
MAX_SETBACKS, MAX_DOWNHILL_SETBACKS = 3, 8  # In a row. A wrong guess of the active set costs one.
POLISH_GAIN = 0.9  # At a singular solution Newton's method converges only linearly.
WORTH_A_STEP = 10.0  # Times `tol`. In a flat valley, x errs by far more than its gradient does.
UNBOUNDED_OBJECTIVE, DIVERGED_OBJECTIVE, DIVERGED_POINT = 1e20, 1e10, 1e15
ROW_ROUNDING = 25.0  # Times a row's rounding error.


class Action(enum.IntEnum):
    GO_ON = enum.auto()
    END = enum.auto()
    POLISH = enum.auto()
    """Take Newton's step on the active set."""
    RETURN = enum.auto()
    """To where the polish began."""
    SIDESTEP = enum.auto()
    """To the lower point that the certificate found."""
    RETREAT = enum.auto()
    """Halfway back or, while polishing, a rounding error off the limits."""
    EXTRAPOLATE = enum.auto()
    RESTART = enum.auto()
    CLOSE = enum.auto()
    """At the best point."""


class Trip(NamedTuple):
    """What an iteration found at its point."""

    point: Point
    factored: Factored
    certificate: Certificate
    tested: Array
    stationary: Array
    """The first-order conditions hold, those of the least violation if the solve is restoring."""
    diverged: Array
    may_polish: bool


def decide(state: State, after: State, trip: Trip, stepped: Array) -> tuple[Array, Array]:
    """The action and the status, from the states before the step and `after` it."""
    point, factored, certificate, tol = *trip[:3], trip.point.settings.tol
    closing, polishing = (state.phase == phase for phase in (Phase.CLOSE, Phase.POLISH))
    attempts, smooth, form, here = state.attempts, factored.smooth, point.form, point.iterate
    exhausted, monitor = point.settings.exhausted_by(state.stats.iterations), after.monitor
    eligible = ~stepped & ~monitor.rules_out(point, tol) & (state.rejection.status == NONE)
    granted = jnp.where(eligible, certificate.status(tol), NONE)

    def weigh_polish() -> tuple[Array, Array]:
        on_limit = jnp.where(polishing, touches(form, here), distances(form, here.primal) == 0)
        length = stride(*map(point.model.variables, (here.primal, certificate.step.primal)))
        far = length * jnp.minimum(point.settings.row_weight, 1.0) > WORTH_A_STEP * tol
        inexact = jnp.any(factored.active.pinned & ~on_limit) | (certificate.regular & far)
        return _can_polish(state, trip, granted != NONE) & (length <= 1), inexact

    possible = trip.tested & ~(stepped | exhausted)
    polish, inexact = occasionally(possible, weigh_polish, (flag(False), flag(False)))
    refuted = largest(certificate.lower) > 0
    minimum = factored.convex & ~refuted
    solved = (granted == Status.SUCCESS) & ~(polish & inexact) & (minimum | ~polishing)
    settled = (monitor.best.error <= tol) | (minimum & (certificate.beyond_rounding <= tol))
    settled &= monitor.is_acceptable
    sidestep = refuted & ~(stepped | closing) & (attempts.escapes < MAX_ESCAPES)

    at_start = state.stats.iterations == monitor.restarts
    retreat = ~smooth & ~at_start & (attempts.setbacks < jnp.where(polishing, 1, MAX_RETREATS))
    stuck = trip.stationary & smooth & ~stepped & (state.phase == Phase.RESTORE)
    infeasible = stuck & (point.infeasibility > ACCEPTABLE * tol)
    stalled = stuck | (smooth & monitor.has_ended)
    dead_end = infeasible | (point.finite & ~smooth & at_start) | (stalled & ~monitor.is_acceptable)
    restart = dead_end & (monitor.restarts < MAX_RESTARTS) & ~exhausted
    creeping = monitor.is_feasible(tol) & ~monitor.is_acceptable & ~point.settings.smoothed
    creeping &= stepped & (state.stats.iterations >= monitor.leg.end) & (after.tentative < 2)

    return _first(
        (~certificate.complete, Action.END, Status.STALLED),
        (sidestep & ~exhausted, Action.SIDESTEP, NONE),
        (solved, Action.END, granted),
        (closing, Action.END, jnp.where(granted == NONE, state.status, granted)),
        (trip.diverged, Action.END, Status.UNBOUNDED),
        (exhausted & (smooth | polishing), Action.CLOSE, Status.MAX_ITERATIONS),
        (polish, Action.POLISH, NONE),
        (retreat & ~exhausted, Action.RETREAT, NONE),
        (polishing & settled, Action.CLOSE, Status.STALLED),
        (polishing, Action.RETURN, NONE),
        (restart, Action.RESTART, NONE),
        (infeasible & ~monitor.is_feasible(tol), Action.END, Status.INFEASIBLE),
        (factored.plateau | stalled, Action.CLOSE, Status.STALLED),
        (~smooth, Action.CLOSE, Status.NON_FINITE),
        (creeping & (trip.may_polish and not state.secants.learns), Action.EXTRAPOLATE, NONE),
    )


def decide_in_real_time(state: State, _: State, trip: Trip, stepped: Array) -> tuple[Array, Array]:
    """Like `decide`, but it only goes on or ends."""
    factored, certificate, settings = trip.factored, trip.certificate, trip.point.settings
    granted = jnp.where(stepped, NONE, certificate.status(settings.tol))
    exhausted = settings.exhausted_by(state.stats.iterations)
    return _first(
        (state.phase == Phase.CLOSE, Action.END, state.status),
        (~certificate.complete, Action.END, Status.STALLED),
        ((granted == Status.SUCCESS) | (exhausted & (granted != NONE)), Action.END, granted),
        (trip.diverged, Action.END, Status.UNBOUNDED),
        (factored.plateau, Action.END, Status.STALLED),
        (~factored.smooth, Action.END, Status.NON_FINITE),
        (exhausted, Action.END, Status.MAX_ITERATIONS),
    )


def _first(*cases: tuple[Array, Action, Any]) -> tuple[Array, Array]:
    chosen = count(Action.GO_ON), count(NONE)
    for condition, action, status in reversed(cases):
        chosen = select(condition, (count(action), count(status)), chosen)
    return chosen


def setbacks(state: State, certificate: Certificate) -> Array:
    """Of the polish, with its last step."""
    gained = certificate.error < POLISH_GAIN * state.attempts.error
    return jnp.where(gained | (state.phase != Phase.POLISH), 0, state.attempts.setbacks + 1)


def _can_polish(state: State, trip: Trip, acceptable: Array) -> Array:
    point, factored, certificate, attempts = *trip[:3], state.attempts
    begins = (state.phase == Phase.OPTIMIZE) & (acceptable | (attempts.polishes < MAX_POLISHES))
    lower = Record.of(point, certificate.error).is_below(state.monitor.best, point.settings.tol)
    most = jnp.where(lower, MAX_DOWNHILL_SETBACKS, MAX_SETBACKS)
    goes_on = (state.phase == Phase.POLISH) & (setbacks(state, certificate) < most)
    sound = factored.convex & jnp.isfinite(certificate.error)
    return (begins | goes_on) & sound & ~point.settings.smoothed & trip.may_polish


def wants_step(state: State, trip: Trip) -> Array:
    """Whether the method takes a step. From a point under test it may only leave a saddle."""
    escape = trip.stationary & ~trip.factored.convex & (state.attempts.escapes < MAX_ESCAPES)
    stops = trip.point.settings.exhausted_by(state.stats.iterations) | trip.diverged
    return (state.phase < Phase.POLISH) & trip.factored.smooth & (escape | ~trip.tested) & ~stops


def has_diverged(state: State, point: Point) -> Array:
    """Whether the objective has run off along points that are feasible to within rounding."""
    scales, first = point.form.scales, state.first_scales
    depth, x = -point.objective * first.objective, point.model.variables(point.iterate.primal)
    # A logarithm falls too slowly for that, and its slope seems to vanish where scales end.
    overflows = largest(x * scales.variables) > float(jnp.finfo(x.dtype).max) ** WIDEST

    def look() -> Array:
        fallen = depth / jnp.maximum(1.0, first.objective) > UNBOUNDED_OBJECTIVE
        far = largest(x * scales.variables / first.variables) > DIVERGED_POINT
        allowed = point.settings.tol * scales.rows + ROW_ROUNDING * point.row_noise
        return (fallen | far) & jnp.all(point.violations <= allowed)

    low = point.finite & ((depth > DIVERGED_OBJECTIVE) | overflows)
    # Only a polish lands on a limit, where a logarithm may have its pole.
    return rarely(low | (state.phase == Phase.POLISH) & (depth == jnp.inf), look, flag(False))
