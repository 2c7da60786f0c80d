"""The quadrotor through `OptimalControl`, beside its transcription by hand, and in a closed loop.

python -m bench.speed.control
"""

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402

STEPS, INSTANCES = 30, 32
CYCLES, GUST = 25, 0.01


def side_by_side():
    def call(workload):
        return lambda: jaxip.solve_batch(*workload[:3], in_axes=(None, 0))

    calls = {
        "by hand": call(workloads.application("quadrotor", STEPS, INSTANCES)),
        **{
            each: call(workloads.planned_quadrotor(STEPS, INSTANCES, each))
            for each in ("discrete", "rk4")
        },
    }
    firsts = {name: timing.measure(each, repeats=0) for name, each in calls.items()}
    for name, seconds in timing.in_turns(calls).items():
        batch = firsts[name].result
        print(
            f"{name:15}{seconds / INSTANCES * 1e3:6.2f} ms, first call {firsts[name].first:.1f} s, "
            f"{batch.stats.iterations.mean():.1f} iterations; {batch.message}"
        )
    by_hand = firsts.pop("by hand").result
    for name, (*_, batch) in firsts.items():
        apart = by_hand.x.reshape(INSTANCES, STEPS, -1)[..., 4:7] - batch.x.states[:, 1:, :3]
        same = timing.agreement(batch.objective, by_hand.objective)
        print(
            f"{name}: the same objective on {same:.0%}, paths at most {abs(apart).max():.1e} apart"
        )


def closed_loop():
    """Every instance flies its own loop. A cold solve starts from its state and hovering thrust."""
    planned = workloads.planned_quadrotor(STEPS, INSTANCES)
    given = vars(planned.problem._transcription) | {"initial": lambda state: state}
    flight, rng = jaxip.OptimalControl(**given), np.random.default_rng(0)
    states = np.hstack([planned.parameters, np.tile(planned.x0.states[0, 3:], (INSTANCES, 1))])
    guess = jax.vmap(flight.guess, (0, None))
    plans, counts = jaxip.solve_batch(flight, guess(states, planned.x0.controls[0]), states), []
    for _ in range(CYCLES):
        states = plans.x.states[:, 1].at[:, 7:].add(GUST * rng.normal(size=(INSTANCES, 6)))
        plans = jaxip.solve_batch(flight, flight.shift(plans), states)
        cold = jaxip.solve_batch(flight, guess(states, planned.x0.controls[0]), states)
        counts.append([[each.stats.iterations, each.success] for each in (plans, cold)])
    for name, (iterations, solved) in zip(
        ("shifted", "cold"), np.mean(counts, (0, 3)), strict=True
    ):
        print(f"{name}: {iterations:.1f} iterations, {solved:.1%} succeed")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    side_by_side()
    closed_loop()
