"""The second-order test, made at a point that passes the first-order one."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import epsilon
from jaxip.linalg.kkt import System
from jaxip.linalg.operators import Operator
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Form, Linearization

FLAT = 5e-7  # Negative curvature smaller than this counts as none.
HESSIAN_ROUNDING = 100.0
RUNAWAY = LOST = 0.5  # As powers of the rounding error.
CLEARLY = 0.375  # A limit is clearly active or inactive beyond this power of `tol`.


def classify(
    form: Form, iterate: Iterate, firmness: Array, settings: Settings
) -> tuple[Array, Array]:
    """The limits that are clearly active, and those that are neither so nor clearly inactive.

    Under smoothing, every limit is of the second kind.
    """
    ratio, margin = iterate.duals / iterate.gaps / firmness[None, :], settings.tol**CLEARLY
    active = form.bounded & (ratio >= 1 / margin) & ~settings.smoothed
    # In a very narrow box both limits can look active.
    active &= jnp.stack([ratio[0] >= ratio[1], ratio[0] < ratio[1]])
    held = jnp.any(active, axis=0)[None, :]
    return active, form.bounded & ~held & ((ratio > margin) | settings.smoothed)


def restrict(
    form: Form, iterate: Iterate, firmness: Array, settings: Settings
) -> tuple[Array, Array]:
    """The free unknowns and the diagonal of the matrix whose inertia the test reads.

    Inactive limits are left out, because their barrier terms could hide a saddle.
    """
    active, _ = classify(form, iterate, firmness, settings)
    touching = iterate.duals > iterate.gaps * firmness[None, :]
    kept = jnp.where(touching | settings.smoothed, iterate.duals, 0.0)
    return form.free & ~jnp.any(active, axis=0), iterate._replace(duals=kept).stiffness


def tolerance(form: Form, free: Array, hessian: Operator) -> Array:
    """The largest shift of the Hessian with which a point still counts as a minimum."""
    units = form.scales.variables
    least = jnp.min(jnp.where(free[: units.size], units, 1.0))
    unit = jnp.minimum(1.0, form.scales.objective * least**2)
    return FLAT * unit + HESSIAN_ROUNDING * epsilon(unit) * largest(hessian.column_sizes())


def meaningful(local: Linearization, iterate: Iterate) -> Array:
    """False where multipliers run off because none exist, so that no Lagrangian tells curvature."""
    limit = jnp.maximum(1.0, largest(local.gradient)) / epsilon(local.gradient) ** RUNAWAY
    return largest(iterate.multipliers) <= limit


def lost_rows(form: Form, system: System) -> Array:
    """The active rows that depend only on pinned variables, and so on those variables' limits.

    Equilibration would blow the rounding error that is left of such a row up to full size.
    """
    jacobian, n = system.jacobian, system.jacobian.variables
    dtype = system.diagonal.dtype
    left, whole = (jacobian.inner.row_sizes(m[:n].astype(dtype)) for m in (system.free, form.free))
    return (left <= epsilon(left) ** LOST * whole) & ~jacobian.on_rows(system.free[n:])
