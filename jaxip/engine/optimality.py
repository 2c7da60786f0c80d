"""How far an iterate is from optimal.

Two tests must hold. One is in the user's units. The other knows no units: it holds each variable
and each row against its own `Sizes`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import sizes
from jaxip.engine.settings import Settings
from jaxip.engine.sizes import Sizes
from jaxip.jaxutil.arrays import epsilon, join, scalar, select, stack
from jaxip.linalg.vectors import dot, largest
from jaxip.methods.parts.iterate import Iterate, gap_change, inward
from jaxip.model.standard import OUTSIDE, Form, Linearization, Model
from jaxip.solution import Residuals

ROUNDING = 4.0  # A sum is known only to this many rounding errors of its largest term,
CANCELLATION = 0.1  # and never better than to this many.
LOOSE, LOOSE_ROW = 256.0, 4.0  # A force, and a row, may lose this much more before they are done.
RESOLVED = 0.45  # Rounding is no excuse if it blurs the objective beyond this power of its error.
BARRIER_SHARE = 1e-3  # Of the complementarity that `tol` allows.
LEAST_TERM = 1e-3  # In a row, a variable near zero counts with this share of its unit.
VANISHED_ROW = 0.5  # The terms of a row whose slopes vanish, as a power of the rounding error.


class Errors(NamedTuple):
    """Values and errors at one point. The first group is in the user's units."""

    objective: Array
    gradient: Array
    violations: Array
    stationarity: Array
    complementarity: Array
    net_duals: Array
    """Lower less upper. For a fixed variable, whatever closes the stationarity equation."""
    uncertainty: Array
    """How much of the objective's value may be owed to violations, gaps and rounding."""

    infeasibility: Array
    """The largest relative violation."""
    total: Array
    """The largest relative error: what `tol` bounds."""
    beyond_rounding: Array
    """The same, without the errors in the user's units that rounding explains."""

    barrier_unit: Array
    """Times `tol`, the scaled barrier parameter that is small enough."""
    firmness: Array
    """Per unknown, the ratio of a dual to its gap that parts active limits from inactive ones."""
    applied: Array
    """Per variable, the size of the scaled forces on it."""
    noise: Array
    """Per variable, the scaled net force that rounding explains."""

    @property
    def residuals(self) -> Residuals:
        return Residuals(largest(self.violations), largest(self.stationarity), self.complementarity)


class Error(NamedTuple):
    """The relative error in one of the optimality conditions."""

    unit_free: Array
    in_user_units: Array
    beyond_rounding: Array
    """The part of `in_user_units` that rounding does not explain."""


def measure(
    model: Model,
    local: Linearization,
    iterate: Iterate,
    stiffness: Array,
    learnt: bool,
    settings: Settings,
) -> Errors:
    """A `stiffness` that was `learnt` may be far too large, so it excuses no error as rounding."""
    form, scales, n = model.form, model.form.scales, model.program.variables
    free, to_user = form.free[:n], 1.0 / (scales.objective * scales.variables)
    own, rounding = sizes.measure(form, local, iterate, stiffness), epsilon(stiffness)
    steepest = jnp.maximum(1.0, largest(jnp.where(free, local.gradient[:n], 0.0) * to_user))

    limits = jnp.pad(form.limits[:, n:], ((0, 0), (model.program.equalities, 0)))
    row_gaps = stack([local.rows - limits[0], limits[1] - local.rows])
    violations = jnp.where(
        jnp.isfinite(local.rows), jnp.maximum(-jnp.min(row_gaps, axis=0), 0.0), jnp.nan
    )
    primal, row_noise = _of_rows(form, local, iterate.primal[:n], violations)
    primal = Error(*(settings.row_weight * error for error in primal))

    forces = local.lagrangian_gradient(iterate.multipliers)[:n]
    net_duals = jnp.where(free, inward(iterate.duals)[:n], forces)
    net = jnp.where(free, forces - net_duals, 0.0)
    known = own._replace(stiffness=own.applied) if learnt else own
    dual, noise = _of_forces(model, local, iterate, known, net, steepest)

    row_gaps = jnp.maximum(jnp.abs(row_gaps) - row_noise[None, :], 0.0)
    work, by_work, slackness = _of_limits(form, local, iterate, own, row_gaps, settings.smoothing)
    relative = slackness / scales.objective / steepest
    each = Error(by_work, relative, relative), primal, dual

    blur = dot(jnp.abs(iterate.multipliers), row_noise)
    blur += ROUNDING * rounding * jnp.abs(local.objective)
    barred = jnp.any(form.bounded, axis=0)
    least_work = jnp.min(jnp.where(barred, own.of_unknowns(own.work, form), jnp.inf))
    outside = form.kept is not None and local.objective == OUTSIDE
    return Errors(
        objective=jnp.where(outside, jnp.inf, local.objective / scales.objective),
        gradient=local.gradient[:n] * to_user,
        violations=violations / scales.rows,
        stationarity=net * to_user,
        complementarity=slackness / scales.objective,
        net_duals=net_duals * to_user,
        uncertainty=(work + blur) / scales.objective,
        infeasibility=jnp.maximum(primal.unit_free, primal.beyond_rounding),
        total=_most(*(jnp.maximum(e.unit_free, e.in_user_units) for e in each)),
        beyond_rounding=_most(*(jnp.maximum(e.unit_free, e.beyond_rounding) for e in each)),
        barrier_unit=BARRIER_SHARE
        * jnp.minimum(jnp.minimum(scales.objective * steepest, 1.0), least_work),
        firmness=own.of_unknowns(own.forces / own.lengths, form),
        applied=own.applied,
        noise=noise,
    )


def _most(*errors: Array) -> Array:
    return functools.reduce(jnp.maximum, errors)


def _of_rows(form: Form, local: Linearization, x: Array, violations: Array) -> tuple[Error, Array]:
    """The error in feasibility, and the rounding error of each row."""
    size = jnp.maximum(jnp.abs(x), jnp.where(form.free[: x.size], scalar(LEAST_TERM, x), 0.0))
    terms = jnp.maximum(local.jacobian.inner.row_sizes(size), jnp.abs(local.rows))
    noise = ROUNDING * epsilon(x) * terms
    by_value = violations / jnp.maximum(form.scales.rows, jnp.abs(local.rows))
    return Error(
        largest(violations / jnp.maximum(terms, epsilon(x) ** VANISHED_ROW)),
        largest(by_value),
        largest(jnp.where(violations > LOOSE_ROW * noise, by_value, 0.0)),
    ), noise


def _of_forces(
    model: Model, local: Linearization, iterate: Iterate, own: Sizes, net: Array, steepest: Array
) -> tuple[Error, Array]:
    """The error in stationarity, and the rounding error of each variable's net force."""
    form, rounding = model.form, epsilon(net)
    x, free = model.variables(iterate.primal), model.variables(form.free)
    to_user = 1.0 / (form.scales.objective * form.scales.variables)
    # Huge multipliers can cancel by luck, which proves nothing.
    doubt = jnp.maximum(jnp.abs(net), CANCELLATION * rounding * own.largest_terms)
    doubt = jnp.where(free, doubt, 0.0)
    by_forces = doubt * to_user / jnp.clip(own.largest_terms * to_user, 1.0, steepest)
    noise = ROUNDING * rounding * jnp.maximum(own.applied, own.stiffness)
    blur = largest(jnp.where(free, noise * sizes.of_variables(x), 0.0))
    value = jnp.abs(local.objective)
    # An objective whose least value is zero is kept from it by rounding, and by the barrier.
    zero = LOOSE * rounding * jnp.maximum(blur, largest(iterate.barrier) ** 2 / blur)
    resolved = (blur <= rounding**RESOLVED * value) | (value <= zero)
    # A sum of squares is blurred only by each residual's own rounding, which is far less.
    resolved |= model.program.residuals is not None
    return Error(
        largest(doubt / own.forces[: x.size]),
        largest(by_forces),
        largest(jnp.where((doubt > LOOSE * noise) | ~resolved, by_forces, 0.0)),
    ), noise


def _of_limits(
    form: Form,
    local: Linearization,
    iterate: Iterate,
    own: Sizes,
    row_gaps: Array,
    smoothing: Array | None,
) -> tuple[Array, Array, Array]:
    """The work that duals do over their gaps: in all, its largest share, and its largest term."""
    n, scales = local.jacobian.variables, form.scales
    duals = join([iterate.duals[:, :n], jnp.maximum(gap_change(-iterate.multipliers), 0.0)], axis=1)
    gaps = join([iterate.gaps[:, :n], row_gaps], axis=1)

    def work_within(lengths: Array) -> Array:
        # A far limit, or none, counts as being only that far away.
        return jnp.max(duals * jnp.minimum(gaps, lengths[None, :]), axis=0)

    limited = join([form.free[:n], local.jacobian.on_rows(form.free[n:])])
    values = jnp.abs(join([iterate.primal[:n], local.rows]))
    values = jnp.maximum(join([1 / scales.variables, scales.rows]), values)
    work = work_within(own.lengths)
    errors = largest(work / own.work), largest(jnp.where(limited, work_within(values), 0.0))
    if smoothing is not None:
        level = smoothing * scales.objective
        off_path = _off_path(local, iterate, form, level)
        shares = off_path / jnp.maximum(own.of_unknowns(own.work, form), level)
        errors = select(smoothing > 0, (largest(shares), largest(off_path)), errors)
    return jnp.sum(work), *errors


def _off_path(local: Linearization, iterate: Iterate, form: Form, barrier: Array) -> Array:
    """Per unknown, the largest error in the central path's equations for limits and slacks."""
    n = local.jacobian.variables
    products = jnp.where(form.bounded, iterate.gaps * iterate.duals - barrier, 0.0)
    forces = local.lagrangian_gradient(iterate.multipliers) - inward(iterate.duals)
    slacks = jnp.maximum(
        jnp.abs(jnp.where(form.free, forces, 0.0)[n:]),
        jnp.abs(local.residual[local.jacobian.equalities :]),
    )
    return jnp.maximum(jnp.max(jnp.abs(products), axis=0), jnp.pad(slacks, (n, 0)))
