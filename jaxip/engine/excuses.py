"""Check the curvature by which the first-order test has taken a net force for rounding."""

import jax.numpy as jnp
from jax import Array

from jaxip.engine import sizes
from jaxip.engine.optimality import Errors
from jaxip.engine.state import State
from jaxip.jaxutil.arrays import epsilon
from jaxip.linalg.vectors import dot, first_largest
from jaxip.methods.parts.iterate import Iterate, evaluate, inward
from jaxip.model.standard import Linearization, Model

STALE = 10.0  # Times the stiffness here.
PROBE = 1 / 3  # A move relative to the variable's size, as a power of the rounding error.
LINEAR = 0.1  # The share by which a change may differ from what the force predicts.


def are_void(
    model: Model, local: Linearization, state: State, errors: Errors, stiffness: Array
) -> Array:
    """Whether that curvature, which is the last point's, is gone here or just beyond a kink."""
    stale = jnp.any(state.stiffness > STALE * jnp.maximum(stiffness, errors.applied))
    return stale | _meets_no_resistance(model, local, state.iterate, errors)


def _meets_no_resistance(
    model: Model, local: Linearization, iterate: Iterate, errors: Errors
) -> Array:
    """Whether the largest net force does all its work over a move far beyond rounding."""
    net = local.lagrangian_gradient(iterate.multipliers) - inward(iterate.duals)
    worst = jnp.pad(first_largest(jnp.abs(errors.stationarity)), (0, model.program.inequalities))
    length = epsilon(net) ** PROBE * sizes.of_variables(iterate.primal)
    point = evaluate(model, iterate, jnp.where(worst, jnp.where(net < 0, length, -length), 0.0))
    move = point.primal - iterate.primal
    change = point.objective - local.objective - dot(inward(iterate.duals), move)
    change += dot(iterate.multipliers, point.residual - local.residual)
    return jnp.abs(change - dot(net, move)) < LINEAR * -dot(net, move)
