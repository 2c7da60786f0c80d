"""Take a closer look at a point that has passed the first-order test, with its factored matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import second_order, sizes
from jaxip.engine.optimality import Errors
from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import epsilon, flag, scalar
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, largest
from jaxip.methods.parts.iterate import Iterate, inward
from jaxip.methods.protocol import Context
from jaxip.model.standard import Linearization

INDEPENDENT = 100.0  # Rows must be farther from dependent than this many times their error.


class Confirmation(NamedTuple):
    move: Array
    """The largest relative move that Newton's step would still make in an unbalanced variable."""
    gain: Array
    """What that step would gain in the scaled objective."""
    differentiable: Array
    """No limit is weakly active, and the matrix is not singular."""
    complete: Array
    """The derivatives have no entry outside their sparsity patterns."""


def confirm(
    context: Context,
    iterate: Iterate,
    errors: Errors,
    kkt: KKT,
    exact_hessian: bool,
    settings: Settings,
    wanted: Array,
) -> Confirmation:
    form, solver, system = context.model.form, context.model.solver, kkt.system

    def look() -> Confirmation:
        active, soft = second_order.classify(form, iterate, errors.firmness, settings)
        error = INDEPENDENT * jnp.maximum(errors.infeasibility, epsilon(errors.infeasibility))
        singular = jnp.any(second_order.lost_rows(form, system)) | kkt.singular(error)
        complete = solver.holds_all(system.jacobian.inner)
        return Confirmation(
            *_remainder(errors, kkt, context.local, iterate, ~(active | soft)),
            differentiable=kkt.inertia.convex & ~singular & (settings.smoothed | ~jnp.any(soft)),
            complete=complete & solver.holds_all(system.hessian) if exact_hessian else complete,
        )

    zero = scalar(0, iterate.primal)
    return rarely(wanted, look, Confirmation(zero, zero, flag(False), flag(True)))


def _remainder(
    errors: Errors, kkt: KKT, local: Linearization, iterate: Iterate, inactive: Array
) -> tuple[Array, Array]:
    """The move and the gain of Newton's step without the `inactive` limits.

    In a narrow valley every net force is tiny, and even the barrier's holds the point far from
    the minimum.
    """
    n, duals = errors.noise.size, jnp.where(inactive, 0.0, iterate.duals)
    loose = kkt.system.free & ~jnp.any(duals > 0, axis=0)
    multipliers = jnp.where(local.jacobian.on_rows(loose[n:]), 0.0, iterate.multipliers)
    net = (local.lagrangian_gradient(multipliers) - inward(duals))[:n]
    net = jnp.where(kkt.system.free[:n] & (jnp.abs(net) > errors.noise), net, 0.0)
    step = kkt.solve(jnp.pad(net, (0, loose.size - n)), jnp.zeros_like(multipliers))[0][:n]
    moves = jnp.abs(step) / sizes.of_variables(iterate.primal[:n])
    return largest(jnp.fmin(moves, jnp.abs(net) / errors.applied)), jnp.abs(dot(net, step))
