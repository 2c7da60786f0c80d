"""A car on a winding road, and its controller. `drive.c` holds the same car in C."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxip

TICK, STEPS = 0.1, 30  # Seconds, and the ticks that a plan looks ahead.
WHEELBASE, DRAG, HALF_WIDTH, GRIP, CRUISE = 2.7, 0.004, 1.5, 6.0, 14.0
MOST_CONTROL = np.array([4.0, 0.5])  # Acceleration, and steering angle.
MOST_CHANGE = np.array([1.0, 0.04])  # Per tick.
PRICES = {"road": 50.0, "grip": 10.0}
START = np.array([0.0, 0.5, 0.0, 8.0])  # Distance, offset, heading and speed, along the road.
WEIGHTS = np.array([0.2, 0.05, 0.1])  # On the speed's error, the offset and the acceleration.


def curvature(distance, xp=jnp):
    return 0.05 * xp.sin(distance / 15) + 0.02 * xp.sin(distance / 6)


def motion(state, control, drag=DRAG, xp=jnp):
    """The rates of a kinematic bicycle."""
    (distance, offset, heading, speed), (push, steer) = state, control
    bend = curvature(distance, xp)
    progress = speed * xp.cos(heading) / (1 - offset * bend)
    turn = speed * xp.tan(steer) / WHEELBASE - bend * progress
    return [progress, speed * xp.sin(heading), turn, push - drag * speed**2]


def running_cost(state, control, weights):
    (_, offset, heading, speed), (push, steer) = state, control
    tuned = weights[0] * (speed - CRUISE) ** 2 + weights[1] * offset**2 + weights[2] * push**2
    return tuned + heading**2 + steer**2


def final_cost(state):
    return state[1] ** 2 + 20 * state[2] ** 2


def limits(state, control, xp=jnp):
    """At most zero on the road, and within the tyres' grip."""
    (_, offset, _, speed), (push, steer) = state, control
    sideways = speed**2 * xp.tan(steer) / WHEELBASE
    road = [offset - HALF_WIDTH, -offset - HALF_WIDTH]
    return {"road": road, "grip": (push**2 + sideways**2) / GRIP**2 - 1}


# The arguments are the state now, the last control, and the weights.
PROBLEM = jaxip.OptimalControl(
    dynamics=lambda t, state, control, *_: motion(state, control),
    cost=lambda t, state, control, now, last, weights: running_cost(state, control, weights),
    final_cost=lambda state, *_: final_cost(state),
    steps=STEPS,
    duration=STEPS * TICK,
    initial=lambda now, last, weights: now,
    path=lambda t, state, control, *_: limits(state, control),
    soft=PRICES,
    control_bounds=(-MOST_CONTROL, MOST_CONTROL),
    rate_bounds=(-MOST_CHANGE, MOST_CHANGE),
    previous=lambda now, last, weights: last,
)


def first_plan():
    """Not solved yet. It has the type of all later plans."""
    rest = np.zeros(2)
    return jaxip.as_solution(PROBLEM, PROBLEM.guess(START, rest), START, rest, WEIGHTS)


def tick(plan, state, weights=WEIGHTS, **options):
    """The next plan, and the control to apply."""
    plan = jaxip.solve(PROBLEM, PROBLEM.shift(plan), state, plan.x.controls[0], weights, **options)
    return plan, plan.x.controls[0]


def advance(state, control, drag=DRAG):
    """One tick by the midpoint rule, which is not quite what the controller expects."""
    middle = state + TICK / 2 * jnp.array(motion(state, control, drag))
    return state + TICK * jnp.array(motion(middle, control, drag))


def gust(number):
    """What the wind adds to the state in this tick."""
    return jnp.array([0, 0.02, 0.002, 0]) * jnp.sin(0.37 * number) * jnp.sin(0.11 * number)


def drive(ticks, weights=WEIGHTS, **options):
    """For each tick of the closed loop: the state, the control and the plan."""

    def cycle(carry, number):
        plan, state = carry
        plan, control = tick(plan, state, weights, **options)
        return (plan, advance(state, control) + gust(number)), (state, control, plan)

    return jax.lax.scan(cycle, (first_plan(), START), jnp.arange(float(ticks)))[1]


def total_cost(states, controls, weights=WEIGHTS):
    """What the controller minimises, along a closed loop."""
    broken = jax.tree.map(lambda row: jnp.maximum(row, 0).sum(), limits(states.T, controls.T))
    fines = PRICES["road"] * sum(broken["road"]) + PRICES["grip"] * broken["grip"]
    return TICK * running_cost(states.T, controls.T, weights).sum() + fines
