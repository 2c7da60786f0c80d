"""The one loop: start, then test and step until a status is known, then finish."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import active_set, diagnosis, factoring, monitor, recovery, restoration, stopping
from jaxip.engine.certificate import ACCEPTABLE, NONE, Certificate, certify
from jaxip.engine.monitor import Monitor, Record
from jaxip.engine.outcome import Answer, Outcome, Surroundings
from jaxip.engine.point import Point, measure
from jaxip.engine.settings import Settings
from jaxip.engine.start import Start, begin
from jaxip.engine.state import Attempts, Phase, State
from jaxip.engine.stopping import Action, Trip
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.branches import occasionally, rarely, unless_postponed, usually
from jaxip.linalg.kkt import ShiftGuess
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import largest
from jaxip.methods.parts import barrier, newton
from jaxip.methods.parts.iterate import Iterate, gap_change
from jaxip.methods.protocol import Context, Method, Step
from jaxip.model.hessians.base import Hessian
from jaxip.model.hessians.secants import Secants
from jaxip.model.limits import usable
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Model
from jaxip.report.log import Log, Logger
from jaxip.solution import Notes, Stats
from jaxip.status import Status

BARRIER_SHARE = 1e-3  # Of the complementarity that `tol` allows.
DEEPER, MOST_DEEPER = 0.01, 3  # Each failed test but the first lowers that so, this many times.
MANY_ITERATIONS = 30
REAL_TIME_SHIFT = 3e-3  # The first to try. A tick has no later steps that mend one far too large.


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
    real_time: bool
    """Only step and test: no restoration, no polish, and no return to an earlier point."""

    @property
    def may_polish(self) -> bool:
        return not (self.method.keeps_inequalities or self.real_time)

    def start(self, instance: Instance) -> State:
        parameters, start, settings = instance
        limits = self._limits(instance)
        rejection = diagnosis.of_inputs(start.x, limits, settings.valid)
        # XLA would fold a large constant start, slowly, through all that follows.
        start, keeps = jax.lax.optimization_barrier(start), self.method.keeps_inequalities
        given = self.program, parameters, self.solver, usable(limits), start
        model, iterate = begin(*given, settings.first_barrier, keeps, self.real_time)
        zero, none = scalar(0, start.x), count(0)
        # A test is due early if Newton's steps can follow it.
        early = ~settings.smoothed & (self.may_polish and not self.hessian.learns)
        target = jnp.where(early, monitor.near(settings.tol, iterate.primal.size), settings.tol)
        first_shift = REAL_TIME_SHIFT if self.real_time else 0.0
        return State(
            phase=jnp.where(rejection.status == NONE, count(Phase.OPTIMIZE), count(Phase.CLOSE)),
            status=rejection.status,
            iterate=iterate,
            previous=iterate,
            is_new=flag(True),
            form=model.form,
            monitor=Monitor.at(iterate, model.form.scales, target),
            attempts=Attempts.none(zero),
            restoration=restoration.Restoration.off(zero),
            method=self.method.init(iterate),
            secants=Secants.none(self.hessian, start.x),
            shift_guess=ShiftGuess.none(zero)._replace(shift=zero + first_shift),
            curvature=zero,
            barrier_unit=zero + 1,
            tentative=none,
            estimate_multipliers=~start.is_warm & (self.hessian.learns | model.has_equalities),
            first_scales=model.form.scales,
            first_point=model.form.user_point(model.variables(iterate.primal)),
            barrier_range=barrier.first_range(model.form, iterate),
            rejection=rejection,
            stats=Stats(none, none, count(1), none),
            curve_steps=none,
            trust_region_steps=none,
            report=diagnosis.Report.blank(start.x, iterate),
            log=self.logger.init(start.x),
        )

    def advance(self, instance: Instance, state: State, late: Array) -> State:
        """One trip: evaluate the derivatives, and then test the point or step from it."""
        settings, waiting, state = instance.settings, state, self._recalled(instance, state)
        settings = settings._replace(max_iter=jnp.where(late, 0, settings.max_iter))
        model = Model(self.program, instance.parameters, state.form, self.solver)
        local = model.linearize(state.iterate.primal)
        balanced = functools.partial(active_set.balanced, state.form, local, state.iterate)
        iterate = occasionally(state.phase == Phase.POLISH, balanced, state.iterate)
        state, point = state._replace(iterate=iterate), measure(model, local, iterate, settings)
        due = state.is_new & (state.tentative < 2) & state.monitor.wants_test(point)
        testing = (state.phase >= Phase.POLISH) | (due & (state.phase == Phase.OPTIMIZE))
        testing |= self.real_time and settings.exhausted_by(state.stats.iterations)
        # A test is costly, so a batch makes it for many instances at once.
        return unless_postponed(testing, lambda: self._iterate(point, state, testing), waiting)

    def _iterate(self, point: Point, seen: State, testing: Array) -> State:
        primal, free = point.iterate.primal, seen.form.free
        secants = seen.secants.learn(self.hessian, primal, point.gradient, free)
        state, active = seen._replace(secants=secants), point.finite & ~testing
        context = self._context(point, state, active)
        if not self.real_time:
            context, state = self._switch(point, context, state)

        # Factor the matrix that the method asks for or, to test the point, that of its active set.
        iterate, carried, plan = self.method.prepare(context, state.iterate, state.method)
        tested = testing | context.stationary
        factored = factoring.factor(self.hessian, point, context, state, plan, tested)
        given = point, factored.active, factored.kkt, factored.convex, self.hessian
        test = functools.partial(certify, *given)
        certificate = occasionally(testing & factored.smooth, test, Certificate.none(iterate))
        stationary = certificate.first_order <= ACCEPTABLE * point.settings.tol
        stationary, diverged = stationary | context.stationary, stopping.has_diverged(state, point)
        trip = Trip(point, factored, certificate, tested, stationary, diverged, self.may_polish)
        state = _noting(trip, state, testing)

        # Let the method search for the next point.
        context = context._replace(active=stopping.wants_step(state, trip), stationary=stationary)

        def search() -> tuple[Step, Array, State]:
            step = self.method.step(context, factored.kkt, iterate, carried)
            stepped = context.active & (step.curved | ~stationary)
            return step, stepped, select(stepped, state.after(step, context), state)

        idle = Step(iterate, carried, scalar(0, iterate.primal), count(0)), flag(False), state
        step, stepped, following = usually(context.active, search, idle)

        # Decide whether to go on, and from where.
        decide = stopping.decide_in_real_time if self.real_time else stopping.decide
        action, status = decide(state, following, trip, stepped)
        log = self._logged(seen, trip, context, step, stepped, action == Action.POLISH)
        states = (each._replace(status=status, log=log) for each in (state, following))
        return recovery.carry_out(action, trip, states, stepped, self._afresh, self.real_time)

    def _context(self, point: Point, state: State, active: Array) -> Context:
        settings, scale = point.settings, point.form.scales.objective
        unit = jnp.minimum(state.barrier_unit, scale * point.gap_unit)
        floor = settings.tol * BARRIER_SHARE * unit
        if settings.smoothing is not None:
            floor = jnp.where(settings.smoothed, settings.smoothing * scale, floor)
        given = point.model, point.local, scalar(0, scale), settings.tightest, floor, flag(False)
        struggling = state.stats.iterations > MANY_ITERATIONS
        ranges = jnp.where(settings.smoothed, jnp.inf, state.barrier_range / point.form.units)
        return Context(*given, active, struggling, self.real_time, ranges[None, :])

    def _switch(self, point: Point, context: Context, state: State) -> tuple[Context, State]:
        """Enter or leave restoration, and begin afresh where that happened."""
        (model, local, iterate, settings), active = point[:4], context.active
        violation = jnp.maximum(point.infeasibility, settings.row_weight * largest(local.residual))
        infeasible, scale = (violation > settings.tol) & active, model.form.scales.objective
        now, switched = restoration.switch(state.restoration, local, iterate, infeasible)
        estimate = (state.estimate_multipliers | switched) & active & ~now.active
        estimate &= local.rows.size > 0

        def with_new_duals() -> tuple[Iterate, Any]:
            new = restoration.duals(state.restoration, now, model.form, local, point.iterate)
            if local.rows.size:
                best = newton.least_squares_multipliers(model, local, new)
                new = new._replace(multipliers=jnp.where(estimate, best, new.multipliers))
            return new, select(switched, self.method.init(new), state.method)

        renewed = estimate | switched | now.active
        iterate, carried = rarely(renewed, with_new_duals, (iterate, state.method))
        phase = jnp.where(now.active, count(Phase.RESTORE), count(Phase.OPTIMIZE))
        return restoration.adapt(now, context, iterate), state._replace(
            phase=jnp.where(switched, phase, state.phase),
            iterate=iterate,
            method=carried,
            restoration=now,
            # The shifts of a jammed solve are huge, and would take many iterations to decay.
            shift_guess=select(switched, ShiftGuess.none(scale), state.shift_guess),
            estimate_multipliers=flag(False),
            tentative=jnp.where(switched, 0, state.tentative),
        ).counting(factorizations=estimate)

    def _afresh(self, state: State) -> State:
        return state._replace(
            method=self.method.init(state.iterate),
            secants=Secants.none(self.hessian, state.first_point),
            shift_guess=ShiftGuess.none(state.curvature),
        )

    def _logged(
        self, seen: State, trip: Trip, context: Context, step: Step, stepped: Array, polished: Array
    ) -> Log | None:
        if seen.log is None:
            return None
        point, form = trip.point, trip.point.form
        move = step.iterate.primal - point.iterate.primal
        move = jnp.where(polished, trip.certificate.step.primal, move)
        here = diagnosis.residuals(point)._asdict() | {
            "x": form.user_point(point.model.variables(point.iterate.primal)),
            "objective": point.objective,
            "barrier": largest(point.iterate.barrier) / form.scales.objective,
            "restoration": context.restoring,
        }
        taken = {
            "step_size": largest(point.model.variables(move * form.units)),
            "step_fraction": jnp.where(polished, 1.0, step.fraction),
            "shift": trip.factored.kkt.shift,
            "negative_curvature": stepped & step.curved,
            "evaluations": jnp.where(polished, 1, step.evaluations),
        }
        taken = select(stepped | polished, taken, jax.tree.map(jnp.zeros_like, taken))
        return self.logger.note(seen.log, seen.stats.iterations, seen.is_new, here, taken)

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

    def _limits(self, instance: Instance) -> Array:
        # XLA would fold large constant limits, slowly, through all that follows.
        return jax.lax.optimization_barrier(self.program.limits(instance.parameters))

    def _recalled(self, instance: Instance, state: State) -> State:
        form = state.form.recalling(usable(self._limits(instance)))
        return state._replace(form=form, iterate=state.iterate.recalling(form))


def _noting(trip: Trip, state: State, testing: Array) -> State:
    """With what was found at the point."""
    point, factored, certificate, tol = *trip[:3], trip.point.settings.tol
    polishing, own = state.phase == Phase.POLISH, factored.active.yardsticks
    acceptable, tests = certificate.status(tol) != NONE, state.attempts.tests
    # A polished point counts only if it is an acceptable minimum, and its error sets no target.
    counts = ~polishing | acceptable & factored.convex & (largest(certificate.lower) == 0)
    here = Record.of(point, jnp.where(acceptable, certificate.error, jnp.inf))
    watched = state.monitor.observe(here, jnp.where(polishing, jnp.inf, point.error), testing, tol)
    work = jnp.where(jnp.any(state.form.bounded, axis=0), own.lengths * own.forces, 1.0)
    deeper = DEEPER ** jnp.minimum(tests, MOST_DEEPER).astype(tol.dtype)
    first = testing & ~polishing & factored.smooth
    unit = occasionally(first, lambda: jnp.min(work, initial=1.0) * deeper, state.barrier_unit)
    sloping = factored.smooth & (state.phase == Phase.OPTIMIZE) & jnp.any(point.local.gradient != 0)
    guess = factored.kkt.next_guess(state.shift_guess)
    return state._replace(
        is_new=flag(False),
        secants=state.secants._replace(memory=trip.factored.memory),
        monitor=select(point.finite & state.is_new & counts, watched, state.monitor),
        attempts=state.attempts._replace(tests=tests + count(first)),
        shift_guess=select(trip.tested, state.shift_guess._replace(last=guess.last), guess),
        curvature=select(sloping, largest(factored.curvatures), state.curvature),
        barrier_unit=unit,
    ).counting(factorizations=factored.kkt.factorizations)
