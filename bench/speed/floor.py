"""Time the stages of a solve alone, in the layout in which the solve runs them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from bench import timing
from jaxip.api import compilation, options
from jaxip.batching import slots
from jaxip.model.hessians.base import Lagrangian
from jaxip.model.standard import Model
from jaxip.tracing import kernels, lanes
from jaxip.tracing.arrays import scalar, zeros_like_result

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
    arrays, layout = compilation.split(x0, (parameters[0],), choices, trace_ints=True)
    driver, instance = compilation.set_up(problem, layout, arrays, settings, batched)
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
                return lanes.apply(stage, inputs, flags[: len(inputs)], jnp.ones(width, bool))
            return stage(*inputs)

        def loop(*inputs):
            # A barrier shared with the counter keeps XLA from moving the stage out of the loop.
            def trip(carry):
                number, same = jax.lax.optimization_barrier((carry[0], inputs))
                return number + 1, once(same)

            start = 0, zeros_like_result(lambda: once(inputs))
            return jax.lax.while_loop(lambda carry: carry[0] < REPEATS, trip, start)[1]

        whole = loop if batched else lambda *inputs: kernels.as_one(lambda: loop(*inputs))
        return compilation.jit(whole, eager=batched)

    def seconds(run, *inputs):
        return timing.measure(lambda: run(*inputs)).warm / REPEATS / width

    shared = jax.tree.map(lambda _: False, instance)
    flags = [shared._replace(parameters=[True, *shared.parameters[1:]]), True]
    if batched:
        # Equal instances take no rare branch and leave no slot idle.
        copies = jnp.repeat(instance.parameters[0][..., None], width, -1)
        instance = instance._replace(parameters=[copies, *instance.parameters[1:]])
    start, advance = repeated(driver.start), repeated(driver.advance)
    state = start(instance)
    for _ in range(WARM_UP):
        state = advance(instance, state)
    return Stages(
        seconds(repeated(least_work), instance, state),
        seconds(advance, instance, state),
        seconds(start, instance),
    )
