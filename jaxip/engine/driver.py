"""The one loop: start, then test and step until a status is known, then finish."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import (
    active_set,
    diagnosis,
    errors,
    factoring,
    monitor,
    recovery,
    rescaling,
    restoration,
    stopping,
)
from jaxip.engine.certificate import ACCEPTABLE, Candidate, Certificate, certify, is_convex
from jaxip.engine.diagnosis import NONE, Report
from jaxip.engine.errors import Errors
from jaxip.engine.log import Logger
from jaxip.engine.monitor import Monitor, Record
from jaxip.engine.outcome import Answer, Outcome, Surroundings
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Secants
from jaxip.engine.settings import Settings
from jaxip.engine.start import Start, begin
from jaxip.engine.state import Attempts, Phase, State
from jaxip.engine.stopping import Action, Trip
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.branches import rarely, unless_postponed
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import largest
from jaxip.methods.parts import newton
from jaxip.methods.parts.iterate import Iterate, gap_change
from jaxip.methods.protocol import Context, Method
from jaxip.model.hessians.base import Hessian
from jaxip.model.limits import usable
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Linearization, Model
from jaxip.solution import Notes, Stats
from jaxip.status import Status

BARRIER_SHARE = 1e-3  # Of the complementarity that `tol` allows.
DEEPER, MOST_DEEPER = 0.01, 3  # Each failed test but the first lowers that so, this many times.
MANY_ITERATIONS = 30


class Instance(NamedTuple):
    """Everything traced that defines one solve."""

    parameters: Parameters
    start: Start
    settings: Settings


@dataclasses.dataclass(frozen=True)
class Driver:
    """The static part of a solve."""

    program: Program
    method: Method
    solver: LinearSolver
    hessian: Hessian
    solver_for_derivatives: Callable[[], LinearSolver]
    logger: Logger

    @property
    def polishes(self) -> bool:
        return not self.method.keeps_inequalities

    def start(self, instance: Instance) -> State:
        parameters, start, settings = instance
        limits = self._limits(instance)
        rejection = diagnosis.of_inputs(start.x, limits, settings.valid)
        # XLA would fold a large constant start, slowly, through all that follows.
        start, keeps = jax.lax.optimization_barrier(start), self.method.keeps_inequalities
        start = start._replace(barrier=settings.first_barrier)
        model, iterate = begin(self.program, parameters, self.solver, usable(limits), start, keeps)
        zero, none = scalar(0, start.x), count(0)
        return State(
            phase=jnp.where(rejection.status == NONE, count(Phase.OPTIMIZE), count(Phase.CLOSE)),
            status=rejection.status,
            iterate=iterate,
            previous=iterate,
            is_new=flag(True),
            form=model.form,
            monitor=Monitor.at(iterate, model.form.scales, self._first_target(settings)),
            attempts=Attempts.none(zero),
            restoration=Restoration.off(zero),
            method=self.method.init(iterate),
            secants=Secants.none(self.hessian, start.x),
            shift_guess=zero,
            curvature=zero,
            barrier_unit=zero + 1,
            tentative=flag(False),
            estimate_multipliers=~start.is_warm,
            first_scales=model.form.scales,
            first_point=model.form.user_point(model.variables(iterate.primal)),
            rejection=rejection,
            stats=Stats(none, none, count(1), none),
            curve_steps=none,
            trust_region_steps=none,
            report=Report.blank(start.x, iterate),
            log=self.logger.init(start.x),
        )

    def advance(self, instance: Instance, state: State, late: Array) -> State:
        """One trip: evaluate the derivatives, and then test the point or step from it."""
        settings, waiting, state = instance.settings, state, self._recalled(instance, state)
        settings = settings._replace(max_iter=jnp.where(late, 0, settings.max_iter))
        model = Model(self.program, instance.parameters, state.form, self.solver)
        local = model.linearize(state.iterate.primal)
        balanced = functools.partial(active_set.balanced, state.form, local, state.iterate)
        state = state._replace(iterate=rarely(state.phase == Phase.POLISH, balanced, state.iterate))
        found = errors.measure(model, local, state.iterate, settings)
        due = state.is_new & ~state.tentative & state.monitor.wants_test(found.kkt, settings.tol)
        testing = (state.phase >= Phase.POLISH) | (due & (state.phase == Phase.OPTIMIZE))
        # A test is costly, so a batch makes it for many instances at once.
        go_on = functools.partial(self._iterate, model, local, state, found, testing, settings)
        return unless_postponed(testing, go_on, waiting)

    def _iterate(
        self,
        model: Model,
        local: Linearization,
        state: State,
        found: Errors,
        testing: Array,
        settings: Settings,
    ) -> State:
        tol, seen = settings.tol, state
        state = state._replace(
            secants=state.secants.learn(self.hessian, local, state.iterate, state.form.free)
        )
        context, state = self._aim(model, local, state, found, testing, settings)

        # Factor the matrix that the method asks for or, to test the point, that of its active set.
        iterate, carried, plan = self.method.prepare(context, state.iterate, state.method)
        tested = testing | context.stationary
        factored = factoring.factor(
            self.hessian, context, local, state, found, plan, tested, settings
        )
        point, kkt = Candidate(model, local, seen.iterate, found, factored.active), factored.kkt
        test = functools.partial(certify, point, kkt, self.hessian, settings)
        certificate = rarely(testing & factored.smooth, test, Certificate.none(iterate))
        stationary = context.stationary | (certificate.first_order <= ACCEPTABLE * tol)
        diverged = stopping.has_diverged(state, point, tol)
        trip = Trip(point, factored, certificate, tested, stationary, diverged)
        state = self._noting(trip, seen, state, testing, settings)

        # Let the method search for the next point.
        convex = rarely(
            tested, lambda: is_convex(model.form, kkt) | self.hessian.learns, flag(True)
        )
        active = stopping.wants_step(state, trip, convex, settings)
        context = context._replace(active=active, stationary=stationary)
        step = self.method.step(context, kkt, iterate, carried)
        stepped = active & (step.curved | ~stationary)
        following = select(stepped, state.after(step, context), state)
        log = self.logger.note_point(
            seen.log,
            point,
            context.restoring,
            seen.stats.iterations,
            seen.is_new,
            settings.smoothing,
        )

        # Decide whether to go on, and from where.
        action, status = stopping.decide(
            state, following.monitor, trip, stepped, self.polishes, settings
        )
        polish = action == Action.POLISH
        moved = iterate._replace(primal=iterate.primal + certificate.step.primal)
        step = select(polish, step._replace(iterate=moved, fraction=1.0, evaluations=1), step)
        log = self.logger.note_step(log, context, iterate, step, kkt.shift, stepped | polish)
        following = following._replace(status=status, log=log)
        return self._carry_out(action, trip, state, following, stepped, settings)

    def _aim(
        self,
        model: Model,
        local: Linearization,
        state: State,
        found: Errors,
        testing: Array,
        settings: Settings,
    ) -> tuple[Context, State]:
        """Enter or leave restoration, and begin afresh where that happened."""
        tol, active = settings.tol, found.finite & ~testing
        violation = jnp.maximum(found.infeasibility, settings.row_weight * largest(local.residual))
        now, switched = restoration.switch(
            state.restoration, local, state.iterate, (violation > tol) & active
        )
        estimate = (state.estimate_multipliers | switched) & active & ~now.active
        estimate &= local.rows.size > 0

        def with_new_duals() -> tuple[Iterate, Any]:
            iterate = restoration.duals(state.restoration, now, model.form, local, state.iterate)
            if local.rows.size:
                best = newton.least_squares_multipliers(model, local, iterate)
                iterate = iterate._replace(
                    multipliers=jnp.where(estimate, best, iterate.multipliers)
                )
            return iterate, select(switched, self.method.init(iterate), state.method)

        unchanged = state.iterate, state.method
        iterate, carried = rarely(estimate | switched | now.active, with_new_duals, unchanged)
        scale = model.form.scales.objective
        floor = tol * BARRIER_SHARE * jnp.minimum(state.barrier_unit, scale * found.steepest)
        if settings.smoothing is not None:
            floor = jnp.where(settings.smoothed, settings.smoothing * scale, floor)
        struggling = state.stats.iterations > MANY_ITERATIONS
        context = Context(
            model, local, scalar(0, tol), settings.tightest, floor, flag(False), active, struggling
        )
        phase = jnp.where(now.active, count(Phase.RESTORE), count(Phase.OPTIMIZE))
        return restoration.adapt(now, context, iterate), state._replace(
            phase=jnp.where(switched, phase, state.phase),
            iterate=iterate,
            method=carried,
            restoration=now,
            # The shifts of a jammed solve are huge, and would take many iterations to decay.
            shift_guess=jnp.where(switched, 0.0, state.shift_guess),
            estimate_multipliers=flag(False),
            tentative=state.tentative & ~switched,
        ).counting(factorizations=estimate)

    def _noting(
        self, trip: Trip, seen: State, state: State, testing: Array, settings: Settings
    ) -> State:
        """With what was found at the point of `seen`."""
        (point, factored, certificate, tested, *_), tol = trip, settings.tol
        acceptable, polishing = (
            certificate.beyond_rounding <= ACCEPTABLE * tol,
            seen.phase == Phase.POLISH,
        )
        acceptable &= ~polishing | certificate.second_order | self.hessian.learns
        error = jnp.where(acceptable, certificate.error, jnp.inf)
        here = Record.of(seen.iterate, seen.form.scales, point.errors, error)
        watched = state.monitor.observe(here, point.errors.kkt, testing, tol)
        best = select(
            acceptable & here.is_better(state.monitor.best, tol), here, state.monitor.best
        )
        watched = select(polishing, state.monitor._replace(best=best), watched)
        counts = point.errors.finite & (seen.is_new | (seen.phase == Phase.CLOSE))
        own, tests = point.active.yardsticks, state.attempts.tests
        barred = jnp.any(seen.form.bounded, axis=0)
        unit = jnp.min(jnp.where(barred, own.lengths * own.forces, 1.0), initial=1.0)
        unit *= DEEPER ** jnp.minimum(tests, MOST_DEEPER).astype(unit.dtype)
        fresh = testing & ~polishing & factored.smooth
        return state._replace(
            is_new=flag(False),
            monitor=select(counts, watched, state.monitor),
            attempts=state.attempts._replace(tests=tests + count(fresh)),
            shift_guess=jnp.where(
                tested, state.shift_guess, factored.kkt.next_guess(state.shift_guess)
            ),
            curvature=jnp.where(
                factored.smooth & (state.phase == Phase.OPTIMIZE),
                largest(factored.curvatures),
                state.curvature,
            ),
            barrier_unit=jnp.where(fresh, unit, state.barrier_unit),
        ).counting(factorizations=factored.kkt.factorizations, evaluations=certificate.evaluations)

    def _carry_out(
        self,
        action: Array,
        trip: Trip,
        before: State,
        state: State,
        stepped: Array,
        settings: Settings,
    ) -> State:
        model, local = trip.point.model, trip.point.local

        def taken(*actions: Action) -> Array:
            return functools.reduce(jnp.logical_or, [action == each for each in actions])

        def end() -> State:
            report = diagnosis.report(trip.point, trip.certificate, state.status, settings)
            return state._replace(
                phase=count(Phase.DONE), iterate=trip.point.iterate, report=report
            )

        def move() -> State:
            closed = recovery.to_best(state, model)
            again = recovery.restart(closed, model, self._first_target(settings), settings.tol)
            again = again.counting(iterations=~stepped, evaluations=~stepped)
            moved, rescaled = rescaling.revise(
                state, model, local, trip.factored.curvatures, rescale
            )
            moved = select(taken(Action.RESTART), again, select(taken(Action.CLOSE), closed, moved))
            aside = recovery.step_aside(action, trip, state)
            moved = select(taken(Action.RETREAT, Action.SIDESTEP), aside, moved)
            # What was learnt in other scales, or far from here, would mislead.
            afresh = moved._replace(
                method=self.method.init(moved.iterate),
                secants=Secants.none(self.hessian, moved.first_point),
                shift_guess=jnp.zeros_like(moved.shift_guess),
            )
            return select(rescaled | taken(Action.RESTART), afresh, moved)

        rescale = stepped & taken(Action.GO_ON) & (before.phase == Phase.OPTIMIZE)
        rescale &= ~(before.tentative | state.tentative) & rescaling.may_be_due(state, local)
        others = taken(Action.RETREAT, Action.SIDESTEP, Action.RESTART, Action.CLOSE)
        moved = rarely(rescale | others, move, state)
        if self.polishes:
            polish = functools.partial(recovery.polish, action, trip, state)
            moved = rarely(taken(Action.POLISH, Action.RETURN), polish, moved)
        return rarely(taken(Action.END), end, moved)

    def finish(self, instance: Instance, state: State) -> Outcome:
        """Undo the scaling."""
        state = self._recalled(instance, state)
        form, iterate, report = state.form, state.iterate, state.report
        scales, units = form.scales, form.units
        finding = select(state.rejection.status == NONE, report.finding, state.rejection)
        duals = iterate.duals / (scales.objective * units[None, :])
        net_duals = jnp.pad(report.net_duals, (0, self.program.inequalities))
        of_fixed = jnp.nan_to_num(jnp.maximum(gap_change(net_duals), 0.0))
        answer = Answer(
            iterate.primal * units + form.origin,
            report.objective,
            iterate.multipliers * scales.rows / scales.objective,
            jnp.where(form.free[None, :], duals, of_fixed),
        )
        stopped = state.status == Status.MAX_ITERATIONS
        early = stopped & ~instance.settings.exhausted_by(state.stats.iterations)
        return Outcome(
            answer,
            Surroundings(report.gaps, report.stiffness, scales),
            jnp.where(early, count(Status.MAX_TIME), state.status),
            report.second_order,
            report.regular,
            report.residuals,
            state.stats,
            state.log and state.log.history,
            Notes(
                largest(iterate.barrier) / scales.objective,
                scales.objective,
                finding.fault,
                finding.position,
                scales.variables,
                state.curve_steps,
                state.trust_region_steps,
                state.restoration.penalty,
                report.violations,
            ).pack(),
        )

    def _first_target(self, settings: Settings) -> Array:
        """A test is due early if Newton's steps can follow it."""
        early = (self.polishes and not self.hessian.learns) & ~settings.smoothed
        return jnp.where(early, monitor.near(settings.tol), settings.tol)

    def _limits(self, instance: Instance) -> Array:
        # XLA would fold large constant limits, slowly, through all that follows.
        return jax.lax.optimization_barrier(self.program.limits(instance.parameters))

    def _recalled(self, instance: Instance, state: State) -> State:
        form = state.form.recalling(usable(self._limits(instance)))
        return state._replace(form=form, iterate=state.iterate.recalling(form))
