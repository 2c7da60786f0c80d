"""The primal-dual iterate, and moves that keep it inside its bounds.

Everything that belongs to bounds is an array of shape (2, n), lower and upper. Where there is no
bound, the gap is one and the dual and the barrier parameter are zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import epsilon, stored, tiny
from jaxip.model.standard import Form, Model

SIDES = np.array([[1.0], [-1.0]])
GAP_DRIFT = 4.0  # In units of rounding error.
RESET_RATIO = 0.5  # A slack reset may shrink a gap to this share.
DUAL_SPREAD = 1e10  # How far a dual may stray from the central path, as a ratio.


class Iterate(NamedTuple):
    primal: Array
    gaps: Array
    """Distances to the bounds. Kept apart from `primal`, they stay accurate when tiny."""
    multipliers: Array
    duals: Array
    barrier: Array
    """One barrier parameter per bound."""

    @property
    def nearness(self) -> Array:
        """`X⁻¹`. Products with it share one division, which costs as much as ten of them."""
        return 1 / self.gaps

    @property
    def stiffness(self) -> Array:
        """The barrier's primal-dual curvature, `X⁻¹ Z`."""
        return jnp.sum(self.duals * self.nearness, axis=0)

    def dual_step(self, step: Array) -> Array:
        """Newton's step for `gaps · duals = barrier`, given the primal one."""
        return (self.barrier - self.duals * gap_change(step)) * self.nearness - self.duals

    def with_duals(self, duals: Array) -> "Iterate":
        central = self.barrier * self.nearness
        least, most = central * (1 / DUAL_SPREAD), central * DUAL_SPREAD
        return self._replace(duals=jnp.clip(duals, least, most))

    def recalling(self, form: Form) -> "Iterate":
        """The same iterate, with constants where bounds are missing, so that they cost no work."""
        return self._replace(
            gaps=jnp.where(form.bounded, self.gaps, 1.0),
            duals=jnp.where(form.bounded, self.duals, 0.0),
            barrier=jnp.where(form.bounded, self.barrier, 0.0),
        )

    def centred(self, form: Form, parameter: Array) -> "Iterate":
        """The same point with no multipliers, and with this product of each gap and its dual."""
        barrier, none = jnp.where(form.bounded, parameter, 0.0), jnp.zeros_like(self.multipliers)
        return self._replace(multipliers=none, duals=barrier / self.gaps, barrier=barrier)

    def rescaled(self, old: Form, new: Form) -> "Iterate":
        lengths, work = old.units / new.units, new.scales.objective / old.scales.objective
        return Iterate(
            self.primal * lengths + (old.origin - new.origin) / new.units,
            jnp.where(old.bounded, self.gaps * lengths[None, :], 1.0),
            self.multipliers * work * old.scales.rows / new.scales.rows,
            self.duals * work / lengths[None, :],
            self.barrier * work,
        )

    def at(self, point: "Point") -> "Iterate":
        return self._replace(primal=point.primal, gaps=point.gaps)


class Point(NamedTuple):
    """A primal point with its function values."""

    primal: Array
    gaps: Array
    objective: Array
    residual: Array


def gap_change(step: Array) -> Array:
    """How a primal step changes the gaps."""
    # A product with signs vectorises inside a fused kernel, where a concatenation does not.
    return SIDES.astype(step.dtype) * step[None, :]


def inward(per_bound: Array) -> Array:
    """The lower bound's value less the upper one's: the transpose of `gap_change`."""
    return per_bound[0] - per_bound[1]


def distances(form: Form, primal: Array) -> Array:
    """The gaps as subtraction gives them."""
    between = SIDES.astype(primal.dtype) * (primal[None, :] - form.limits)
    return jnp.where(form.bounded, between, 1.0)


def longest_fraction(values: Array, change: Array, keep: Array | float) -> Array:
    """The largest fraction of `change`, up to one, that uses at most `keep` of each value."""
    fastest = jnp.max(jnp.where(change < 0, -change * (1 / values), 0.0), initial=0.0)
    return jnp.where(fastest > keep, keep / fastest, 1.0)


def primal_fraction(form: Form, iterate: Iterate, step: Array, keep: Array | float) -> Array:
    return longest_fraction(iterate.gaps, jnp.where(form.bounded, gap_change(step), 0.0), keep)


def least_gaps(form: Form) -> Array:
    """Those that keep a point off its bounds after rounding."""
    limits = jnp.abs(form.limits + (form.origin / form.units)[None, :])
    return jnp.where(form.bounded, epsilon(limits) * limits + tiny(limits), 0.0)


def displace(form: Form, iterate: Iterate, step: Array) -> tuple[Array, Array]:
    """The primal point and its gaps after `step`. Rounding never carries it onto a bound."""
    margin = least_gaps(form)
    lower, upper = form.limits[0] + margin[0], form.limits[1] - margin[1]
    primal = jnp.clip(iterate.primal + step, lower, upper)
    measured, drift = distances(form, primal), GAP_DRIFT * epsilon(step) * jnp.abs(primal)[None, :]
    gaps = jnp.clip(iterate.gaps + gap_change(step), measured - drift, measured + drift)
    return primal, jnp.where(form.bounded, jnp.maximum(gaps, tiny(step)), 1.0)


def evaluate(model: Model, iterate: Iterate, step: Array) -> Point:
    primal, gaps = displace(model.form, iterate, step)
    x = model.variables(primal)
    return Point(primal, gaps, model.objective(x), model.residual(primal, stored(model.rows(x))))


def reset_slacks(model: Model, point: Point, least_ratio: float = RESET_RATIO) -> Point:
    """Move each slack to its constraint's value, unless that shrinks its gaps below `least_ratio`.

    With a ratio of one, this lowers both the barrier term and the violation (Waltz et al., 3.13).
    With less, the curvature of an inactive constraint also shortens no step.
    """
    gaps = _row_gaps(model, point)
    inside = jnp.all(gaps > 0, axis=0) & (jnp.prod(gaps / point.gaps, axis=0) >= least_ratio)
    return _move_slacks(model, point, model.form.free & inside)


def snap_slacks(model: Model, point: Point) -> Point:
    """Move the slack of each kept constraint to the constraint's value."""
    return _move_slacks(
        model, point, model.form.kept & jnp.all(_row_gaps(model, point) > 0, axis=0)
    )


def _slack_errors(model: Model, point: Point) -> Array:
    return jnp.pad(point.residual[model.program.equalities :], (model.program.variables, 0))


def _row_gaps(model: Model, point: Point) -> Array:
    """The gaps if every slack were at its constraint's value."""
    return jnp.where(model.form.bounded, point.gaps + gap_change(_slack_errors(model, point)), 1.0)


def _move_slacks(model: Model, point: Point, chosen: Array) -> Point:
    move = jnp.where(chosen, _slack_errors(model, point), 0.0)
    gaps = jnp.where(chosen[None, :], _row_gaps(model, point), point.gaps)
    return Point(point.primal + move, gaps, point.objective, model.residual(move, point.residual))
