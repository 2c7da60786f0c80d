"""Factor an iteration's matrix: the method's, or at a stationary point the second-order test's."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxip.engine import restoration, second_order, sizes
from jaxip.engine.settings import Settings
from jaxip.engine.state import State
from jaxip.engine.stopping import Factored, Test
from jaxip.jaxutil.arrays import epsilon, flag, scalar, select, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import all_finite, largest
from jaxip.methods.parts import barrier, newton
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Plan
from jaxip.model.hessians.base import Hessian, Lagrangian

NO_EFFECT = 0.75  # On a fit, as a power of the rounding error beside its sum of squares.


def factor(
    source: Hessian, context: Context, state: State, plan: Plan, test: Test, settings: Settings
) -> Factored:
    model, iterate, usual = context.model, state.iterate, (context.model.form.free, plan)

    def unusual() -> tuple[Array, Plan]:
        free, diagonal = second_order.restrict(model.form, iterate, test.errors.firmness, settings)
        # An approximation's curvature says nothing of the problem's.
        check = newton.plan(context, iterate)._replace(
            multipliers=iterate.multipliers,
            diagonal=diagonal,
            row_diagonal=jnp.full_like(iterate.multipliers, context.elasticity),
            convexify=flag(not source.learns),
        )
        damped = model.form.free, restoration.damp(context, iterate, usual[1])
        return select(context.stationary, (free, check), damped)

    free, plan = rarely(context.stationary | context.restoring, unusual, usual)
    if source.damping:
        plan = plan._replace(diagonal=plan.diagonal + _marquardt(context, iterate, source.damping))
    weights = context.objective_weight, plan.multipliers
    exactly = state.progress.has_levelled(test.errors.objective)
    lagrangian = Lagrangian(model, iterate.primal, *weights, free, exactly | context.stationary)
    hessian = source.operator(lagrangian, state.secants.memory)
    stiffness = hessian.row_sizes(sizes.of_variables(lagrangian.x))
    smooth = test.finite & all_finite(stiffness)
    plateau = _on_plateau(context, state, stiffness)
    smooth &= ~plateau
    tolerance = functools.partial(second_order.tolerance, model.form, free, hessian)
    flat = rarely(context.stationary, tolerance, scalar(0, stiffness))
    system = model.system(
        context.local, hessian, plan.hessian_weight, plan.diagonal, plan.row_diagonal
    )
    kkt = system._replace(free=free).convexify(
        jnp.where(context.stationary, flat, state.shift_guess),
        plan.convexify & smooth & (context.active | context.stationary) & state.running,
    )
    convex = kkt.factors.inertia.convex & (kkt.shift <= flat)
    minimum = smooth & (convex | source.learns)
    # The matrix of the test has no curvature for a variable on its limit.
    stiffness = jnp.where(
        smooth & model.variables(free) & ~context.restoring, stiffness, state.stiffness
    )
    return Factored(kkt, stiffness, smooth, plateau, minimum, source)


def _marquardt(context: Context, iterate: Iterate, share: float) -> Array:
    """Damping that keeps a fit's step near each variable's size, and vanishes with the net force.

    Undamped, a parameter with a weak effect leaps to where it has none, and stays there.
    """
    size = sizes.of_variables(iterate.primal)
    work = largest(barrier.stationarity(context, iterate) * size)
    variables = jnp.arange(size.size) < context.model.program.variables
    return jnp.where(variables & ~context.stationary, share * work / size**2, 0.0)


def _on_plateau(context: Context, state: State, stiffness: Array) -> Array:
    """Whether the last step went where every derivative has vanished, which is no minimum."""
    local, least = context.local, scalar(tiny(stiffness), stiffness)
    if context.model.program.residuals:
        least = jnp.maximum(least, epsilon(least) ** NO_EFFECT * local.objective)
    vanished = jnp.maximum(largest(stiffness), largest(local.gradient)) < least
    return vanished & (local.objective != 0) & (largest(state.stiffness) >= least)
