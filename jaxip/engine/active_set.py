"""Tell the active limits from the others, and take Newton's step with the first as equations.

Each limit has a relative dual `a = z / force` and a relative gap `b = gap / length`. It is active
if `a > b`: Newton's step without it would cross it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.point import Point
from jaxip.jaxutil.arrays import epsilon, join, scalar, select, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT, System
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate, distances, gap_change, inward, least_gaps
from jaxip.model.standard import Form, Linearization

CANCELLING = 1e3  # Multipliers that outweigh the objective by more inflate the curvature.
NO_FORCE = LOST = 0.5  # As powers of the rounding error.
NEGLIGIBLE = 0.1  # Times `tol`: a relative dual or gap that counts as zero.
LEAST_NEGLIGIBLE = 8.0  # In units of rounding error.
CLEARLY = 0.375  # A limit is clearly active or inactive if `a / b` passes this power of `tol`.
SINGULAR = 1e-3  # An active limit with a larger `b` is one at which the curvature grows.


class Yardsticks(NamedTuple):
    """Per unknown, what counts as a long way and as a strong force at this point."""

    lengths: Array
    """Over which it, or the force on it, changes by its own size."""
    forces: Array
    """The largest term of its dual residual, or the change in that over its length."""
    terms: Array
    """Per variable, the first of those alone."""
    curvatures: Array
    """Per variable, the largest change in its dual residual if one variable moves by its size."""

    @classmethod
    def at(cls, point: Point, curvatures: Array) -> "Yardsticks":
        form, local, iterate = point.form, point.local, point.iterate
        jacobian, n, first = local.jacobian.inner, curvatures.size, local.jacobian.equalities
        x, free = iterate.primal[:n], form.free[:n]
        size, slopes = sizes(x), jnp.where(free, jnp.abs(local.gradient[:n]), 0.0)
        others = jacobian.column_sizes(jnp.abs(iterate.multipliers))
        others = jnp.maximum(others, jnp.max(iterate.duals[:, :n], axis=0))
        # Multipliers that outweigh the whole objective only cancel each other.
        whole = largest(slopes * size)
        terms = jnp.maximum(slopes, jnp.minimum(others, whole / size))
        excess = largest(others * size) / (CANCELLING * jnp.maximum(whole, 1.0))
        curvatures /= jnp.maximum(1.0, excess)
        # Near zero or a bound, a curvature that has grown since the start shows a tiny length.
        room = jnp.minimum(jnp.abs(x), jnp.where(form.bounded, iterate.gaps, jnp.inf).min(0)[:n])
        elastic = jnp.maximum(curvatures * room / size, jnp.minimum(curvatures, 1.0))
        forces = jnp.maximum(terms, elastic)

        # A variable on which nothing acts is judged like the gentlest one in the objective.
        unit = jnp.minimum(1.0, form.scales.objective)
        gentlest = jnp.min(jnp.where(slopes > 0, forces * size, jnp.inf))
        gentlest = jnp.where(jnp.isfinite(gentlest), gentlest, unit)
        least = jnp.maximum(gentlest, epsilon(x) ** NO_FORCE * unit) / size
        terms, forces = jnp.where(forces < least, least, terms), jnp.maximum(forces, least)
        lengths = size * forces / jnp.maximum(curvatures, forces)

        row_lengths = jacobian.row_sizes(jnp.where(free, lengths, 0.0))
        row_lengths = jnp.maximum(jnp.maximum(row_lengths, jnp.abs(local.rows)), tiny(x))
        row_forces = 1 / jnp.maximum(jacobian.row_sizes(jnp.where(free, 1 / forces, 0.0)), tiny(x))
        lengths, forces = join([lengths, row_lengths[first:]]), join([forces, row_forces[first:]])
        return cls(lengths, forces, terms, curvatures)


def sizes(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1.0)


class ActiveSet(NamedTuple):
    yardsticks: Yardsticks
    duals: Array
    """`a`. A dual counts only as far as the rest of the Lagrangian's gradient calls for it."""
    gaps: Array
    """`b`."""
    pinned: Array
    """The active limits. Under smoothing there are none."""

    @classmethod
    def at(cls, point: Point, gradient: Array, curvatures: Array) -> "ActiveSet":
        own, (model, local, iterate, settings) = Yardsticks.at(point, curvatures), point[:4]
        a = jnp.clip(gap_change(gradient), 0.0, iterate.duals) / own.forces[None, :]
        b = jnp.where(touches(point.form, iterate), 0.0, iterate.gaps) / own.lengths[None, :]
        # A limit that cut a step short has left a violation, and perhaps no dual. In a fit's narrow
        # valley, a dual that matters looks tiny. So any push of the augmented Lagrangian holds it.
        unsure = (point.infeasibility > settings.tol) | model.program.is_fit
        pushed = gap_change(gradient + local.jacobian.transpose_times(local.residual)) > 0
        pinned = (a > b + _negligible(settings.tol)) | (unsure & pushed & (b == 0))
        return cls(own, a, b, pinned & model.form.bounded & ~settings.smoothed)

    @property
    def shrinkage(self) -> Array:
        """The share of an active limit's gap that Newton's step leaves: as a rule, none.

        Where the curvature grows like 1 / gap, as that of x log x does, the step is in log(gap).
        A slack has no curvature of its own, so its gap alone tells.
        """
        own, none = self.yardsticks, jnp.zeros_like(self.gaps)
        curved = join([own.curvatures, own.forces[own.terms.size :]]) >= own.forces
        singular = self.pinned & (self.gaps > SINGULAR) & curved[None, :]
        shares = jnp.where(singular, self.duals / self.gaps, jnp.inf)
        return rarely(jnp.any(singular), lambda: jnp.exp(-shares), none)

    def softened(self, point: Point) -> tuple[Array, Array]:
        """Per limit, a gap and `z / gap` for derivatives: infinite or zero if that is clear."""
        own, tol, iterate = self.yardsticks, point.settings.tol, point.iterate
        a, b = self.duals + _negligible(tol), self.gaps + _negligible(tol)
        held = point.form.bounded & (a * tol**CLEARLY >= b)
        weak = point.form.bounded & ~jnp.any(held, axis=0)[None, :] & (a > b * tol**CLEARLY)
        gaps = jnp.where(weak, b * own.lengths[None, :], 1.0)
        stiffness = jnp.where(held, jnp.inf, jnp.where(weak, a * own.forces[None, :] / gaps, 0.0))
        central = iterate.gaps, iterate.duals / iterate.gaps
        return select(point.settings.smoothed, central, (gaps, stiffness))


def _negligible(tol: Array) -> Array:
    return jnp.maximum(NEGLIGIBLE * tol, LEAST_NEGLIGIBLE * epsilon(tol))


def touches(form: Form, iterate: Iterate) -> Array:
    """The limits whose gaps are lost in rounding."""
    return form.bounded & (iterate.gaps <= 2 * least_gaps(form))


class Newton(NamedTuple):
    """The step to where the optimality conditions hold with this active set, to first order."""

    primal: Array
    multipliers: Array
    """The new ones."""
    residual: Array
    """The dual residual that it removes."""


def newton(point: Point, active: ActiveSet, kkt: KKT, noise: Array, row_noise: Array) -> Newton:
    """A residual within the `noise` of its variable or row counts as zero."""
    local, iterate, smoothed = point.local, point.iterate, point.settings.smoothed
    n, free = noise.size, kkt.system.free
    inactive = ~kkt.system.holding & ~smoothed
    multipliers = jnp.where(inactive, 0.0, iterate.multipliers)
    duals = jnp.where(smoothed, inward(iterate.duals), 0.0)
    residual = jnp.where(free, local.lagrangian_gradient(multipliers) - duals, 0.0)
    residual = jnp.where(jnp.abs(residual) > jnp.pad(noise, (0, free.size - n)), residual, 0.0)
    closing = active.pinned & ~touches(point.form, iterate)
    moves = -inward(jnp.where(closing, iterate.gaps * (1 - active.shrinkage), 0.0))
    top = jnp.where(free, residual + kkt.system.times(moves), 0.0)
    bottom = local.residual + local.jacobian.times(moves)
    step, change = kkt.solve(-top, -jnp.where(jnp.abs(bottom) > row_noise, bottom, 0.0), True)
    multipliers = jnp.where(inactive, 0.0, multipliers + change)
    return Newton(jnp.where(free, step, moves), multipliers, residual)


def polished(point: Point, active: ActiveSet, step: Newton) -> Iterate:
    """The iterate after `step`. It may lie on its limits, and has no barrier."""
    form, iterate, least = point.form, point.iterate, tiny(step.primal)
    ends = form.limits + gap_change(jnp.ones_like(step.primal)) * iterate.gaps * active.shrinkage
    # One that has retreated from an infinite slope stays there.
    ends = jnp.where(distances(form, iterate.primal) < 2 * least, iterate.primal[None, :], ends)
    primal = jnp.clip(iterate.primal + step.primal, *form.limits)
    primal = jnp.where(active.pinned[0], ends[0], jnp.where(active.pinned[1], ends[1], primal))
    duals = jnp.where(active.pinned, iterate.duals, 0.0)
    barrier = jnp.where(form.bounded, scalar(epsilon(primal) ** 2, primal), 0.0)
    gaps = jnp.maximum(distances(form, primal), least)
    return Iterate(primal, gaps, step.multipliers, duals, barrier)


def balanced(form: Form, local: Linearization, iterate: Iterate) -> Iterate:
    """A polished iterate, with the duals that its active and touching limits must have here."""
    needed = jnp.maximum(gap_change(local.lagrangian_gradient(iterate.multipliers)), 0.0)
    holding = touches(form, iterate) | (iterate.duals > 0)
    return iterate._replace(duals=jnp.where(holding, needed, 0.0))


def lost_rows(form: Form, system: System) -> Array:
    """The active rows that depend only on pinned variables, and so on those variables' limits.

    Equilibration would blow the rounding error that is left of such a row up to full size.
    """
    jacobian, n, dtype = system.jacobian, system.jacobian.variables, system.diagonal.dtype
    left, whole = (jacobian.inner.row_sizes(m[:n].astype(dtype)) for m in (system.free, form.free))
    return (left <= epsilon(left) ** LOST * whole) & system.holding
