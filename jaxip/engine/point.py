"""A point with its derivatives and errors. These steer the solve, and certify nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import epsilon, scalar, stack
from jaxip.linalg.vectors import all_finite, dot, largest
from jaxip.methods.parts.barrier import LARGE_MULTIPLIER
from jaxip.methods.parts.iterate import Iterate, inward
from jaxip.model.standard import OUTSIDE, Form, Linearization, Model

ROUNDING = 4.0  # A sum is known only to this many rounding errors of its largest term.
LOOSE_ROW = 4.0  # A row may lose this much more.
GAP_WORTH = 100.0  # Times the objective.
LEAST_TERM = 1e-6  # In a row, a variable near zero counts with this share of its unit.
VANISHED_ROW = 0.5  # The terms of a row whose slopes vanish, as a power of the rounding error.


class Point(NamedTuple):
    """In the scaled problem, unless said."""

    model: Model
    local: Linearization
    iterate: Iterate
    settings: Settings
    objective: Array
    """In the user's units."""
    uncertainty: Array
    """How much of that may be owed to violations, gaps and rounding."""
    row_gaps: Array
    """From each row to its two limits, less its rounding error."""
    row_noise: Array
    violations: Array
    infeasibility: Array
    """The largest violation beside its row's terms and, unless rounding explains it, its value."""
    gradient: Array
    """The Lagrangian's, without the duals."""
    steepest: Array
    """max(1, ‖∇f‖∞) in the user's units."""
    gap_unit: Array
    """For a dual times its gap. At a logarithm's pole that is not small, however steep it is."""
    error: Array
    """The largest in the optimality conditions."""
    finite: Array

    @property
    def form(self) -> Form:
        return self.model.form

    @property
    def dual_residual(self) -> Array:
        return jnp.where(self.form.free, self.gradient - inward(self.iterate.duals), 0.0)

    @property
    def user_force(self) -> Array:
        """Per variable, the scaled slope that is one in the user's units."""
        return self.form.scales.objective * self.form.scales.variables


def measure(model: Model, local: Linearization, iterate: Iterate, settings: Settings) -> Point:
    form, scales, n = model.form, model.form.scales, model.program.variables
    free, rounding = form.free[:n], ROUNDING * epsilon(local.rows)
    limits = form.row_limits(local.jacobian)
    row_gaps = stack([local.rows - limits[0], limits[1] - local.rows])
    violations = jnp.maximum(-jnp.min(row_gaps, axis=0), 0.0)
    violations = jnp.where(jnp.isfinite(local.rows), violations, jnp.nan)
    least = jnp.where(free, scalar(LEAST_TERM, violations), 0.0)
    terms = local.jacobian.inner.row_sizes(jnp.maximum(form.magnitudes(iterate.primal)[:n], least))
    terms = jnp.maximum(terms, jnp.abs(local.rows))
    by_terms = violations / jnp.maximum(terms, epsilon(terms) ** VANISHED_ROW)
    by_value = violations / jnp.maximum(scales.rows, jnp.abs(local.rows))
    by_value = jnp.where(violations > LOOSE_ROW * rounding * terms, by_value, 0.0)

    gradient = local.lagrangian_gradient(iterate.multipliers)
    slopes, products = jnp.where(free, local.gradient[:n], 0.0), iterate.gaps * iterate.duals
    level = 0.0 if settings.smoothing is None else settings.smoothing * scales.objective
    dual = largest(jnp.where(form.free, gradient - inward(iterate.duals), 0.0))
    dual = jnp.maximum(dual, largest(jnp.where(form.bounded, products - level, 0.0)))
    size = jnp.maximum(largest(slopes), largest(iterate.multipliers) / LARGE_MULTIPLIER)
    primal = settings.row_weight * largest(local.residual / jnp.maximum(1.0, terms))
    uncertainty = jnp.sum(products) + rounding * jnp.abs(local.objective)
    uncertainty += dot(jnp.abs(iterate.multipliers), jnp.abs(local.residual) + rounding * terms)
    outside = form.kept is not None and local.objective == OUTSIDE
    objective = jnp.where(outside, jnp.inf, local.objective / scales.objective)
    steepest = jnp.maximum(1.0, largest(slopes / scales.variables) / scales.objective)
    return Point(
        *(model, local, iterate, settings, objective),
        uncertainty=uncertainty / scales.objective,
        row_gaps=jnp.maximum(jnp.abs(row_gaps) - rounding * terms[None, :], 0.0),
        row_noise=rounding * terms,
        violations=violations,
        infeasibility=settings.row_weight * largest(jnp.maximum(by_terms, by_value)),
        gradient=gradient,
        steepest=steepest,
        gap_unit=jnp.minimum(steepest, GAP_WORTH * jnp.maximum(1.0, jnp.abs(objective))),
        error=jnp.maximum(primal, dual / jnp.maximum(1.0, size)),
        finite=all_finite(local.objective, local.rows, gradient),
    )
