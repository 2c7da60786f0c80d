"""The first call's CPU time on one core, as a share of 3b37abc's. Needs a git clone.

python -m bench.speed.first_call [rows]   # with an empty cache, and in a second process
python -m bench.speed.first_call horizon  # a quadrotor of 300 steps against one of 30
python -m bench.speed.first_call minimize # 1,000 calls with new lambdas, beside SciPy's SLSQP
"""

import os
import sys
import tempfile
import time

from bench import jobs, release

jobs.pin_to_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy import optimize  # noqa: E402

import jaxip  # noqa: E402
from bench.models import fields, libraries, workloads  # noqa: E402
from bench.speed import figures  # noqa: E402

RELEASE = "3b37abc"
ROWS = {
    "hs71-solve": lambda: workloads.hs71(1),
    **{name: workloads.BATCHES[name] for name in ("hs71", "arm", "quadrotor")},
    "case118-solve": lambda: workloads.power_flow("case118_ieee"),
    **workloads.EVERYDAY,
    **{f"{name}-solve": build for name, build in workloads.SINGLES.items()},
}
LONG = {"quadrotor-300": lambda: workloads.application("quadrotor", 300, 32)}
# These run only if they are named. The last two need the `test` and the `outside` extras.
OTHERS = {
    "kriging": lambda: fields.kriging(64),
    "qubit": lambda: fields.qubit(16),
    "photons-solve": lambda: fields.photons(1),
    "diffrax-solve": lambda: libraries.predators(1),
    "mjx": lambda: libraries.reaching(256),
}
CALLS = 1000
MOST_ROUNDS, PATIENCE = 4, 30  # No round begins after so many seconds.


def first_call(row):
    """CPU seconds for the first call, and how many more that is than for the next."""
    problem, x0, parameters, _ = (ROWS | LONG | OTHERS)[row]()

    def call():
        began = time.process_time()
        if len(parameters) == 1:
            solution = jaxip.solve(problem, x0, parameters[0])
        else:
            solution = jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0))
        # Compared as a JAX array, it would add two compilations that are no part of the call.
        assert np.all(np.asarray(solution.status) == jaxip.Status.SUCCESS)
        return time.process_time() - began

    first = call()
    return first, first - call()


def in_new_process(folder, row, cache=""):
    os.environ["JAXIP_CACHE_DIR"] = cache
    return [float(word) for word in release.run(folder, __spec__.name, "--child", row).split()[-2:]]


def in_turns(released, row):
    """The least of each figure, over as many rounds as are quick. The machine's speed drifts."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < MOST_ROUNDS and time.perf_counter() - began < PATIENCE:
        with tempfile.TemporaryDirectory() as cache:
            ours = [in_new_process(jobs.ROOT, row, cache) for _ in range(2)]
        rounds.append([in_new_process(released, row), *ours])
    return np.min(rounds, axis=0).T.tolist()


def compare(rows):
    with release.unpacked(RELEASE) as released:
        for row in rows:
            (then, empty, filled), waits = in_turns(released, row)
            figures.keep("first_call", row, empty=waits[1], warm=waits[2])
            print(
                f"{row:15}{empty:5.1f} s against {then:5.1f} s: {empty / then:4.0%}; "
                f"in a second process {filled:4.1f} s: {filled / then:4.0%}",
                flush=True,
            )


def horizon():
    short, long = (in_new_process(jobs.ROOT, row)[1] for row in ("quadrotor", *LONG))
    print(f"30 steps compile in {short:.1f} s, and 300 in {long:.1f} s: {long / short:.1f} times")


def many_calls():
    targets = np.random.default_rng(0).normal(size=(CALLS, 3))
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    for name, minimize in (("jaxip", jaxip.minimize), ("SLSQP", optimize.minimize)):
        began = time.process_time()
        for target in targets:
            found = minimize(
                lambda x, t=target: ((x - t) ** 2).sum(), np.zeros(3), constraints=ball
            )
            assert np.allclose(found.x, target / max(1, np.linalg.norm(target)), atol=1e-2)
        print(f"{name}: {time.process_time() - began:.1f} s for {CALLS} calls")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    match sys.argv[1:]:
        case ["--child", row]:
            print(*first_call(row))
        case ["minimize"]:
            many_calls()
        case ["horizon"]:
            horizon()
        case words:
            compare(words or ROWS)
