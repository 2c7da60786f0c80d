"""The search along the gradient-flow curve. Equation numbers are Moguerza and Prieto's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, select
from jaxip.jaxutil.branches import rarely
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.flow import Flow
from jaxip.linalg.kkt import KKT, Curvature
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts import barrier, geodesic
from jaxip.methods.parts.iterate import Iterate, Point, primal_fraction, reset_slacks
from jaxip.methods.parts.merit import AugmentedLagrangian
from jaxip.methods.parts.search import Trial, backtrack
from jaxip.methods.parts.watchdog import stride
from jaxip.methods.protocol import Context

ARMIJO = 1e-4
PENALTY_GROWTH = 10.0
MAX_PENALTY_RAISES = 12
LONGEST_STRIDE = 30.0
OFFSET_MARGIN = 2.0  # Over 1, so that the limit on an offset is idle at the least violation.


class Search(NamedTuple):
    """One iteration's search on the augmented Lagrangian."""

    context: Context
    kkt: KKT
    iterate: Iterate
    newton_step: Array
    function: AugmentedLagrangian
    allowance: Array
    leap: Array
    """A step with a shorter `stride` may raise the merit function at will."""
    cap: Array

    def attempt(self, move: Array, fraction: Array, gradient: Array, on_curve: bool) -> Trial:
        """Project a point of the curve on the bounds (28), and test it (31)."""
        context, iterate = self.context, self.iterate
        velocity, move = geodesic.bent(context, self.kkt, iterate, move)
        inside = primal_fraction(context.model.form, iterate, move, barrier.keep(iterate))
        # Along a direction without curvature, Newton's step can be of any length.
        far = stride(*map(context.model.variables, (iterate.primal, velocity))) / LONGEST_STRIDE
        inside = jnp.where((far * inside > 1) & ~context.stationary, 1 / far, inside)
        wanted = ARMIJO * jnp.minimum(inside * dot(gradient, velocity), 0.0) + self.allowance
        wanted = jnp.where(stride(iterate.primal, inside * move) < self.leap, jnp.inf, wanted)

        def judge(point: Point) -> Trial:
            change = self.function.change(context, iterate, point)
            accepted = (
                jnp.isfinite(change) & (change <= wanted) & (norm(point.residual) <= self.cap)
            )
            return Trial(point, fraction * inside, change, accepted, count(1))

        point = context.evaluate(iterate, inside * move)
        reset = judge(self._reset(point, inside * move))
        # The flow moves slacks apart from their constraints, and a reset could undo its descent.
        return select(reset.accepted, reset, judge(point)) if on_curve else reset

    def _reset(self, point: Point, move: Array) -> Point:
        """`reset_slacks`, up to the offset `ν ∇barrier` that restoration wants of each slack.

        Near the least violation, a full reset would undo every step.
        """
        context, jacobian = self.context, self.context.local.jacobian

        def offsets() -> Array:
            forces = context.barrier_gradient(self.iterate)[jacobian.variables :]
            most = OFFSET_MARGIN * context.elasticity * jacobian.on_rows(forces)
            foretold = context.local.residual + jacobian.times(move)
            return jnp.clip(foretold, jnp.minimum(most, 0.0), jnp.maximum(most, 0.0))

        kept = rarely(context.restoring, offsets, jnp.zeros_like(point.residual))
        reset = reset_slacks(context.model, point._replace(residual=point.residual - kept))
        return reset._replace(residual=reset.residual + kept)

    def flow(self, bend: Curvature, penalty: Array) -> Flow:
        """The flow (26) on the span of the three directions."""
        jacobian = self.context.local.jacobian
        gradient = self.function._replace(penalty=penalty).gradient(self.context, self.iterate)
        # From a saddle, a move of what its limits hold would cut the escape short.
        gradient = jnp.where(self.kkt.system.free, gradient, 0.0)
        shift = jnp.where(bend.found, 0.0, self.kkt.shift) * self.kkt.system.metric

        # In the plain metric, one badly scaled variable would be the whole gradient.
        units = jnp.where(bend.found, 1.0, self.kkt.natural_units())

        def hessian(vector: Array) -> Array:
            vector = units * vector
            normal = jacobian.transpose_times(jacobian.times(vector))
            return units * (self.kkt.system.times(vector) + shift * vector + penalty * normal)

        directions = [bend.direction, self.newton_step / units, units * gradient]
        flow = Flow.on_span(directions, units * gradient, hessian)
        return flow._replace(axes=flow.axes * units[None, :])

    def along_curve(self, bend: Curvature, radius: Array, first: Array, wanted: Array) -> Trial:
        """Backtrack along the curve. Without negative curvature it ends at the Newton step (33).

        The result's `extra` tells whether its point lies on the curve.
        """

        def raised(carry: tuple[Array, Flow]) -> tuple[Array, Flow]:
            return PENALTY_GROWTH * carry[0], self.flow(bend, PENALTY_GROWTH * carry[0])

        def unsettled(carry: tuple[Array, Flow]) -> Array:
            penalty, flow = carry
            indefinite = ~(flow.lowest > 0) & ~bend.found & ~self.context.restoring
            return wanted & ((penalty == lower) | indefinite)

        lower = self.function.penalty / PENALTY_GROWTH
        blank = Flow.still(self.newton_step, directions=3)
        penalty, flow = repeat(unsettled, raised, (lower, blank), MAX_PENALTY_RAISES)
        search = self._replace(function=self.function._replace(penalty=penalty))
        gradient = search.function.gradient(self.context, self.iterate)
        flow, end = flow.bounded(radius)
        straight = ~bend.found & ~(flow.lowest > 0)

        def at(fraction: Array) -> Trial:
            move = flow.at(fraction * end)
            move *= jnp.where(bend.found, jnp.minimum(1.0, 2 * fraction * radius / norm(move)), 1.0)
            move = jnp.where(straight, fraction * self.newton_step, move)
            return search.attempt(move, fraction, gradient, on_curve=True)

        trial = backtrack(at, Trial.none(self.context.here(self.iterate)), first, wanted)
        return trial._replace(extra=trial.accepted & ~straight)
