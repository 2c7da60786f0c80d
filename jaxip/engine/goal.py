"""What an iteration aims at: the optimum, or for a while only a smaller violation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxip.engine import restoration
from jaxip.engine.settings import Settings
from jaxip.engine.state import State, tally
from jaxip.engine.stopping import Test
from jaxip.jaxutil.arrays import flag, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import largest
from jaxip.methods.parts import newton
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Method
from jaxip.model.standard import Linearization, Model

DOUBT = 0.01  # Each point that fails its confirmation lowers the least barrier by this factor,
MOST_DOUBTS = 3  # this many times.
MANY_ITERATIONS = 30


def choose(
    method: Method, model: Model, local: Linearization, state: State, test: Test, settings: Settings
) -> tuple[Context, State]:
    """Enter or leave restoration, and begin afresh where that happened."""
    errors, tol = test.errors, settings.tol
    active = state.running & test.finite & ~state.closing
    infeasible = (
        jnp.maximum(errors.infeasibility, settings.row_weight * largest(local.residual)) > tol
    )
    phase, switched = restoration.switch(
        state.restoration, local, state.iterate, infeasible & active & ~test.converged
    )
    estimate = (state.estimate_multipliers | switched) & active & ~(phase.active | test.converged)
    estimate &= local.rows.size > 0

    def with_new_duals() -> tuple[Iterate, Any]:
        iterate = restoration.duals(state.restoration, phase, model.form, local, state.iterate)
        if local.rows.size:
            found = newton.least_squares_multipliers(model, local, iterate)
            iterate = iterate._replace(multipliers=jnp.where(estimate, found, iterate.multipliers))
        return iterate, select(switched, method.init(iterate), state.method)

    unchanged = state.iterate, state.method
    iterate, carried = rarely(estimate | switched | phase.active, with_new_duals, unchanged)
    floor = _barrier_floor(model, state, test, settings)
    context = Context(
        model, local, scalar(0, tol), settings.tightest, floor, test.converged, active
    )
    context = context._replace(struggling=state.stats.iterations > MANY_ITERATIONS)
    return restoration.adapt(phase, context, iterate), state._replace(
        iterate=iterate,
        method=carried,
        restoration=phase,
        # The shifts of a jammed solve are huge, and would take many iterations to decay.
        shift_guess=jnp.where(switched, 0.0, state.shift_guess),
        estimate_multipliers=flag(False),
        tentative=state.tentative & ~switched,
        stats=tally(state.stats, factorizations=estimate),
    )


def _barrier_floor(model: Model, state: State, test: Test, settings: Settings) -> Array:
    doubts = jnp.minimum(state.doubts, MOST_DOUBTS).astype(settings.tol.dtype)
    floor = settings.tol * test.errors.barrier_unit * DOUBT**doubts
    if settings.smoothing is None:
        return floor
    return jnp.where(settings.smoothed, settings.smoothing * model.form.scales.objective, floor)
