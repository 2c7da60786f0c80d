"""Factor an iteration's matrix: the method's, or at a stationary point the second-order test's."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine import restoration, second_order, sizes
from jaxip.engine.settings import Settings
from jaxip.engine.state import State
from jaxip.engine.stopping import Factored, Test
from jaxip.linalg.vectors import all_finite
from jaxip.methods.parts import newton
from jaxip.methods.protocol import Context, Plan
from jaxip.model.hessians.base import Hessian, Lagrangian
from jaxip.tracing.arrays import flag, select
from jaxip.tracing.branches import rarely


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
    weights, exactly = (context.objective_weight, plan.multipliers), state.progress.crawling
    lagrangian = Lagrangian(model, iterate.primal, *weights, free, exactly | context.stationary)
    hessian = source.operator(lagrangian, state.secants.memory)
    stiffness = hessian.row_sizes(sizes.of_variables(lagrangian.x))
    smooth = test.finite & all_finite(stiffness)
    flat = second_order.tolerance(model.form, free, hessian)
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
    return Factored(kkt, stiffness, smooth, minimum, source)
