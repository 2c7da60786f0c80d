"""Decide whether a solve goes on, and with which status it ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import optimality, progress, second_order
from jaxip.engine.diagnosis import NONE
from jaxip.engine.optimality import Errors
from jaxip.engine.restoration import Restoration
from jaxip.engine.settings import Settings
from jaxip.engine.state import Report, State, tally
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import all_finite
from jaxip.methods.protocol import Context
from jaxip.model.standard import Linearization, Model
from jaxip.status import Status
from jaxip.tracing.arrays import count, select

MAX_ESCAPES = 10  # Steps away from stationary points.
MAX_RETREATS = 20  # Halvings in a row of a step that led to a NaN derivative.


class Test(NamedTuple):
    """The first-order tests at the start of an iteration."""

    errors: Errors
    finite: Array
    converged: Array
    diverged: Array


class Factored(NamedTuple):
    kkt: KKT
    smooth: Array
    """The derivatives are finite."""
    minimum: Array
    """No negative curvature showed. This is a full test only at a stationary point."""
    measured: Array
    """The Hessian is the problem's own, not an approximation."""


def first_order(model: Model, local: Linearization, state: State, settings: Settings) -> Test:
    errors = optimality.measure(model, local, state.iterate, settings.smoothing)
    finite = all_finite(local.objective, local.rows, local.gradient, errors.stationarity)
    converged = jnp.where(
        state.closing,
        errors.total <= progress.ACCEPTABLE * settings.tol,
        errors.strict <= settings.tol,
    )
    converged &= finite & ~state.restoration.active & (state.rejection.status == NONE)
    diverged = finite & progress.unbounded(model, local, state.iterate, errors, settings.tol)
    return Test(errors, finite, converged, diverged)


def wants_step(
    state: State, context: Context, test: Test, factored: Factored, settings: Settings
) -> Array:
    settled = context.stationary & (factored.minimum | (state.escapes >= MAX_ESCAPES))
    exhausted = state.stats.iterations >= settings.max_iter
    return context.active & factored.smooth & ~(settled | exhausted | test.diverged)


def conclude(
    state: State,
    before: State,
    context: Context,
    test: Test,
    factored: Factored,
    stepped: Array,
    settings: Settings,
) -> State:
    """Stop, give up, step back from a NaN derivative, or go on."""
    errors, tol = test.errors, settings.tol
    exhausted = before.stats.iterations >= settings.max_iter
    stuck = context.stationary & ~stepped
    checked = factored.minimum | (factored.smooth & ~exhausted & (before.escapes < MAX_ESCAPES))
    status = _first_status(
        (test.converged & stuck, jnp.where(errors.total <= tol, Status.SUCCESS, Status.ACCEPTABLE)),
        (before.closing, before.verdict),
        (stuck & checked & (errors.infeasibility > progress.ACCEPTABLE * tol), Status.INFEASIBLE),
        (test.diverged, Status.UNBOUNDED),
    )
    retreating = ~factored.smooth & ~exhausted & (status == NONE)
    retreating &= (before.stats.iterations > 0) & (before.retreats < MAX_RETREATS)
    verdict = _first_status(
        (retreating, NONE),
        (~factored.smooth, Status.NON_FINITE),
        (exhausted, Status.MAX_ITERATIONS),
        (~stepped | state.progress.ended, Status.STALLED),
    )
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, before.previous, before.iterate)
    iterate = select(
        verdict != NONE, state.progress.best.iterate, select(retreating, halfway, state.iterate)
    )
    minimum = (
        test.converged & factored.minimum & second_order.meaningful(context.local, before.iterate)
    )
    regular = second_order.regular(state.form, before.iterate, factored.kkt, settings, minimum)
    return state._replace(
        iterate=select(status != NONE, before.iterate, iterate),
        restoration=select(verdict != NONE, Restoration.off(tol), state.restoration),
        retreats=state.retreats + count(retreating),
        verdict=verdict,
        status=status,
        stats=tally(state.stats, iterations=retreating, evaluations=retreating),
        report=Report(errors, minimum & factored.measured, regular),
    )


def _first_status(*cases: tuple[Array, Any]) -> Array:
    status = count(NONE)
    for condition, value in reversed(cases):
        status = jnp.where(condition, count(value), status)
    return status
