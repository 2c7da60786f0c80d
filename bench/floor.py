"""Time the stages of a solve alone, in the layout in which the solve runs them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bench import timing
from jaxip import call, kernels, lanes, options, slots
from jaxip.control import scalar, zeros_like_result
from jaxip.model.hessians.base import Lagrangian
from jaxip.model.standard import Model

REPEATS = 50  # Within one program, so that the call's own cost does not show.
WARM_UP = 3  # Iterations before the one that is timed.


class Stages(NamedTuple):
    """Seconds per instance."""

    floor: float
    """One evaluation of the derivatives and one factorisation."""
    iteration: float
    start: float


def measure(workload, batched):
    problem, x0, parameters, _ = workload
    choices, settings = options.read()
    arrays, layout = call.split(x0, (parameters[0],), choices, trace_ints=True)
    driver, instance = call.set_up(problem, layout, arrays, settings, batched)
    width = slots.Slots(driver, None, len(parameters), None).width if batched else 1

    def least_work(instance, state):
        model = Model(driver.program, instance.parameters, state.form, driver.solver)
        point, one = state.iterate, scalar(1, state.iterate.primal)
        lagrangian = Lagrangian(model, point.primal, one, point.multipliers, state.form.free)
        hessian, local = driver.hessian.operator(lagrangian, None), model.linearize(point.primal)
        system = model.system(local, hessian, one, point.stiffness, 0 * point.multipliers)
        return local.gradient, local.rows, system.factor().factors

    def repeated(stage):
        def once(inputs):
            if batched:
                return lanes.apply(stage, inputs, [True] * len(inputs), jnp.ones(width, bool))
            return stage(*inputs)

        def loop(inputs, nothing):
            # Inputs that seem to change keep XLA from moving the stage out of the loop.
            def trip(number, _):
                nudge = number * nothing
                return once(jax.tree.map(lambda a: a + nudge if a.dtype == float else a, inputs))

            return jax.lax.fori_loop(0, REPEATS, trip, zeros_like_result(lambda: once(inputs)))

        whole = loop if batched else lambda *inputs: kernels.as_one(lambda: loop(*inputs))
        compiled = call.jit(whole, eager=batched)
        return lambda *inputs: compiled(inputs, 0.0)

    def seconds(run, *inputs):
        return timing.measure(lambda: run(*inputs)).warm / REPEATS / width

    if batched:
        instance = jax.tree.map(
            lambda a: jnp.repeat(jnp.asarray(a)[..., None], width, -1), instance
        )
    start, advance = repeated(driver.start), repeated(driver.advance)
    state = start(instance)
    for _ in range(WARM_UP):
        state = advance(instance, state)
    return Stages(
        seconds(repeated(least_work), instance, state),
        seconds(advance, instance, state),
        seconds(start, instance),
    )
