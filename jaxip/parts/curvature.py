"""The second-order test, made at a point that passes the first-order one."""

import jax.numpy as jnp
from jax import Array

from jaxip.control import dot, epsilon, largest
from jaxip.linalg.kkt import KKT, Curvature
from jaxip.linalg.operators import Operator
from jaxip.model.standard import Form, Linearization
from jaxip.parts.iterate import Iterate
from jaxip.parts.protocol import Context

FLAT = 5e-7  # Negative curvature smaller than this counts as none.
HESSIAN_ROUNDING = 100.0
ACTIVE_RATIO = 10.0  # In the user's units, an active limit's gap is at most this times its dual.
RUNAWAY = 0.5  # As a power of the rounding error.
CLEARLY = 0.375  # A limit is clearly active or inactive beyond this power of `tol`.


def active_only(form: Form, iterate: Iterate) -> Iterate:
    """The iterate without its inactive limits, whose barrier terms could hide a saddle."""
    to_user = form.scales.objective * form.units[None, :] ** 2
    active = iterate.duals > iterate.gaps * jnp.maximum(1.0, to_user / ACTIVE_RATIO)
    return iterate._replace(duals=jnp.where(active, iterate.duals, 0.0))


def tolerance(form: Form, hessian: Operator) -> Array:
    """The largest shift of the Hessian with which a point still counts as a minimum."""
    unit = jnp.minimum(1.0, form.scales.objective * jnp.min(form.scales.variables) ** 2)
    return FLAT * unit + HESSIAN_ROUNDING * epsilon(unit) * largest(hessian.column_sizes())


def of_barrier_function(context: Context, iterate: Iterate, bend: Curvature) -> Array:
    """The curvature with the barrier's own Hessian `M X⁻²` in place of `X⁻¹ Z`."""
    excess = jnp.sum((iterate.barrier / iterate.gaps - iterate.duals) / iterate.gaps, axis=0)
    return bend.value + jnp.where(context.stationary, 0.0, dot(excess, bend.direction**2))


def strictly_complementary(form: Form, iterate: Iterate, tol: Array) -> Array:
    """Whether every limit is clearly active or clearly inactive."""
    ratio, margin = iterate.duals / iterate.gaps, tol**CLEARLY
    return ~jnp.any(form.bounded & (ratio > margin) & (ratio < 1 / margin))


def meaningful(local: Linearization, iterate: Iterate) -> Array:
    """False where multipliers run off because none exist, so that no Lagrangian tells curvature."""
    limit = jnp.maximum(1.0, largest(local.gradient)) / epsilon(local.gradient) ** RUNAWAY
    return largest(iterate.multipliers) <= limit


def nonsingular(kkt: KKT) -> Array:
    return kkt.inertia.convex & (kkt.inertia.dependent == 0)
