"""Factor an iteration's matrix: the method's, or for a test the one of the active set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import certificate, monitor, restoration
from jaxip.engine.active_set import ActiveSet, Yardsticks, sizes
from jaxip.engine.point import Point
from jaxip.engine.state import Phase, State
from jaxip.jaxutil.arrays import epsilon, scalar, select, tiny
from jaxip.jaxutil.branches import occasionally, rarely
from jaxip.linalg.kkt import KKT, MAX_SHIFTS, System
from jaxip.linalg.vectors import all_finite, largest
from jaxip.methods.parts import marquardt, newton
from jaxip.methods.protocol import Context, Plan
from jaxip.model.hessians.base import Hessian, Lagrangian

LEAST_GIVE = 16.0  # In units of rounding error.
NO_EFFECT, SUDDEN = 0.75, 0.5  # Powers of ε, beside the objective and the last curvature.


class Factored(NamedTuple):
    kkt: KKT
    curvatures: Array
    smooth: Array
    """The derivatives are finite, and tell something."""
    plateau: Array
    """The last step went where every derivative has vanished, which is no minimum."""
    memory: Any
    """The Hessian source's."""
    active: ActiveSet
    """Only for a test, like the next."""
    convex: Array


def factor(
    source: Hessian, point: Point, context: Context, state: State, plan: Plan, testing: Array
) -> Factored:
    model, form, iterate, settings = point.model, point.form, state.iterate, point.settings
    plan = rarely(context.restoring, lambda: restoration.damp(context, iterate, plan), plan)
    multipliers = jnp.where(testing, iterate.multipliers, plan.multipliers)
    exactly = testing | monitor.is_level(state.monitor.last_objective, point.objective)
    weight = context.objective_weight
    lagrangian = Lagrangian(model, iterate.primal, weight, multipliers, form.free, exactly)
    hessian = source.operator(lagrangian, memory := state.secants.memory)
    curvatures = hessian.row_sizes(sizes(lagrangian.x))
    plateau = _on_plateau(context, largest(curvatures), state.curvature)
    smooth = point.finite & all_finite(curvatures) & ~plateau
    if source.damped:
        back = model.variables(state.previous.primal - iterate.primal)
        rise = (state.monitor.last_objective - point.objective) * form.scales.objective
        revised = marquardt.revised(memory, context, iterate, hessian, back, rise)
        memory = jnp.where(state.is_new, revised, memory)
        memory, damping = marquardt.damping(memory, context, iterate, hessian, sizes(lagrangian.x))
        plan = plan._replace(diagonal=plan.diagonal + damping)
    usual = model.system(context.local, hessian, *plan[1:-1])

    def for_test() -> tuple[ActiveSet, Array, Any]:
        gradient = point.gradient - jnp.where(context.restoring, point.local.gradient, 0.0)
        active = ActiveSet.at(point, gradient, curvatures)
        free = form.free & ~jnp.any(active.pinned, axis=0)
        flat, metric = certificate.allowance(form, usual._replace(free=free))
        diagonal = jnp.where(settings.smoothed, iterate.stiffness, 0.0)
        # Rows give way as in stabilised SQP, since active ones often depend on each other.
        give = jnp.maximum(newton.softness(point.error, multipliers), LEAST_GIVE * epsilon(flat))
        give *= form.row_slopes(usual.jacobian) ** 2
        rows = jnp.where(context.restoring, context.elasticity, give)
        return active, flat, (free, scalar(1, flat), diagonal, rows, metric)

    ones = jnp.ones_like(iterate.primal)
    unknown = Yardsticks(ones, ones, curvatures, curvatures)
    none = ActiveSet(unknown, iterate.duals, iterate.gaps, jnp.zeros_like(form.bounded))
    for_step = none, state.shift_guess.shift, (*usual[3:-2], newton.shift_metric(context))
    active, guess, parts = occasionally(testing, for_test, for_step)
    # An approximation's curvature says nothing of the problem's.
    wanted = smooth & jnp.where(testing, not source.learns, plan.convexify & context.active)
    # Only to leave a saddle does a test need more than the shift that still counts as none.
    brief = (state.phase == Phase.POLISH) | (point.error > certificate.ACCEPTABLE * settings.tol)
    brief &= testing & ~context.restoring
    most = jnp.where(brief, 1 if context.real_time else 2, MAX_SHIFTS)
    # In a narrow valley a needless shift stunts the step, so a long solve always tries without.
    likely = state.shift_guess.likely & ~(testing | context.struggling)
    floor = newton.row_floor(select(testing, guess, state.shift_guess.last), multipliers)
    kkt = System(*usual[:3], *parts, floor).convexify(guess, wanted & state.running, most, likely)
    convex = (kkt.factors.inertia.convex & (kkt.shift <= guess)) | source.learns
    return Factored(kkt, curvatures, smooth, plateau, memory, active, convex)


def _on_plateau(context: Context, curvature: Array, earlier: Array) -> Array:
    local, eps = context.local, epsilon(curvature)
    least = eps**NO_EFFECT * jnp.abs(local.objective)
    if not context.model.program.is_fit:  # Toward a singular minimum they fade too, but slowly.
        least = jnp.minimum(least, eps**SUDDEN * earlier)
    least = jnp.maximum(least, tiny(least))
    vanished = jnp.maximum(curvature, largest(local.gradient)) < least
    return vanished & (local.objective != 0) & (earlier >= least)
