"""The primal-dual Newton step, and least-squares multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import epsilon, flag, join, scalar, tiny
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import largest, norm
from jaxip.methods.parts.iterate import Iterate, Point, inward, longest_fraction
from jaxip.methods.protocol import Context, Plan
from jaxip.model.standard import Linearization, Model

RUNNING_OFF = 1e5  # Multipliers this many times the gradient may be unbounded.
SOFTNESS = 1e-2  # The dual regularisation, as a share of the violation.
SHARED_VIOLATION = 1e-4  # In a long solve, a row that holds has this share of the largest.
FEW_ROWS = 60  # Beyond, even a regular Jacobian has singular values that fall like 1 / m².
LARGE_MULTIPLIER = 100.0  # Regularisation fades beyond, so that multipliers can grow geometrically.
SHARPNESS = 1e3  # The last shift, as a multiple of the blur that the next factorisation may have.
MOST_FLOOR = 1e-4  # Beyond, refinement would be slow.
GROWN_GAP, LEAST_PRODUCT = 1.5, 0.1  # A gap that grows so much keeps this share of its product.
NEARLY_HOLDING = 1e-2  # The largest violation.
BOX_SHARE, SHORTEST_MOVE, LONGEST_MOVE = 0.25, 0.1, 5.0  # A wider box may only stand for none.
LEFT_OVER = 0.5  # Times `tol`.
LARGEST_ESTIMATE = 1e3  # A larger estimate means nearly dependent constraints, and is discarded.


class Direction(NamedTuple):
    primal: Array
    multipliers: Array


def plan(context: Context, iterate: Iterate) -> Plan:
    """The usual primal-dual matrix, made convex.

    An exact Hessian weighs an inequality's curvature by its slack's dual, whose sign is right.
    """
    local, n = context.local, context.local.jacobian.variables
    by_dual = _has_slack(context) & ~context.restoring
    duals = local.jacobian.on_rows(-inward(iterate.duals)[n:])
    multipliers = jnp.where(by_dual, duals, iterate.multipliers)
    rows = jnp.full_like(multipliers, context.elasticity)
    return Plan(multipliers, scalar(1, rows), iterate.stiffness, rows, flag(True))


def stabilised_plan(context: Context, iterate: Iterate) -> Plan:
    """`plan`, with dual regularisation in proportion to the violation, as in stabilised SQP.

    That bounds the multipliers of dependent constraints, and keeps Newton's rate. But the
    step need not lower the violation, so no penalty can make it descend.
    """
    # A slack already lets its row give way. With more, it runs into its limit while the row stays
    # violated. Only the rows of complementary pairs have no interior, and so depend on each other.
    residual, paired = context.local.residual, context.model.program.paired
    exempt = _has_slack(context) & (np.arange(residual.size) < residual.size - paired)
    violations = jnp.where(exempt, 0.0, jnp.abs(residual))
    # The largest violation keeps the multipliers smallest. But a row in small units can then give
    # way by more than its size, so a long solve takes each row's own.
    worst = largest(violations)
    shared = jnp.where(context.struggling, SHARED_VIOLATION * worst, worst)
    regularization = softness(jnp.maximum(violations, shared), iterate.multipliers)
    usual = plan(context, iterate)
    return usual._replace(
        row_diagonal=jnp.where(exempt | context.restoring, usual.row_diagonal, regularization)
    )


def _has_slack(context: Context) -> Array:
    """For each row. An inequality whose limits are equal has none that can move."""
    jacobian = context.local.jacobian
    return jacobian.on_rows(context.model.form.free[jacobian.variables :])


def shift_metric(context: Context) -> Array:
    """Each unknown's share of a step's shift `δ`: one over the square of its natural move.

    For a variable that is a part of its box. A slack moves with its row: with a share of one, a row
    of slope `a` would resist with `δ a²`, however far it is from its limit. But after a jam, all
    resist in full while the rows are far from holding.
    """
    jacobian, (lower, upper) = context.local.jacobian, context.model.form.limits
    parts = BOX_SHARE * context.model.variables(upper - lower)
    parts = jnp.where(jnp.isfinite(parts), jnp.clip(parts, SHORTEST_MOVE, LONGEST_MOVE), 1.0)
    slopes = jnp.maximum(context.model.form.row_slopes(jacobian)[jacobian.equalities :], 1.0)
    in_full = context.has_jammed & (largest(context.local.residual) > NEARLY_HOLDING)
    return jnp.where(in_full, 1.0, 1 / join([parts, slopes]) ** 2)


def softness(error: Array, multipliers: Array) -> Array:
    """The diagonal of a constraint of unit size."""
    share = SOFTNESS / max(1.0, multipliers.size / FEW_ROWS) ** 4
    return (
        share * jnp.minimum(error, 1.0) / jnp.maximum(1.0, largest(multipliers) / LARGE_MULTIPLIER)
    )


def row_floor(last_shift: Array, multipliers: Array) -> Array:
    """The least diagonal `δ` with which to factor the constraints.

    Eliminating them blurs the curvature by `ε / δ`, which calls for a shift of that size. So a
    small shift raises `δ`, until the true curvature shows.
    """
    floor = jnp.minimum(SHARPNESS * epsilon(last_shift) / last_shift, MOST_FLOOR)
    return softness(floor / SOFTNESS, multipliers)


def direction(context: Context, kkt: KKT, iterate: Iterate, accurately: bool = False) -> Direction:
    """Newton's step on the barrier problem's optimality conditions."""
    local = context.local
    stationarity = local.lagrangian_gradient(iterate.multipliers)
    stationarity += context.barrier_gradient(iterate)
    feasibility = local.residual - context.elasticity * iterate.multipliers
    feasibility *= _share_to_remove(context, iterate)
    return Direction(*kkt.solve(-stationarity, -feasibility, accurately | context.struggling))


def _share_to_remove(context: Context, iterate: Iterate) -> Array:
    """All of the violation, unless the multipliers are running off.

    They do where the feasible set has no interior, or a cusp. Constraints that are off by a
    part of `tol` have neither, so that much violation is left.
    """
    local, scales = context.local, context.model.form.scales
    running_off = largest(iterate.multipliers) > RUNNING_OFF * jnp.maximum(
        1.0, largest(local.gradient)
    )
    excess = largest(local.residual / jnp.minimum(1.0, scales.rows)) / (LEFT_OVER * context.tol)
    return jnp.where(running_off & ~context.restoring, 1 - 1 / jnp.maximum(excess, 1.0), 1.0)


def reach(context: Context, row_change: Array) -> Array:
    """The share of the violation that a step removes to first order, or a sliver if none.

    It is less than one where the linearised constraints contradict each other.
    """
    residual = context.local.residual
    left = norm(residual + row_change) / jnp.maximum(norm(residual), tiny(residual))
    return jnp.where(context.restoring, 1.0, jnp.maximum(1.0 - left, epsilon(left)))


def advance(
    iterate: Iterate, point: Point, newton: Direction, keep: Array | float, estimated: bool = False
) -> Iterate:
    """Move to `point`, with as much of the dual steps as keeps the duals positive.

    Multipliers that were `estimated` take their whole step.
    """
    step = iterate.dual_step(newton.primal)
    fraction = longest_fraction(iterate.duals, step, keep)
    moved, duals = iterate.at(point), iterate.duals + fraction * step
    # The linearised product is far too small where a gap has grown, which would fling it out.
    least = jnp.minimum(iterate.duals * iterate.gaps, iterate.barrier) * moved.nearness
    duals = jnp.maximum(
        duals, jnp.where(point.gaps > GROWN_GAP * iterate.gaps, LEAST_PRODUCT * least, 0.0)
    )
    multipliers = iterate.multipliers + (1.0 if estimated else fraction) * newton.multipliers
    return moved._replace(multipliers=multipliers).with_duals(duals)


def projector(model: Model, local: Linearization, weights: Array) -> KKT:
    """The factored matrix of least-squares problems with the Jacobian, in a diagonal metric."""
    no_rows = jnp.zeros_like(local.residual)
    return model.system(local, None, scalar(0, weights), weights, no_rows).factor()


def least_squares_multipliers(model: Model, local: Linearization, iterate: Iterate) -> Array:
    """The multipliers that best cancel the gradient, given the duals."""
    kkt = projector(model, local, jnp.ones_like(iterate.primal))
    _, found = kkt.solve(inward(iterate.duals) - local.gradient, jnp.zeros_like(local.residual))
    limit = LARGEST_ESTIMATE * jnp.maximum(1.0, largest(iterate.multipliers))
    return jnp.where(largest(found) <= limit, found, iterate.multipliers)
