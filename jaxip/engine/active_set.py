"""Tell the active limits from the others, and take Newton's step with the first as equations.

Each limit has a relative dual `a = z / force` and a relative gap `b = gap / length`. It is active
if `a > b`: Newton's step without it would cross it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import epsilon, join, tiny
from jaxip.linalg.kkt import KKT, System
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate, distances, gap_change, inward, least_gaps
from jaxip.model.standard import Form, Linearization

CANCELLING = 1e3  # Multipliers that outweigh the objective by more inflate the curvature.
NO_FORCE = LOST = 0.5  # As powers of the rounding error.
NEGLIGIBLE = 0.1  # Times `tol`: a relative dual or gap that counts as zero.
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
    def at(
        cls, form: Form, local: Linearization, iterate: Iterate, curvatures: Array
    ) -> "Yardsticks":
        jacobian, n = local.jacobian.inner, curvatures.size
        x, free = iterate.primal[:n], form.free[:n]
        size, slopes = sizes(x), jnp.where(free, jnp.abs(local.gradient[:n]), 0.0)
        others = jacobian.column_sizes(jnp.abs(iterate.multipliers))
        others = jnp.maximum(others, jnp.max(iterate.duals[:, :n], axis=0))
        # Multipliers that outweigh the whole objective only cancel each other.
        whole = largest(slopes * size)
        terms = jnp.maximum(slopes, jnp.minimum(others, whole / size))
        excess = largest(others * size) / (CANCELLING * jnp.maximum(whole, 1.0))
        curvatures /= jnp.maximum(1.0, excess)
        # Near zero, a curvature that has grown since the start shows the variable to be tiny.
        elastic = jnp.maximum(curvatures * jnp.abs(x) / size, jnp.minimum(curvatures, 1.0))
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
        first = local.jacobian.equalities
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
    def at(
        cls, form: Form, iterate: Iterate, gradient: Array, own: Yardsticks, settings: Settings
    ) -> "ActiveSet":
        a = jnp.clip(gap_change(gradient), 0.0, iterate.duals) / own.forces[None, :]
        b = jnp.where(touches(form, iterate), 0.0, iterate.gaps) / own.lengths[None, :]
        return cls(own, a, b, form.bounded & (a > b + _negligible(settings)) & ~settings.smoothed)

    def free(self, form: Form) -> Array:
        return form.free & ~jnp.any(self.pinned, axis=0)

    def softened(self, form: Form, iterate: Iterate, settings: Settings) -> tuple[Array, Array]:
        """Per limit, a gap and `z / gap` for derivatives: infinite or zero if that is clear."""
        own, least, margin = self.yardsticks, _negligible(settings), settings.tol**CLEARLY
        ratio = (self.duals + least) / (self.gaps + least)
        held = form.bounded & (ratio >= 1 / margin)
        weak = form.bounded & ~jnp.any(held, axis=0)[None, :] & (ratio > margin)
        stiffness = jnp.where(weak, ratio * (own.forces / own.lengths)[None, :], 0.0)
        gaps = jnp.where(weak, (self.gaps + least) * own.lengths[None, :], 1.0)
        return (
            jnp.where(settings.smoothed, iterate.gaps, gaps),
            jnp.where(
                settings.smoothed, iterate.duals / iterate.gaps, jnp.where(held, jnp.inf, stiffness)
            ),
        )


def _negligible(settings: Settings) -> Array:
    return jnp.maximum(NEGLIGIBLE * settings.tol, 8 * epsilon(settings.tol))


def touches(form: Form, iterate: Iterate) -> Array:
    """The limits whose gaps are lost in rounding."""
    return form.bounded & (iterate.gaps <= 2 * least_gaps(form))


class Newton(NamedTuple):
    """The step to where the optimality conditions hold with this active set, to first order."""

    primal: Array
    multipliers: Array
    residual: Array
    """The dual residual that it removes."""


def newton(
    form: Form,
    local: Linearization,
    iterate: Iterate,
    active: ActiveSet,
    kkt: KKT,
    noise: Array,
    smoothed: Array,
) -> Newton:
    """A residual within its `noise`, which is per variable and row, counts as zero."""
    n, free = local.jacobian.variables, kkt.system.free
    inactive = local.jacobian.on_rows(free[n:]) & ~smoothed
    multipliers = jnp.where(inactive, 0.0, iterate.multipliers)
    residual = local.lagrangian_gradient(multipliers) - jnp.where(
        smoothed, inward(iterate.duals), 0.0
    )
    residual = jnp.where(
        free & (jnp.abs(residual) > jnp.pad(noise[:n], (0, free.size - n))), residual, 0.0
    )
    # Where the curvature grows like 1 / gap, as that of x log x does, this is Newton's step in
    # log(gap). Elsewhere it ends on the limit.
    left = jnp.where(active.gaps > SINGULAR, jnp.exp(-active.duals / active.gaps), 0.0)
    closing = jnp.where(active.pinned & ~touches(form, iterate), iterate.gaps * (1 - left), 0.0)
    moves = -inward(closing)
    top, bottom = residual + kkt.system.times(moves), local.residual + local.jacobian.times(moves)
    bottom = jnp.where(jnp.abs(bottom) > noise[n:], bottom, 0.0)
    step, change = kkt.solve(-jnp.where(free, top, 0.0), -bottom, accurately=True)
    return Newton(
        jnp.where(free, step, moves), jnp.where(inactive, 0.0, multipliers + change), residual
    )


def polished(form: Form, iterate: Iterate, active: ActiveSet, step: Newton) -> Iterate:
    """The iterate after `step`. It may lie on its limits, and has no barrier."""
    left = jnp.where(
        active.gaps > SINGULAR, iterate.gaps * jnp.exp(-active.duals / active.gaps), 0.0
    )
    # One that is already on its limit stays where it is, which may be a rounding error inside.
    near = form.limits + gap_change(jnp.ones_like(iterate.primal)) * left
    near = jnp.where(
        touches(form, iterate) & (distances(form, iterate.primal) < tiny(left) * 2),
        iterate.primal[None, :],
        near,
    )
    primal = jnp.clip(iterate.primal + step.primal, *form.limits)
    primal = jnp.where(active.pinned[0], near[0], jnp.where(active.pinned[1], near[1], primal))
    return Iterate(
        primal,
        jnp.maximum(distances(form, primal), tiny(primal)),
        step.multipliers,
        jnp.where(active.pinned, jnp.maximum(iterate.duals, tiny(primal)), 0.0),
        jnp.where(form.bounded, epsilon(primal) ** 2, 0.0).astype(primal.dtype),
    )


def balanced(form: Form, local: Linearization, iterate: Iterate) -> Iterate:
    """A polished iterate, with the duals that its active and touching limits must have here."""
    needed = jnp.maximum(gap_change(local.lagrangian_gradient(iterate.multipliers)), 0.0)
    return iterate._replace(
        duals=jnp.where(touches(form, iterate) | (iterate.duals > 0), needed, 0.0)
    )


def lost_rows(form: Form, system: System) -> Array:
    """The active rows that depend only on pinned variables, and so on those variables' limits.

    Equilibration would blow the rounding error that is left of such a row up to full size.
    """
    jacobian, n = system.jacobian, system.jacobian.variables
    dtype = system.diagonal.dtype
    left, whole = (jacobian.inner.row_sizes(m[:n].astype(dtype)) for m in (system.free, form.free))
    return (left <= epsilon(left) ** LOST * whole) & ~jacobian.on_rows(system.free[n:])
