"""The trust-region step of Byrd, Hribar and Nocedal (1999): a normal and a tangential part.

Lengths are weighted by the barrier's curvature, so the region shrinks toward active bounds and the
projection is also a good preconditioner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, epsilon, flag, scalar, select, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, norm
from jaxip.methods.parts import merit, newton
from jaxip.methods.parts.iterate import (
    Iterate,
    Point,
    gap_change,
    longest_fraction,
    primal_fraction,
    reset_slacks,
)
from jaxip.methods.parts.merit import NormPenalty
from jaxip.methods.parts.search import Trial
from jaxip.methods.protocol import Context, Step

KEEP = 0.995
PENALTY_DECAY = 0.1
NORMAL_SHARE = 0.8  # Of the radius.
CG_REDUCTION = 1e-6
CG_EXTRA_STEPS = 10
MOST_CG_STEPS = 500
ACCEPTABLE_RATIO = 1e-8
GOOD_RATIO, GREAT_RATIO = 0.3, 0.9
GOOD_GROWTH, GREAT_GROWTH = 2.0, 7.0
SHRINK = 0.3
MAX_SHRINKS = 30
LARGEST_RADIUS = 1e18


class Region(NamedTuple):
    radius: Array
    penalty: Array

    @classmethod
    def first(cls, radius: float, penalty: float, like: Array) -> "Region":
        return cls(scalar(radius, like), scalar(penalty, like))

    def eased(self, new_problem: Array) -> "Region":
        """With a lower penalty for a new barrier problem. A large one would shorten every step."""
        lower = jnp.clip(PENALTY_DECAY * self.penalty, jnp.minimum(self.penalty, 1.0))
        return self._replace(penalty=jnp.where(new_problem, lower, self.penalty))


def weights(context: Context, iterate: Iterate) -> Array:
    """The diagonal of the region's metric: the barrier's curvature, but at least one.

    A slack far from its bounds weighs less, so that an inactive constraint holds no step back.
    """
    nearest = jnp.min(jnp.where(context.model.form.bounded, iterate.gaps, jnp.inf), axis=0)
    room = jnp.where(jnp.isfinite(nearest), nearest, jnp.abs(iterate.primal))
    is_slack = jnp.arange(nearest.size) >= context.local.jacobian.variables
    return jnp.maximum(iterate.stiffness, jnp.where(is_slack, jnp.maximum(room, 1.0) ** -2, 1.0))


def length(metric: Array, step: Array) -> Array:
    return jnp.sqrt(dot(step, metric * step))


class Subproblem(NamedTuple):
    """The quadratic model at one iterate. `projector` is the factored matrix of the metric."""

    context: Context
    iterate: Iterate
    kkt: KKT
    projector: KKT

    @property
    def metric(self) -> Array:
        return self.projector.system.diagonal

    def hessian(self, vector: Array) -> Array:
        system = self.kkt.system
        return system._replace(
            hessian_weight=scalar(1, vector), diagonal=self.iterate.stiffness
        ).times(vector)

    def inside(self, step: Array, keep: float) -> Array:
        return primal_fraction(self.context.model.form, self.iterate, step, keep) * step

    def to_edge(self, start: Array, direction: Array, radius: Array) -> Array:
        """How far along `direction` the region's edge lies."""
        weighted = self.metric * direction
        square, cross = dot(direction, weighted), dot(start, weighted)
        room = jnp.maximum(radius**2 - dot(start, self.metric * start), 0.0)
        return (jnp.sqrt(cross**2 + square * room) - cross) / jnp.maximum(square, tiny(radius))

    def least_norm(self, residual: Array) -> Array:
        return self.projector.solve(
            jnp.zeros_like(self.iterate.primal), -residual, accurately=True
        )[0]

    def normal_step(self, newton_point: Array, radius: Array) -> Array:
        """The dogleg step on `‖r + A v‖`, or the shortened Newton step if that does better."""
        local, free = self.context.local, self.context.model.form.free
        descent = jnp.where(
            free, -local.jacobian.transpose_times(local.residual) / self.metric, 0.0
        )
        change = local.jacobian.times(descent)
        best = -dot(local.residual, change) / jnp.maximum(dot(change, change), tiny(radius))
        zero = jnp.zeros_like(descent)
        cauchy = self.inside(
            jnp.minimum(best, self.to_edge(zero, descent, radius)) * descent, KEEP / 2
        )
        steps = [
            self.extend(start, newton_point - start, 1.0, radius, KEEP / 2)
            for start in (cauchy, zero)
        ]
        dogleg, shortened = (norm(local.residual + local.jacobian.times(step)) for step in steps)
        return jnp.where(shortened < dogleg, steps[1], steps[0])

    def extend(
        self, start: Array, direction: Array, wanted: Array | float, radius: Array, keep: float
    ) -> Array:
        """Go from `start` along `direction` by `wanted`, or as far as region and bounds allow."""
        move = jnp.minimum(wanted, self.to_edge(start, direction, radius)) * direction
        room = jnp.maximum(keep * self.iterate.gaps + gap_change(start), tiny(radius))
        change = jnp.where(self.context.model.form.bounded, gap_change(move), 0.0)
        return start + longest_fraction(room, change, 1.0) * move

    def add_tangential_step(
        self, normal: Array, gradient: Array, radius: Array
    ) -> tuple[Array, Array]:
        """Projected conjugate gradients from `normal`. Also return the multipliers there."""
        jacobian, no_rows = self.context.local.jacobian, jnp.zeros_like(self.context.local.residual)

        def improve(last: _Conjugate) -> _Conjugate:
            projected, multiplier_change = self.projector.solve(
                last.gradient, no_rows, accurately=True
            )
            # Taking the constraints' part out of the gradient keeps rounding from building up.
            gradient = last.gradient - jacobian.transpose_times(multiplier_change)
            size = dot(projected, self.metric * projected)
            first = jnp.where(last.size > 0, last.first, size)
            direction = jnp.where(last.size > 0, size / last.size, 0.0) * last.direction - projected
            product = self.hessian(direction)
            curvature = dot(direction, product)
            alpha = jnp.where(curvature > 0, size / curvature, jnp.inf)
            edge = self.to_edge(last.step, direction, radius)
            converged = ~(size > CG_REDUCTION**2 * first)
            taken = jnp.where(converged, 0.0, jnp.minimum(alpha, edge))
            step = last.step + taken * direction
            within = primal_fraction(self.context.model.form, self.iterate, step, KEEP) == 1
            return _Conjugate(
                step,
                jnp.where(within, step, last.inside),
                gradient + taken * product,
                direction,
                last.multipliers - multiplier_change,
                size,
                first,
                ~converged & (alpha < edge),
            )

        zero, multipliers = scalar(0, radius), self.iterate.multipliers
        start = gradient + jacobian.transpose_times(multipliers) + self.hessian(normal)
        found = repeat(
            lambda last: last.going,
            improve,
            _Conjugate(normal, normal, start, 0 * normal, multipliers, zero, zero, flag(True)),
            min(2 * normal.size + CG_EXTRA_STEPS, MOST_CG_STEPS),
        )
        # Past a bound, take the better of two ways back: from the last point inside, or the first.
        steps = [
            self.extend(a, found.step - a, 1.0, 2 * radius, KEEP) for a in (found.inside, normal)
        ]
        near, far = (dot(gradient + self.hessian(step) / 2, step) for step in steps)
        return jnp.where(far < near, steps[1], steps[0]), found.multipliers


class _Conjugate(NamedTuple):
    step: Array
    inside: Array
    """The last step that kept within the bounds."""
    gradient: Array
    direction: Array
    multipliers: Array
    size: Array
    first: Array
    going: Array


def step(problem: Subproblem, region: Region, wanted: Array) -> Step:
    """Shrink the region until a step lowers the merit function enough. Its state is the region."""
    context, iterate = problem.context, problem.iterate
    local, gradient = context.local, merit.barrier_gradient(context, iterate)
    newton_point, noise = problem.least_norm(local.residual), merit.noise(context, iterate)

    def attempt(last: Trial) -> Trial:
        (radius, penalty), _, intended, reach = last.extra
        normal = problem.normal_step(newton_point, NORMAL_SHARE * radius)
        move, multipliers = problem.add_tangential_step(normal, gradient, radius)
        linear = local.residual + local.jacobian.times(move)
        gain = norm(local.residual) - norm(linear)
        cost = dot(gradient + problem.hessian(move) / 2, move)
        function = NormPenalty(penalty).raised(cost, gain)
        predicted = function.penalty * gain - cost

        def judge(point: Point) -> Trial:
            change = function.change(context, iterate, point)
            accepted = jnp.isfinite(change) & (change <= noise - ACCEPTABLE_RATIO * predicted)
            return Trial(point, last.fraction, change, accepted, count(1))

        def at(move: Array) -> Point:
            return reset_slacks(context.model, context.evaluate(iterate, move), least_ratio=1.0)

        def corrected() -> Trial:
            correction = problem.least_norm(plain.point.residual - linear)
            second = judge(at(problem.inside(move + correction, KEEP))).after(plain)
            return select(
                second.change < plain.change, second, plain._replace(evaluations=second.evaluations)
            )

        plain = judge(at(move))
        poor = (noise - plain.change < GOOD_RATIO * predicted) & (
            norm(plain.point.residual) > norm(linear)
        )
        trial = rarely(poor, corrected, plain)

        ratio, size = (noise - trial.change) / predicted, length(problem.metric, move)
        growth = jnp.where(
            ratio >= GREAT_RATIO, GREAT_GROWTH, jnp.where(ratio >= GOOD_RATIO, GOOD_GROWTH, 0)
        )
        radius = jnp.where(
            trial.accepted, jnp.maximum(radius, growth * size), SHRINK * jnp.fmin(size, radius)
        )
        region = Region(jnp.minimum(radius, LARGEST_RADIUS), function.penalty)
        first, useful = last.evaluations == 0, gain / jnp.maximum(norm(local.residual), tiny(gain))
        intended, reach = select(
            first, (size, jnp.maximum(useful, epsilon(gain))), (intended, reach)
        )
        extra = region, newton.Direction(move, multipliers - iterate.multipliers), intended, reach
        fraction = jnp.where(size < intended, size / intended, 1.0)
        return trial._replace(fraction=fraction, extra=extra).after(last)

    nowhere = newton.Direction(jnp.zeros_like(iterate.primal), jnp.zeros_like(iterate.multipliers))
    one = scalar(1, noise)
    none = Trial.none(context.here(iterate), (region, nowhere, one, one))
    found = repeat(lambda trial: wanted & ~trial.accepted, attempt, none, MAX_SHRINKS)
    found = select(found.accepted, found, none._replace(evaluations=found.evaluations))
    region, direction, _, reach = found.extra
    moved = newton.advance(iterate, found.point, direction, KEEP, estimated=True)
    return Step(
        moved, region, found.fraction, found.evaluations, reach=reach, in_region=found.accepted
    )
