"""The one loop: start, then test and step until a status is known, then finish."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import diagnosis, factoring, goal, recovery, rescaling, stopping
from jaxip.engine.diagnosis import NONE
from jaxip.engine.log import Logger
from jaxip.engine.outcome import Answer, Outcome, Surroundings
from jaxip.engine.progress import Progress
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Secants
from jaxip.engine.settings import Settings
from jaxip.engine.start import Start, begin, usable
from jaxip.engine.state import Report, State
from jaxip.engine.stopping import Decision, Test
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.jaxutil.branches import rarely, unless_postponed
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import gap_change
from jaxip.methods.protocol import Context, Method
from jaxip.model.hessians.base import Hessian
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Linearization, Model
from jaxip.solution import Notes, Stats
from jaxip.status import Status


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

    def start(self, instance: Instance) -> State:
        parameters, start, settings = instance
        limits = self._limits(instance)
        rejection = diagnosis.of_inputs(start.x, limits, settings.valid)
        # XLA would fold a large constant start, slowly, through all that follows.
        start, keeps = jax.lax.optimization_barrier(start), self.method.keeps_inequalities
        start = start._replace(barrier=settings.first_barrier)
        model, iterate = begin(self.program, parameters, self.solver, usable(limits), start, keeps)
        stiffness, zero = jnp.zeros_like(start.x), count(0)
        return State(
            form=model.form,
            rejection=rejection,
            iterate=iterate,
            previous=iterate,
            method=self.method.init(iterate),
            secants=Secants.none(self.hessian, start.x),
            restoration=Restoration.off(start.x),
            progress=Progress.at(iterate, model.form.scales, stiffness),
            shift_guess=scalar(0, start.x),
            stiffness=stiffness,
            doubted=flag(False),
            estimate_multipliers=~start.is_warm,
            doubts=zero,
            tentative=flag(False),
            first_scales=model.form.scales,
            first_point=model.variables(iterate.primal) * model.form.scales.variables,
            escapes=zero,
            retreats=zero,
            verdict=rejection.status,
            status=count(NONE),
            stats=Stats(zero, zero, count(1), zero),
            curve_steps=zero,
            trust_region_steps=zero,
            report=Report.blank(start.x, iterate),
            log=self.logger.init(start.x),
        )

    def advance(self, instance: Instance, state: State, late: Array) -> State:
        """One trip: evaluate the derivatives and test the point, then take the other phases."""
        settings, waiting, state = instance.settings, state, self._recalled(instance, state)
        settings = settings._replace(max_iter=jnp.where(late, 0, settings.max_iter))
        model = Model(self.program, instance.parameters, state.form, self.solver)
        local = model.linearize(state.iterate.primal)
        test = stopping.first_order(model, local, state, settings)
        # Confirming a solution is costly, and a batch does it for many instances at once.
        go_on = functools.partial(self._iterate, model, local, state, test, settings)
        return unless_postponed(test.converged, go_on, waiting)

    def _iterate(
        self, model: Model, local: Linearization, state: State, test: Test, settings: Settings
    ) -> State:
        state = state.informed(self.hessian, local)
        context, current = goal.choose(self.method, model, local, state, test, settings)

        # Factor the matrix that the method asks for.
        iterate, carried, plan = self.method.prepare(context, current.iterate, current.method)
        factored = factoring.factor(self.hessian, context, current, plan, test, settings)
        test = stopping.reviewed(test, model, local, state, factored, settings.tol)
        current = current.having_seen(state, test.errors, test.finite, settings.tol)

        # Let the method solve with it, and search for the next point.
        active = stopping.wants_step(state, context, test, factored, settings)
        step = self.method.step(context._replace(active=active), factored.kkt, iterate, carried)
        stepped = active & (step.curved | ~context.stationary)
        following = select(stepped, current.after(step, context), current)
        following = following.having_factored(factored.kkt, factored.stiffness, context, stepped)

        # Decide whether to go on, and from where.
        log = self.logger.note_point(
            state.log, context, state.iterate, test.errors, state.stats.iterations, state.is_new
        )
        log = self.logger.note_step(log, context, iterate, step, factored.kkt.shift, stepped)
        decision = stopping.decide(
            state, following.progress, context, test, factored, stepped, settings
        )
        following = recovery.record(decision, following._replace(log=log), stepped)
        following = self._intervene(decision, context, local, state, following, stepped)
        at_the_tested_point = functools.partial(following._replace, iterate=state.iterate)
        return rarely(~following.running, at_the_tested_point, following)

    def _intervene(
        self,
        decision: Decision,
        context: Context,
        local: Linearization,
        before: State,
        state: State,
        stepped: Array,
    ) -> State:
        """Move off a point from which the solve cannot go on, or change scales that are wrong."""
        settled = stepped & state.running & ~(context.restoring | state.closing)
        settled &= ~(decision.restart | before.tentative | state.tentative)
        rescale = settled & rescaling.may_be_due(state, local)

        def intervene() -> State:
            moved = recovery.move(decision, context.model, before, state, context.tol)
            moved, rescaled = rescaling.revise(moved, local, rescale)
            # What was learnt in other scales, or far from here, would mislead.
            afresh = moved._replace(
                method=self.method.init(moved.iterate),
                secants=Secants.none(self.hessian, moved.stiffness),
                shift_guess=jnp.zeros_like(moved.shift_guess),
            )
            return select(rescaled | decision.restart, afresh, moved)

        return rarely(rescale | decision.moves, intervene, state)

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
            iterate.primal * units,
            report.objective,
            iterate.multipliers * scales.rows / scales.objective,
            jnp.where(form.free[None, :], duals, of_fixed),
        )
        gaps = iterate.gaps * units[None, :]
        firmness = jnp.where(jnp.any(form.bounded, axis=0), report.firmness, 1.0)
        stopped = state.status == Status.MAX_ITERATIONS
        early = stopped & ~instance.settings.exhausted_by(state.stats.iterations)
        return Outcome(
            answer,
            Surroundings(gaps, firmness, scales),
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
                state.restoration.elasticity,
                report.violations,
            ).pack(),
        )

    def _limits(self, instance: Instance) -> Array:
        # XLA would fold large constant limits, slowly, through all that follows.
        return jax.lax.optimization_barrier(self.program.limits(instance.parameters))

    def _recalled(self, instance: Instance, state: State) -> State:
        form = state.form.recalling(usable(self._limits(instance)))
        return state._replace(form=form, iterate=state.iterate.recalling(form))
