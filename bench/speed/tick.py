"""A tick of the car's controller: beside fatrop and Ipopt, and with one iteration.

python -m bench.speed.tick [--tune]

It needs a C compiler. `--tune` times the peers from each of several first barrier parameters.
"""

from bench import jobs

jobs.pin_to_one_core()

import ctypes  # noqa: E402
import functools  # noqa: E402
import re  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from pathlib import Path  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.flatten_util import ravel_pytree  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.peers import car as peers  # noqa: E402
from notebooks import car  # noqa: E402

TICKS, RUNS, ALIGNMENT = 200, 9, 64
REAL_TIME = {"real_time": True, "max_iter": 1}
PEERS = {"fatrop": ("fatrop", False), "fatrop, in C": ("fatrop", True), "Ipopt": ("Ipopt", False)}


def beside_peers(states, controls, plans):
    """Each solver gets the states of our closed loop, and is timed from the second tick on."""
    given, first = inputs(states, controls), jax.tree.map(lambda leaf: leaf[0], plans)
    one = jax.jit(car.tick)

    @jax.jit
    def in_one_program(first, states):
        def cycle(plan, state):
            plan, control = car.tick(plan, state)
            return plan, (plan.objective, control)

        return jax.lax.scan(cycle, first, states)[1]

    def from_python():
        plan, found = first, []
        for state in states[1:]:
            plan, control = one(plan, state)
            found.append((np.asarray(plan.objective), np.asarray(control)))
        return tuple(map(np.array, zip(*found, strict=True)))

    ours = {"jaxip": lambda: in_one_program(first, states[1:]), "a call a tick": from_python}
    solvers = {name: (call, plans.stats.iterations[1:].mean()) for name, call in ours.items()}
    solvers |= {name: peers.replay(peer, given, in_c) for name, (peer, in_c) in PEERS.items()}
    answers = {name: call() for name, (call, _) in solvers.items()}
    seconds = timing.in_turns({name: call for name, (call, _) in solvers.items()}, rounds=5)
    print(f"{'':15}{'ms a tick':>10}{'ratio':>7}{'iterations':>12}  Farthest objective and control")
    for name, (objectives, applied) in answers.items():
        print(
            f"{name:15}{seconds[name] / (TICKS - 1) * 1e3:10.2f}"
            f"{seconds[name] / seconds['jaxip']:7.1f}{solvers[name][1]:12.1f}"
            f"{abs(objectives - plans.objective[1:]).max():20.0e}"
            f"{abs(applied - controls[1:]).max():12.0e}"
        )


def inputs(states, controls):
    return np.hstack([states, np.vstack([np.zeros(2), controls[:-1]])])


def tune(states, controls):
    for name in peers.BARRIERS:
        for barrier in 10.0 ** -np.arange(1, 8):
            solve, iterations = peers.replay(name, inputs(states, controls), barrier=barrier)
            seconds = timing.measure(solve, repeats=1).warm / (TICKS - 1)
            print(f"{name} from {barrier:.0e}: {seconds * 1e3:.2f} ms, {iterations:.1f} iterations")


def one_iteration(converged):
    states, controls, _ = jax.device_get(jax.jit(lambda: car.drive(TICKS, **REAL_TIME))())
    cost = car.total_cost(states, controls)
    print(f"One iteration a tick costs {cost:.3f}, and convergence {converged:.3f}.", end=" ")
    print(f"That is {cost / converged - 1:+.1%}.")
    least = least_times(states)
    print(
        f"Exported to C, at its fastest of {RUNS} runs: the median tick takes "
        f"{np.median(least) * 1e3:.3f} ms, and the slowest {least.max() / np.median(least):.2f} "
        "times that."
    )


def least_times(states):
    """Of each real-time tick. It is called as C, so that no overhead evens the times out."""
    with tempfile.TemporaryDirectory() as folder:
        function = functools.partial(car.tick, **REAL_TIME)
        jaxip.export_c(function, car.first_plan(), car.START, name="tick", folder=folder)
        subprocess.run("cc -shared tick.o -lm -o tick.so".split(), cwd=folder, check=True)
        size = int(
            re.search(r"define TICK_WORK_BYTES (\d+)", Path(folder, "tick.h").read_text())[1]
        )
        tick = ctypes.CDLL(f"{folder}/tick.so").tick
    tick.argtypes, tick.restype = [ctypes.c_void_p] * 5, None
    memory, control = np.empty(size + ALIGNMENT, np.uint8), np.empty(2)
    work = memory.ctypes.data + -memory.ctypes.data % ALIGNMENT
    seconds = np.empty((RUNS, len(states)))
    for run in seconds:
        plan = np.array(ravel_pytree(car.first_plan())[0], float)
        for number, state in enumerate(states):
            places = [array.ctypes.data for array in (plan, state, plan, control)]
            began = time.perf_counter()
            tick(work, *places)
            run[number] = time.perf_counter() - began
    return seconds.min(axis=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states, controls, plans = jax.device_get(jax.jit(lambda: car.drive(TICKS))())
    assert plans.success.all()
    if "--tune" in sys.argv:
        tune(states, controls)
    else:
        beside_peers(states, controls, plans)
        one_iteration(car.total_cost(states, controls))
