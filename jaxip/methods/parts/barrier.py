"""The barrier's parameters, and the rules that lower them."""

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import Curvature
from jaxip.linalg.vectors import dot, largest, norm
from jaxip.methods.parts.iterate import Iterate, inward
from jaxip.methods.protocol import Context
from jaxip.model.standard import Form

LEAST_KEEP = 0.995
SLOWEST_DECREASE = 0.25
QUICK_STAGE = 3  # A barrier problem solved in fewer iterations earns the quick decrease.
QUICK_DECREASE, USUAL_DECREASE = 0.01, 0.2
SOLVED = 10.0  # A barrier problem is solved once its error is this multiple of its parameter.
STAGE_PATIENCE = 30  # Or after this many iterations, since rounding may keep it from that.
JAMMED_SHARE = 0.3  # Of the mean product of a gap and its dual.
JAMMED_STEP = 0.1
JAMMED_BARRIER = 0.01  # Times the error.
MOST_JAMMED_BARRIER = 10.0
FAR_BARRIER = 0.1  # Times the square of the largest error: the least far from a minimum.
LARGE_MULTIPLIER = 100.0  # Beyond this, the dual error counts relative to the multipliers.
LEAST_RANGE = 100.0
RANGE_PER_GAP = 10.0  # Times the widest first gap, which shows how far the solve may travel.


def first_range(form: Form, iterate: Iterate) -> Array:
    """Per unknown and in the user's units, the gap from which its barriers are to be flat.

    A plain logarithm drives a variable with one bound and no cost to infinity.
    """
    return jnp.maximum(LEAST_RANGE, RANGE_PER_GAP * largest(iterate.gaps)) * form.units


def keep(iterate: Iterate) -> Array:
    """The share `τ` of each gap that one step may use (gradient flow, 18)."""
    closest = jnp.maximum(norm(iterate.barrier), epsilon(iterate.primal) ** 0.5)
    return jnp.maximum(LEAST_KEEP, 1.0 - closest)


def stationarity(context: Context, iterate: Iterate) -> Array:
    gradient = context.local.lagrangian_gradient(iterate.multipliers) - inward(iterate.duals)
    return jnp.where(context.model.form.free, gradient, 0.0)


def errors(context: Context, iterate: Iterate) -> tuple[Array, Array]:
    """The dual and the primal errors by which barrier rules judge progress."""
    multipliers = jnp.maximum(largest(iterate.multipliers), largest(iterate.duals))
    dual = stationarity(context, iterate) * jnp.minimum(1.0, LARGE_MULTIPLIER / multipliers)
    return dual, context.local.residual - context.elasticity * iterate.multipliers


def error_norm(context: Context, iterate: Iterate, barrier: Array | float) -> Array:
    """The 2-norm of the errors in the optimality conditions of the problem with `barrier`."""
    parts = *errors(context, iterate), iterate.gaps * iterate.duals - barrier
    return jnp.sqrt(sum(dot(part, part) for part in parts))


def with_parameters(context: Context, iterate: Iterate, barrier: Array) -> Iterate:
    floored = jnp.maximum(barrier, context.barrier_floor)
    return iterate._replace(barrier=jnp.where(context.model.form.bounded, floored, 0.0))


def per_bound(
    context: Context, iterate: Iterate, as_published: bool, shifted: Array | bool = False
) -> Iterate:
    """One parameter per bound, by (19) to (23) of the gradient-flow paper.

    Unless `as_published`, the error is that per bound, and takes the place of `exp(−1/θ)` too.
    A Hessian that had to be `shifted` shows that a minimum is still far, as a long solve does.
    """
    products = iterate.gaps * iterate.duals
    error = error_norm(context, iterate, 0.0) if as_published else _mean_error(context, iterate)
    theta = jnp.where(error >= 1, error, error**2)
    shares = products * (theta / jnp.maximum(dot(products, products), tiny(theta)))
    decrease = jnp.minimum(SLOWEST_DECREASE, jnp.exp(-1 / theta) if as_published else error)
    proposal = decrease * jnp.maximum(shares, jnp.sum(products) / _bound_count(context))

    # The mean hides an error in a few unknowns, which then crawl along their curved constraints.
    def by_worst_error() -> Array:
        worst = jnp.minimum(jnp.maximum(*map(largest, errors(context, iterate))), 1.0)
        return jnp.maximum(proposal, FAR_BARRIER * worst**2)

    if not as_published:
        is_far = (context.struggling | shifted) & ~context.restoring
        proposal = rarely(is_far, by_worst_error, proposal)
    return with_parameters(context, iterate, jnp.minimum(proposal, iterate.barrier))


def unjam(context: Context, iterate: Iterate, last_fraction: Array) -> Iterate:
    """After a short step, raise parameters that lie far below the error or the products."""
    raised = JAMMED_BARRIER * jnp.minimum(_mean_error(context, iterate), 1.0)
    raised = jnp.maximum(
        raised, JAMMED_SHARE * jnp.sum(iterate.gaps * iterate.duals) / _bound_count(context)
    )
    raised = jnp.where((last_fraction < JAMMED_STEP) & ~context.restoring, raised, 0.0)
    raised = jnp.minimum(raised, MOST_JAMMED_BARRIER)
    return with_parameters(context, iterate, jnp.maximum(iterate.barrier, raised))


def _bound_count(context: Context) -> Array:
    return jnp.maximum(jnp.sum(context.model.form.bounded, dtype=context.elasticity.dtype), 1)


def _mean_error(context: Context, iterate: Iterate) -> Array:
    return error_norm(context, iterate, 0.0) / jnp.sqrt(_bound_count(context))


def by_stages(context: Context, iterate: Iterate, stage: Array) -> tuple[Iterate, Array]:
    """One parameter, lowered once its problem is solved (Waltz et al., section 3.5).

    `stage` counts the iterations spent on the current problem. The new count is returned too.
    """
    current = largest(iterate.barrier)
    parts = *errors(context, iterate), iterate.gaps * iterate.duals - iterate.barrier
    error = jnp.max(jnp.stack([largest(part) for part in parts]))
    solved = error <= SOLVED * current * jnp.maximum(1.0, largest(context.local.gradient))
    solved = (solved & (stage > 0)) | (stage > STAGE_PATIENCE)
    decrease = jnp.where(stage < QUICK_STAGE, QUICK_DECREASE, USUAL_DECREASE)
    lowered = with_parameters(context, iterate, jnp.where(solved, decrease * current, current))
    return lowered, jnp.where(solved, 0, stage) + 1


def curvature(context: Context, iterate: Iterate, bend: Curvature) -> Array:
    """The curvature with the barrier's own Hessian `M X⁻²` in place of `X⁻¹ Z`."""
    excess = jnp.sum((iterate.barrier / iterate.gaps - iterate.duals) / iterate.gaps, axis=0)
    return bend.value + jnp.where(context.stationary, 0.0, dot(excess, bend.direction**2))
