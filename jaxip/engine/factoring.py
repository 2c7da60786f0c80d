"""Factor an iteration's matrix: the method's, or for a test the one of the active set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import certificate, restoration
from jaxip.engine.active_set import ActiveSet, Yardsticks, sizes
from jaxip.engine.errors import Errors
from jaxip.engine.settings import Settings
from jaxip.engine.state import Phase, State
from jaxip.jaxutil.arrays import epsilon, scalar, select, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT, MAX_SHIFTS, System
from jaxip.linalg.vectors import all_finite, largest
from jaxip.methods.parts import barrier, newton
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Plan
from jaxip.model.hessians.base import Hessian, Lagrangian
from jaxip.model.standard import Linearization

LEAST_GIVE = 16.0  # In units of rounding error.
NO_EFFECT = 0.75  # On a fit, as a power of the rounding error beside its sum of squares.


class Factored(NamedTuple):
    kkt: KKT
    curvatures: Array
    active: ActiveSet
    """Only for a test."""
    smooth: Array
    """The derivatives are finite, and tell something."""
    plateau: Array
    """The last step went where every derivative has vanished, which is no minimum."""


def factor(
    source: Hessian,
    context: Context,
    local: Linearization,
    state: State,
    errors: Errors,
    plan: Plan,
    testing: Array,
    settings: Settings,
) -> Factored:
    """`local` has the objective, which the `context` of restoration lacks."""
    model, form, iterate = context.model, context.model.form, state.iterate
    plan = rarely(context.restoring, lambda: restoration.damp(context, iterate, plan), plan)
    if source.damping:
        plan = plan._replace(diagonal=plan.diagonal + _marquardt(context, iterate, source.damping))
    multipliers = jnp.where(testing, iterate.multipliers, plan.multipliers)
    exactly = testing | state.monitor.has_levelled(errors.objective)
    lagrangian = Lagrangian(
        model, iterate.primal, context.objective_weight, multipliers, form.free, exactly
    )
    hessian = source.operator(lagrangian, state.secants.memory)
    curvatures = hessian.row_sizes(sizes(lagrangian.x))
    plateau = _on_plateau(context, largest(curvatures), state.curvature)
    smooth = errors.finite & all_finite(curvatures) & ~plateau
    system = model.system(
        context.local, hessian, plan.hessian_weight, plan.diagonal, plan.row_diagonal
    )

    def for_test() -> tuple[ActiveSet, Array, tuple[Array, ...]]:
        own = Yardsticks.at(form, local, iterate, curvatures)
        gradient = errors.gradient - local.gradient + context.local.gradient
        gradient = jnp.where(context.restoring, gradient, errors.gradient)
        active = ActiveSet.at(form, iterate, gradient, own, settings)
        restricted = system._replace(free=active.free(form))
        flat, metric = certificate.allowance(form, restricted)
        diagonal = jnp.where(settings.smoothed, iterate.stiffness, 0.0)
        # Rows give way as in stabilised SQP, since active ones often depend on each other.
        give = jnp.maximum(newton.softness(errors.kkt, multipliers), LEAST_GIVE * epsilon(flat))
        give *= local.jacobian.inner.row_sizes(model.variables(form.free).astype(flat.dtype)) ** 2
        rows = jnp.where(context.restoring, context.elasticity, give)
        return active, flat, (restricted.free, scalar(1, flat), diagonal, rows, metric)

    ones = jnp.ones_like(iterate.primal)
    unknown = Yardsticks(ones, ones, curvatures, curvatures)
    none = ActiveSet(unknown, iterate.duals, iterate.gaps, jnp.zeros_like(form.bounded))
    active, guess, parts = rarely(
        testing, for_test, (none, state.shift_guess, (*system[3:-1], ones))
    )
    # An approximation's curvature says nothing of the problem's.
    wanted = smooth & select(testing, not source.learns, plan.convexify & context.active)
    # Only to leave a saddle does a test need more than the shift that still counts as none.
    brief = (state.phase == Phase.POLISH) | (errors.kkt > certificate.ACCEPTABLE * settings.tol)
    most = jnp.where(testing & brief & ~context.restoring, 2, MAX_SHIFTS)
    kkt = System(*system[:3], *parts).convexify(guess, wanted & state.running, most)
    return Factored(kkt, curvatures, active, smooth, plateau)


def _marquardt(context: Context, iterate: Iterate, share: float) -> Array:
    """Damping that keeps a fit's step near each variable's size, and vanishes with the gradient.

    Undamped, a parameter with a weak effect leaps to where it has none, and stays there.
    """
    size = sizes(iterate.primal)
    work = largest(barrier.stationarity(context, iterate) * size)
    variables = jnp.arange(size.size) < context.model.program.variables
    return jnp.where(variables, share * work / size**2, 0.0)


def _on_plateau(context: Context, curvature: Array, earlier: Array) -> Array:
    local, least = context.local, scalar(tiny(curvature), curvature)
    if context.model.program.residuals:
        least = jnp.maximum(least, epsilon(least) ** NO_EFFECT * local.objective)
    vanished = jnp.maximum(curvature, largest(local.gradient)) < least
    return vanished & (local.objective != 0) & (earlier >= least)
