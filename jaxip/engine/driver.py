"""The one loop: start, then test and step until a status is known, then finish."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import diagnosis, optimality, restoration, second_order, stopping
from jaxip.engine.diagnosis import NONE
from jaxip.engine.log import Logger
from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.progress import Progress
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Lessons
from jaxip.engine.settings import Settings
from jaxip.engine.start import Start, begin
from jaxip.engine.state import Report, State, tally
from jaxip.engine.stopping import Factored, Test
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import all_finite, largest
from jaxip.methods.parts import newton
from jaxip.methods.parts.iterate import gap_change
from jaxip.methods.protocol import Context, Method, Plan
from jaxip.model.hessians.base import Hessian, Lagrangian
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Linearization, Model
from jaxip.solution import Notes, Stats
from jaxip.tracing.arrays import count, flag, scalar, select, zeros_like_result
from jaxip.tracing.loops import rarely, while_loop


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

    def run(self, instance: Instance) -> Outcome:
        # Every iteration counts toward `max_iter` or reaches a verdict, so the loop is bounded.
        last = while_loop(
            lambda state: state.running,
            lambda state: self.advance(instance, state),
            self.start(instance),
        )
        return self.finish(instance, last)

    def start(self, instance: Instance) -> State:
        parameters, start, settings = instance
        # XLA would fold large constant starts and limits, slowly, through all that follows.
        start, limits = jax.lax.optimization_barrier((start, self.program.limits(parameters)))
        rejection = diagnosis.of_inputs(start.x, limits, settings.valid)
        model, local, iterate = begin(
            self.program, parameters, self.solver, limits, start, self.method.keeps_inequalities
        )
        errors = zeros_like_result(lambda: optimality.measure(model, local, iterate, None))
        zero = count(0)
        return State(
            form=model.form,
            rejection=rejection,
            iterate=iterate,
            previous=iterate,
            method=self.method.init(iterate),
            lessons=Lessons.none(self.hessian, start.x),
            restoration=Restoration.off(start.x),
            progress=Progress.at(iterate),
            shift_guess=scalar(0, start.x),
            estimate_multipliers=~start.is_warm,
            escapes=zero,
            retreats=zero,
            verdict=rejection.status,
            status=count(NONE),
            stats=Stats(zero, zero, count(1), zero),
            report=Report(errors, flag(False), flag(False)),
            log=self.logger.init(start.x),
        )

    def advance(self, instance: Instance, state: State) -> State:
        """One iteration: test the point, factor its KKT matrix, and let the method step."""
        settings = instance.settings
        model = Model(self.program, instance.parameters, state.form, self.solver)
        local = model.linearize(state.iterate.primal)
        state = state._replace(
            lessons=state.lessons.learn(self.hessian, local, state.iterate, model.form.free)
        )
        test = stopping.first_order(model, local, state, settings)
        context, current = self._choose_goal(model, local, state, test, settings)
        iterate, carried, plan = self.method.prepare(context, current.iterate, current.method)
        factored = _factor(self.hessian, context, current, plan, test.finite, settings)

        active = stopping.wants_step(state, context, test, factored, settings)
        step = self.method.step(context._replace(active=active), factored.kkt, iterate, carried)
        stepped = active & (step.curved | ~context.stationary)

        following = select(stepped, current.after(step, context), current)
        following = stopping.conclude(following, state, context, test, factored, stepped, settings)
        kkt, new = factored.kkt, state.running & ~state.closing
        log = self.logger.note_point(
            state.log, context, state.iterate, test.errors, state.stats.iterations, new
        )
        return following._replace(
            log=self.logger.note_step(log, context, iterate, step, kkt.shift, stepped),
            shift_guess=jnp.where(
                context.stationary, current.shift_guess, kkt.next_guess(current.shift_guess)
            ),
            stats=tally(following.stats, factorizations=kkt.factorizations),
        )

    def _choose_goal(
        self, model: Model, local: Linearization, state: State, test: Test, settings: Settings
    ) -> tuple[Context, State]:
        """Enter or leave restoration, and begin afresh where that happened."""
        errors, tol = test.errors, settings.tol
        active = state.running & test.finite & ~state.closing
        infeasible = jnp.maximum(errors.infeasibility, largest(local.residual)) > tol
        phase, iterate, switched = restoration.switch(
            state.restoration,
            model.form,
            local,
            state.iterate,
            infeasible & active & ~test.converged,
        )
        estimate = (
            (state.estimate_multipliers | switched) & active & ~(phase.active | test.converged)
        )
        estimate &= local.rows.size > 0
        if local.rows.size:
            multipliers = rarely(
                estimate,
                lambda: newton.least_squares_multipliers(model, local, iterate),
                iterate.multipliers,
            )
            iterate = iterate._replace(multipliers=multipliers)

        floor = tol * errors.barrier_unit
        if settings.smoothing is not None:
            floor = jnp.where(
                settings.smoothed, settings.smoothing * model.form.scales.objective, floor
            )
        context = restoration.adapt(
            phase,
            Context(model, local, scalar(0, tol), tol, floor, test.converged, active),
            iterate,
        )
        watched = state.progress.observe(state.iterate, errors, ~state.restoration.active, tol)
        return context, state._replace(
            iterate=iterate,
            method=select(switched, self.method.init(iterate), state.method),
            restoration=phase,
            # The shifts of a jammed solve are huge, and would take many iterations to decay.
            shift_guess=jnp.where(switched, 0.0, state.shift_guess),
            progress=select(test.finite, watched, state.progress),
            estimate_multipliers=flag(False),
            escapes=state.escapes + count(context.stationary),
            stats=tally(state.stats, factorizations=estimate),
        )

    def finish(self, instance: Instance, state: State) -> Outcome:
        """Undo the scaling."""
        form, iterate, (errors, second_order, regular) = state.form, state.iterate, state.report
        n, scales, units = self.program.variables, form.scales, form.units
        finding = diagnosis.of_result(state.status, errors, instance.settings.tol)
        finding = select(state.rejection.status == NONE, finding, state.rejection)
        duals = iterate.duals / (scales.objective * units[None, :])
        of_fixed = jnp.maximum(gap_change(jnp.pad(errors.net_duals, (0, units.size - n))), 0.0)
        answer = Answer(
            iterate.primal * units,
            errors.objective,
            iterate.multipliers * scales.rows / scales.objective,
            jnp.where(form.free[None, :], duals, jnp.nan_to_num(of_fixed)),
        )
        return Outcome(
            answer,
            iterate.gaps * units[None, :],
            scales,
            state.status,
            second_order,
            regular,
            errors.residuals,
            state.stats,
            state.log and state.log.history,
            Notes(
                largest(iterate.barrier) / scales.objective,
                scales.objective,
                finding.fault,
                finding.position,
            ),
        )


def _factor(
    source: Hessian, context: Context, state: State, plan: Plan, finite: Array, settings: Settings
) -> Factored:
    """Factor the method's matrix or, at a stationary point, that of the second-order test."""
    model, iterate = context.model, state.iterate
    free, diagonal = second_order.restrict(model.form, iterate, settings)
    # An approximation's curvature says nothing of the problem's.
    check = newton.plan(context, iterate)._replace(
        multipliers=iterate.multipliers, diagonal=diagonal, convexify=flag(not source.learns)
    )
    free, plan = select(
        context.stationary,
        (free, check),
        (model.form.free, restoration.damp(context, iterate, plan)),
    )
    lagrangian = Lagrangian(model, iterate.primal, context.objective_weight, plan.multipliers, free)
    hessian = source.operator(lagrangian, state.lessons.memory)
    smooth = finite & all_finite(hessian.column_sizes())
    flat = second_order.tolerance(model.form, hessian)
    system = model.system(
        context.local, hessian, plan.hessian_weight, plan.diagonal, plan.row_diagonal
    )
    kkt = system._replace(free=free).convexify(
        jnp.where(context.stationary, flat, state.shift_guess),
        plan.convexify & smooth & (context.active | context.stationary) & state.running,
    )
    convex = kkt.factors.inertia.convex & (kkt.shift <= flat)
    return Factored(kkt, smooth, smooth & (convex | source.learns), flag(not source.learns))
