"""Why a solve stops, and what it tries before that."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.active_set import touches
from jaxip.engine.certificate import ACCEPTABLE, Candidate, Certificate, is_convex
from jaxip.engine.diagnosis import NONE
from jaxip.engine.factoring import Factored
from jaxip.engine.monitor import Monitor
from jaxip.engine.settings import Settings
from jaxip.engine.state import Phase, State
from jaxip.jaxutil.arrays import count, epsilon, flag
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.watchdog import stride
from jaxip.status import Status

MAX_RESTARTS = 2
MAX_ESCAPES = 10  # Steps away from stationary points.
MAX_RETREATS = 20  # Halvings in a row of a step that led to a NaN derivative.
MAX_POLISHES = 3  # Of points that are not yet acceptable.
MAX_SETBACKS = 2  # In a row. A wrong guess of the active set costs one.
POLISH_GAIN = 0.9  # At a singular solution Newton's method converges only linearly.
UNBOUNDED_OBJECTIVE, DIVERGED_OBJECTIVE, DIVERGED_POINT = 1e20, 1e10, 1e15
ROW_ROUNDING = 100.0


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
    RESTART = enum.auto()
    CLOSE = enum.auto()
    """At the best point."""


class Trip(NamedTuple):
    """What an iteration found at its point."""

    point: Candidate
    factored: Factored
    certificate: Certificate
    tested: Array
    stationary: Array
    """The first-order conditions hold, those of the least violation if the solve is restoring."""
    diverged: Array


def decide(
    state: State, monitor: Monitor, trip: Trip, stepped: Array, polishes: bool, settings: Settings
) -> tuple[Array, Array]:
    """The action and the status. `state` is from before the iteration, and `monitor` from after."""
    (point, factored, certificate, _, stationary, diverged), tol = trip, settings.tol
    closing, polishing = (state.phase == phase for phase in (Phase.CLOSE, Phase.POLISH))
    attempts, smooth = state.attempts, factored.smooth
    exhausted = settings.exhausted_by(state.stats.iterations)
    eligible = ~stepped & ~monitor.rules_out(point.errors, tol) & (state.rejection.status == NONE)
    solved = eligible & (certificate.error <= tol)
    acceptable = eligible & (certificate.beyond_rounding <= ACCEPTABLE * tol)

    convex = is_convex(point.model.form, factored.kkt)
    polish = _can_polish(state, trip, acceptable, settings) & convex & ~stepped & polishes
    off_limits = jnp.any(point.active.pinned & ~touches(point.model.form, point.iterate))
    off_limits |= jnp.any(point.active.pinned) & ~polishing
    final = solved & jnp.where(polishing, convex & ~(off_limits & polish), ~(off_limits & polish))
    sidestep = (largest(certificate.lower) > 0) & ~(stepped | exhausted | closing | polishing)
    sidestep &= attempts.escapes < MAX_ESCAPES
    settled = (monitor.best.error <= tol) | (certificate.beyond_rounding <= tol)

    at_start = state.stats.iterations == monitor.restarts
    retreat = ~smooth & ~at_start & (attempts.setbacks < jnp.where(polishing, 1, MAX_RETREATS))
    stuck = stationary & ~stepped & (state.phase == Phase.RESTORE)
    checked = smooth & (convex | (attempts.escapes < MAX_ESCAPES))
    infeasible = stuck & checked & (point.errors.infeasibility > ACCEPTABLE * tol)
    stalled = smooth & (stuck | monitor.has_ended)
    dead_end = infeasible | (point.errors.finite & ~smooth & at_start)
    dead_end |= stalled & ~monitor.is_acceptable
    restart = (dead_end & (monitor.restarts < MAX_RESTARTS)) | (stepped & monitor.is_astray(tol))

    return _first(
        (~certificate.complete, Action.END, Status.STALLED),
        (sidestep, Action.SIDESTEP, NONE),
        (
            final & (closing | (largest(certificate.lower) == 0) | ~polishing),
            Action.END,
            Status.SUCCESS,
        ),
        (closing & acceptable, Action.END, Status.ACCEPTABLE),
        (closing, Action.END, state.status),
        (diverged, Action.END, Status.UNBOUNDED),
        (exhausted & smooth, Action.CLOSE, Status.MAX_ITERATIONS),
        (polish, Action.POLISH, NONE),
        (retreat & ~exhausted, Action.RETREAT, NONE),
        (
            polishing & (exhausted | settled & monitor.is_acceptable),
            Action.CLOSE,
            jnp.where(exhausted, Status.MAX_ITERATIONS, Status.STALLED),
        ),
        (polishing, Action.RETURN, NONE),
        (restart & ~exhausted, Action.RESTART, NONE),
        (infeasible & ~monitor.is_feasible(tol), Action.END, Status.INFEASIBLE),
        (factored.plateau | stalled, Action.CLOSE, Status.STALLED),
        (~smooth, Action.CLOSE, Status.NON_FINITE),
    )


def _first(*cases: tuple[Array, Action, Any]) -> tuple[Array, Array]:
    action, status = count(Action.GO_ON), count(NONE)
    for condition, *values in reversed(cases):
        action, status = (
            jnp.where(condition, count(a), b) for a, b in zip(values, (action, status), strict=True)
        )
    return action, status


def is_setback(state: State, certificate: Certificate) -> Array:
    return (state.phase == Phase.POLISH) & ~(certificate.error < POLISH_GAIN * state.attempts.error)


def _can_polish(state: State, trip: Trip, acceptable: Array, settings: Settings) -> Array:
    point, certificate, attempts = trip.point, trip.certificate, state.attempts
    begins = (state.phase == Phase.OPTIMIZE) & (acceptable | (attempts.polishes < MAX_POLISHES))
    setbacks = jnp.where(is_setback(state, certificate), attempts.setbacks + 1, 0)
    goes_on = (state.phase == Phase.POLISH) & (setbacks < MAX_SETBACKS)
    short = (
        stride(*map(point.model.variables, (point.iterate.primal, certificate.step.primal))) <= 1
    )
    allowed = ~(settings.smoothed | settings.exhausted_by(state.stats.iterations))
    return (begins | goes_on) & short & allowed & jnp.isfinite(certificate.error)


def wants_step(state: State, trip: Trip, convex: Array, settings: Settings) -> Array:
    """Whether the method takes a step. From a point under test it may only leave a saddle."""
    escape = trip.stationary & ~convex & (state.attempts.escapes < MAX_ESCAPES)
    stops = settings.exhausted_by(state.stats.iterations) | trip.diverged
    return (state.phase < Phase.POLISH) & trip.factored.smooth & (escape | ~trip.tested) & ~stops


def has_diverged(state: State, point: Candidate, tol: Array) -> Array:
    """Whether the objective has run off along points that are feasible to within rounding."""
    model, local, iterate, errors, _ = point
    x, scales, first = model.variables(iterate.primal), model.form.scales, state.first_scales
    depth = -errors.objective * first.objective

    def look() -> Array:
        fallen = depth / jnp.maximum(1.0, first.objective) > UNBOUNDED_OBJECTIVE
        far = largest(x * scales.variables / first.variables) > DIVERGED_POINT
        rounding = ROW_ROUNDING * epsilon(x) * local.jacobian.inner.row_sizes(jnp.abs(x))
        return (fallen | far) & jnp.all(errors.violations <= tol * scales.rows + rounding)

    return rarely(errors.finite & (depth > DIVERGED_OBJECTIVE), look, flag(False))
