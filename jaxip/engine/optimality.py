"""How far an iterate is from optimal, judged in the user's own units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate, inward
from jaxip.model.standard import OUTSIDE, Form, Linearization, Model
from jaxip.solution import Residuals
from jaxip.tracing.arrays import epsilon, join

GAP_ROUNDING = 4.0  # A row's distance to its limit is known only to this many rounding errors.
CANCELLATION = 0.1  # Times the rounding error of its largest term, the least error of a sum.
SCALED_SLACK = 10.0  # The errors of the scaled problem may exceed `tol` by this factor.
BARRIER_SHARE = 0.1  # Of the complementarity that `tol` allows.


class Errors(NamedTuple):
    """Values and errors at one point, in the user's units."""

    objective: Array
    gradient: Array
    violations: Array
    stationarity: Array
    complementarity: Array
    net_duals: Array
    """Lower less upper. For a fixed variable, whatever closes the stationarity equation."""
    infeasibility: Array
    """The largest violation, relative to its row's value."""
    total: Array
    """The largest relative error: what `tol` bounds."""
    strict: Array
    """The same, or that of the scaled problem if larger. Tiny units cannot hide this one."""
    barrier_unit: Array
    """Times `tol`, the scaled barrier parameter that is small enough."""

    @property
    def residuals(self) -> Residuals:
        return Residuals(largest(self.violations), largest(self.stationarity), self.complementarity)


def measure(
    model: Model, local: Linearization, iterate: Iterate, smoothing: Array | None
) -> Errors:
    form, scales = model.form, model.form.scales
    n, equalities = model.program.variables, model.program.equalities
    free, to_user = form.free[:n], 1.0 / (scales.objective * scales.variables)

    limits = jnp.pad(form.limits[:, n:], ((0, 0), (equalities, 0)))
    row_gaps = jnp.stack([local.rows - limits[0], limits[1] - local.rows])
    violations = jnp.maximum(-jnp.min(row_gaps, axis=0), 0.0 * local.rows)
    infeasibility = largest(violations / jnp.maximum(scales.rows, jnp.abs(local.rows)))

    forces = local.lagrangian_gradient(iterate.multipliers)[:n]
    net_duals = jnp.where(free, inward(iterate.duals)[:n], forces)
    stationarity = forces - net_duals
    slackness = _slackness(form, iterate, local.rows[equalities:], row_gaps[:, equalities:])
    if smoothing is not None:
        off_path = _off_path(local, iterate, form, smoothing * scales.objective)
        slackness = jnp.where(smoothing > 0, off_path, slackness)

    gradient = jnp.where(free, local.gradient[:n], 0.0)
    size = jnp.maximum(1.0, largest(gradient * to_user))
    scaled_size = jnp.maximum(1.0, largest(gradient))
    dual_error = jnp.maximum(largest(stationarity * to_user), slackness / scales.objective)
    # Huge multipliers can cancel by luck, which proves nothing.
    terms = local.jacobian.inner.row_sizes(jnp.where(free, to_user, 0.0)) * iterate.multipliers
    dual_error = jnp.maximum(dual_error, CANCELLATION * epsilon(terms) * largest(terms))
    total = jnp.maximum(infeasibility, dual_error / size)
    scaled = jnp.maximum(
        largest(violations / jnp.maximum(1.0, jnp.abs(local.rows))),
        jnp.maximum(largest(stationarity), slackness) / scaled_size,
    )
    outside = form.kept is not None and local.objective == OUTSIDE
    return Errors(
        objective=jnp.where(outside, jnp.inf, local.objective / scales.objective),
        gradient=local.gradient[:n] * to_user,
        violations=violations / scales.rows,
        stationarity=stationarity * to_user,
        complementarity=slackness / scales.objective,
        net_duals=net_duals * to_user,
        infeasibility=infeasibility,
        total=total,
        strict=jnp.maximum(total, scaled / SCALED_SLACK),
        barrier_unit=BARRIER_SHARE * jnp.minimum(scales.objective * size, 1.0),
    )


def _slackness(form: Form, iterate: Iterate, rows: Array, row_gaps: Array) -> Array:
    """The largest product of a gap and its multiplier, for the multipliers that a user gets."""
    n = iterate.primal.size - rows.size
    values = join([iterate.primal[:n], rows])
    size = jnp.maximum(1.0 / form.units, jnp.abs(values))[None, :]
    row_gaps = jnp.maximum(jnp.abs(row_gaps) - GAP_ROUNDING * epsilon(size) * size[:, n:], 0.0)
    gaps = join([iterate.gaps[:, :n], row_gaps], axis=1)
    multipliers = iterate.multipliers[iterate.multipliers.size - rows.size :]
    on_rows = jnp.maximum(jnp.stack([-multipliers, multipliers]), 0.0)
    duals = join([iterate.duals[:, :n], on_rows], axis=1)
    # A far limit, or none, counts as being as far away as the value is large.
    return largest(jnp.where(form.free[None, :], duals * jnp.minimum(gaps, size), 0.0))


def _off_path(local: Linearization, iterate: Iterate, form: Form, barrier: Array) -> Array:
    """The largest error in the central path's equations for the limits and the slacks."""
    products = jnp.where(form.bounded, iterate.gaps * iterate.duals - barrier, 0.0)
    forces = local.lagrangian_gradient(iterate.multipliers) - inward(iterate.duals)
    slacks = jnp.where(form.free, forces, 0.0)[local.jacobian.variables :]
    return jnp.maximum(jnp.maximum(largest(products), largest(slacks)), largest(local.residual))
