"""The one loop: start, then test and step until a status is known, then finish."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxip.engine import (
    diagnosis,
    optimality,
    recovery,
    rescaling,
    restoration,
    second_order,
    sizes,
    stopping,
)
from jaxip.engine.diagnosis import NONE
from jaxip.engine.log import Logger
from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.progress import Progress, Record
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Secants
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

DOUBT = 0.01  # Each point that fails its confirmation lowers the least barrier by this factor,
MOST_DOUBTS = 3  # this many times.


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
        model, iterate = begin(
            self.program, parameters, self.solver, limits, start, self.method.keeps_inequalities
        )
        stiffness = jnp.zeros_like(start.x)
        errors = zeros_like_result(
            lambda: optimality.measure(
                model, model.linearize(iterate.primal), iterate, stiffness, None
            )
        )
        zero = count(0)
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
            escapes=zero,
            retreats=zero,
            verdict=rejection.status,
            status=count(NONE),
            stats=Stats(zero, zero, count(1), zero),
            report=Report(errors, flag(False), flag(False), flag(True)),
            log=self.logger.init(start.x),
        )

    def advance(self, instance: Instance, state: State) -> State:
        """One iteration: test the point, factor its KKT matrix, and let the method step."""
        settings = instance.settings
        model = Model(self.program, instance.parameters, state.form, self.solver)
        local = model.linearize(state.iterate.primal)
        state = state._replace(
            secants=state.secants.learn(self.hessian, local, state.iterate, model.form.free)
        )
        test = stopping.first_order(model, local, state, settings)
        context, current = self._choose_goal(model, local, state, test, settings)
        iterate, carried, plan = self.method.prepare(context, current.iterate, current.method)
        factored = _factor(self.hessian, context, current, plan, test, settings)

        active = stopping.wants_step(state, context, test, factored, settings)
        step = self.method.step(context._replace(active=active), factored.kkt, iterate, carried)
        stepped = active & (step.curved | ~context.stationary)

        following = select(stepped, current.after(step, context), current)
        decision = stopping.decide(
            state, following.progress, context, test, factored, stepped, settings
        )
        kkt, new = factored.kkt, state.running & ~(state.closing | state.doubted)
        log = self.logger.note_point(
            state.log, context, state.iterate, test.errors, state.stats.iterations, new
        )
        following = following._replace(
            log=self.logger.note_step(log, context, iterate, step, kkt.shift, stepped),
            shift_guess=jnp.where(
                context.stationary, current.shift_guess, kkt.next_guess(current.shift_guess)
            ),
            stiffness=factored.stiffness,
            escapes=state.escapes + count(context.stationary & stepped),
            stats=tally(following.stats, factorizations=kkt.factorizations),
        )
        following = recovery.follow(decision, model, state, following, stepped)
        going = stepped & following.running & ~(context.restoring | following.closing)
        going &= ~(decision.restart | state.tentative | following.tentative)
        following, rescaled = rescaling.revise(following, local, going)
        return select(rescaled | decision.restart, self._afresh(following), following)

    def _afresh(self, state: State) -> State:
        """Without what was learnt in other scales, or far from here."""
        return state._replace(
            method=self.method.init(state.iterate),
            secants=Secants.none(self.hessian, state.stiffness),
            shift_guess=jnp.zeros_like(state.shift_guess),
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

        doubts = jnp.minimum(state.doubts, MOST_DOUBTS).astype(tol.dtype)
        floor = tol * errors.barrier_unit * DOUBT**doubts
        if settings.smoothing is not None:
            floor = jnp.where(
                settings.smoothed, settings.smoothing * model.form.scales.objective, floor
            )
        context = restoration.adapt(
            phase,
            Context(model, local, scalar(0, tol), tol, floor, test.converged, active),
            iterate,
        )
        here = Record.of(state.iterate, model.form.scales, state.stiffness, errors, tol)
        watched = state.progress.observe(here, errors.total, ~state.restoration.active, tol)
        return context, state._replace(
            iterate=iterate,
            method=select(switched, self.method.init(iterate), state.method),
            restoration=phase,
            # The shifts of a jammed solve are huge, and would take many iterations to decay.
            shift_guess=jnp.where(switched, 0.0, state.shift_guess),
            progress=select(test.finite, watched, state.progress),
            estimate_multipliers=flag(False),
            tentative=state.tentative & ~switched,
            stats=tally(state.stats, factorizations=estimate),
        )

    def finish(self, instance: Instance, state: State) -> Outcome:
        """Undo the scaling."""
        form, iterate = state.form, state.iterate
        errors, second_order, regular, complete = state.report
        n, scales, units = self.program.variables, form.scales, form.units
        finding = diagnosis.of_result(
            self.program, state.status, errors, complete, instance.settings.tol
        )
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
            errors.firmness,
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
                scales.variables,
            ),
        )


def _factor(
    source: Hessian, context: Context, state: State, plan: Plan, test: Test, settings: Settings
) -> Factored:
    """Factor the method's matrix or, at a stationary point, that of the second-order test."""
    model, iterate = context.model, state.iterate
    free, diagonal = second_order.restrict(model.form, iterate, test.errors.firmness, settings)
    # An approximation's curvature says nothing of the problem's.
    check = newton.plan(context, iterate)._replace(
        multipliers=iterate.multipliers,
        diagonal=diagonal,
        row_diagonal=jnp.full_like(iterate.multipliers, context.elasticity),
        convexify=flag(not source.learns),
    )
    free, plan = select(
        context.stationary,
        (free, check),
        (model.form.free, restoration.damp(context, iterate, plan)),
    )
    lagrangian = Lagrangian(model, iterate.primal, context.objective_weight, plan.multipliers, free)
    hessian = source.operator(lagrangian, state.secants.memory)
    stiffness = hessian.row_sizes(sizes.of_variables(lagrangian.x))
    smooth = test.finite & all_finite(stiffness)
    flat = second_order.tolerance(model.form, free, hessian)
    system = model.system(
        context.local, hessian, plan.hessian_weight, plan.diagonal, plan.row_diagonal
    )
    kkt = system._replace(free=free).convexify(
        jnp.where(context.stationary, flat, state.shift_guess),
        plan.convexify & smooth & (context.active | context.stationary) & state.running,
    )
    convex = kkt.factors.inertia.convex & (kkt.shift <= flat)
    minimum = smooth & (convex | source.learns)
    # The matrix of the test has no curvature for a variable on its limit.
    stiffness = jnp.where(
        smooth & model.variables(free) & ~context.restoring, stiffness, state.stiffness
    )
    return Factored(kkt, stiffness, smooth, minimum, source)
