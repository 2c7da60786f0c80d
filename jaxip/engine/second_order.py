"""The second-order test, made at a point that passes the first-order one."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine.settings import Settings
from jaxip.linalg.kkt import KKT, System
from jaxip.linalg.operators import Operator
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Form, Linearization
from jaxip.tracing.arrays import epsilon
from jaxip.tracing.loops import rarely

FLAT = 5e-7  # Negative curvature smaller than this counts as none.
HESSIAN_ROUNDING = 100.0
ACTIVE_RATIO = 10.0  # In the user's units, an active limit's gap is at most this times its dual.
RUNAWAY = LOST = 0.5  # As powers of the rounding error.
CLEARLY = 0.375  # A limit is clearly active or inactive beyond this power of `tol`.


def classify(form: Form, iterate: Iterate, settings: Settings) -> tuple[Array, Array]:
    """The limits that are clearly active, and those that are neither so nor clearly inactive.

    Under smoothing, every limit is of the second kind.
    """
    ratio, margin = iterate.duals / iterate.gaps, settings.tol**CLEARLY
    active = form.bounded & (ratio >= 1 / margin) & _touching(form, iterate) & ~settings.smoothed
    # In a very narrow box both limits can look active.
    active &= jnp.stack([ratio[0] >= ratio[1], ratio[0] < ratio[1]])
    held = jnp.any(active, axis=0)[None, :]
    return active, form.bounded & ~held & ((ratio > margin) | settings.smoothed)


def _touching(form: Form, iterate: Iterate) -> Array:
    """The limits whose dual outweighs their gap, in the scaled and in the user's units."""
    to_user = form.scales.objective * form.units[None, :] ** 2
    return iterate.duals > iterate.gaps * jnp.maximum(1.0, to_user / ACTIVE_RATIO)


def restrict(form: Form, iterate: Iterate, settings: Settings) -> tuple[Array, Array]:
    """The free unknowns and the diagonal of the matrix whose inertia the test reads.

    Inactive limits are left out, because their barrier terms could hide a saddle.
    """
    active, _ = classify(form, iterate, settings)
    kept = jnp.where(_touching(form, iterate) | settings.smoothed, iterate.duals, 0.0)
    return form.free & ~jnp.any(active, axis=0), iterate._replace(duals=kept).stiffness


def tolerance(form: Form, hessian: Operator) -> Array:
    """The largest shift of the Hessian with which a point still counts as a minimum."""
    unit = jnp.minimum(1.0, form.scales.objective * jnp.min(form.scales.variables) ** 2)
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


def regular(form: Form, iterate: Iterate, kkt: KKT, settings: Settings, wanted: Array) -> Array:
    """Whether the solution is differentiable: no weakly active limit, and no singular matrix."""
    _, soft = classify(form, iterate, settings)
    wanted &= kkt.inertia.convex & (settings.smoothed | ~jnp.any(soft))
    return rarely(wanted, lambda: ~(jnp.any(lost_rows(form, kkt.system)) | kkt.singular()), wanted)
