"""Decide whether a solve goes on, and with which status it ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import diagnosis, excuses, optimality, progress, second_order
from jaxip.engine.confirmation import confirm
from jaxip.engine.diagnosis import NONE
from jaxip.engine.optimality import Errors
from jaxip.engine.progress import ACCEPTABLE, Progress
from jaxip.engine.settings import Settings
from jaxip.engine.state import Report, State
from jaxip.jaxutil.arrays import count
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import all_finite
from jaxip.methods.protocol import Context
from jaxip.model.hessians.base import Exact, Hessian
from jaxip.model.standard import Linearization, Model
from jaxip.status import Status

MAX_RESTARTS = 2  # From dead ends.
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
    stiffness: Array
    smooth: Array
    """The derivatives are finite, and tell something."""
    plateau: Array
    minimum: Array
    """No negative curvature showed. This is a full test only at a stationary point."""
    source: Hessian


def first_order(model: Model, local: Linearization, state: State, settings: Settings) -> Test:
    learnt = state.secants.pending is not None
    errors = optimality.measure(model, local, state.iterate, state.stiffness, learnt, settings)
    finite = all_finite(
        local.objective, local.rows, local.gradient, errors.net_duals, errors.stationarity
    )
    converged = jnp.where(
        state.closing,
        errors.beyond_rounding <= ACCEPTABLE * settings.tol,
        (errors.total <= settings.tol) & ~(state.doubted | state.tentative),
    )
    converged &= ~state.progress.rules_out(errors, settings.tol)
    converged &= finite & ~state.restoration.active & (state.rejection.status == NONE)
    diverged = finite & progress.unbounded(
        model, local, state.iterate, errors, state.first_scales, settings.tol
    )
    return Test(errors, finite, converged, diverged)


def reviewed(
    test: Test, model: Model, local: Linearization, state: State, factored: Factored, tol: Array
) -> Test:
    """`test`, with no error excused as rounding by a curvature that is not there."""
    errors, acceptable = test.errors, ACCEPTABLE * tol

    def reconsidered() -> Array:
        void = excuses.are_void(model, local, state, errors, factored.stiffness)
        return jnp.where(void, errors.total, errors.beyond_rounding)

    excused = (errors.beyond_rounding <= acceptable) & (errors.total > acceptable)
    error = rarely(excused, reconsidered, errors.beyond_rounding)
    return test._replace(
        errors=errors._replace(beyond_rounding=error),
        converged=test.converged & (error <= acceptable),
    )


def wants_step(
    state: State, context: Context, test: Test, factored: Factored, settings: Settings
) -> Array:
    settled = context.stationary & (factored.minimum | (state.escapes >= MAX_ESCAPES))
    exhausted = settings.exhausted_by(state.stats.iterations)
    return context.active & factored.smooth & ~(settled | exhausted | test.diverged)


class Decision(NamedTuple):
    status: Array
    """With which to end here, or `NONE`."""
    verdict: Array
    """With which to give up at the best point, or `NONE`."""
    retreat: Array
    restart: Array
    doubt: Array
    report: Report

    @property
    def moves(self) -> Array:
        """Whether the solve goes on from another point than the method's."""
        return self.retreat | self.restart | (self.verdict != NONE)


def decide(
    state: State,
    made: Progress,
    context: Context,
    test: Test,
    factored: Factored,
    stepped: Array,
    settings: Settings,
) -> Decision:
    """Stop at the point of `state`, give up, move off it, or go on with the progress `made`."""
    errors, tol, smooth = test.errors, settings.tol, factored.smooth
    exhausted = settings.exhausted_by(state.stats.iterations)
    stuck = context.stationary & ~stepped
    solved = test.converged & stuck & ~factored.plateau
    exact_hessian = isinstance(factored.source, Exact)
    move, gain, differentiable, complete = confirm(
        context, state.iterate, errors, factored.kkt, exact_hessian, settings, solved & smooth
    )
    exact = jnp.maximum(move, errors.total) <= tol
    # After a stall, a step whose gain the objective cannot show is the limit of rounding.
    futile = gain <= errors.uncertainty * state.form.scales.objective
    near = (move <= ACCEPTABLE * tol) | (futile & (state.verdict == Status.STALLED))
    doubt = solved & ~exact & ~state.closing

    checked = factored.minimum | (smooth & ~exhausted & (state.escapes < MAX_ESCAPES))
    infeasible = stuck & checked & (errors.infeasibility > ACCEPTABLE * tol)
    stalled = smooth & ~doubt & (~stepped | made.has_ended(tol))
    at_start = state.stats.iterations == made.restarts
    dead_end = infeasible | (test.finite & ~smooth & at_start)
    dead_end |= stalled & ~solved & ~made.is_acceptable(tol)
    restart = (dead_end & (made.restarts < MAX_RESTARTS)) | (stepped & made.is_astray(tol))
    restart &= ~(exhausted | state.closing | test.diverged)
    status = _first_status(
        (~complete, Status.STALLED),
        (solved & exact, Status.SUCCESS),
        (solved & near & state.closing, Status.ACCEPTABLE),
        (state.closing, state.verdict),
        (infeasible & ~restart & ~made.is_feasible(tol), Status.INFEASIBLE),
        (test.diverged, Status.UNBOUNDED),
    )
    retreat = ~(smooth | exhausted | at_start) & (state.retreats < MAX_RETREATS)
    verdict = _first_status(
        (retreat | restart | (status != NONE), NONE),
        (factored.plateau, Status.STALLED),
        (~smooth, Status.NON_FINITE),
        (exhausted, Status.MAX_ITERATIONS),
        (stalled, Status.STALLED),
    )

    def describe() -> Report:
        minimum = factored.minimum & second_order.meaningful(context.local, state.iterate)
        minimum &= (status == Status.SUCCESS) | (status == Status.ACCEPTABLE)
        return Report(
            errors.objective,
            errors.residuals,
            errors.violations,
            # At a least violation, the objective pushes on no limit.
            errors.net_duals - jnp.where(status == Status.INFEASIBLE, errors.gradient, 0.0),
            errors.firmness,
            minimum & (not factored.source.learns),
            minimum & differentiable,
            diagnosis.of_result(context.model, status, errors, complete, tol),
        )

    report = rarely(status != NONE, describe, state.report)
    going = status == NONE
    return Decision(status, verdict, retreat & going, restart & going, doubt, report)


def _first_status(*cases: tuple[Array, Any]) -> Array:
    status = count(NONE)
    for condition, value in reversed(cases):
        status = jnp.where(condition, count(value), status)
    return status
