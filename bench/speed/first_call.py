"""The first call's CPU time on one core, as a share of the first release's. Needs a git clone.

python -m bench.speed.first_call [rows]
python -m bench.speed.first_call minimize   # 1,000 calls with new lambdas, beside SciPy's SLSQP
"""

import sys
import time

from bench import jobs, release

jobs.pin_to_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy import optimize  # noqa: E402

import jaxip  # noqa: E402
from bench.models import workloads  # noqa: E402

ROWS = {
    "hs71-solve": lambda: workloads.hs71(1),
    **{name: workloads.BATCHES[name] for name in ("hs71", "arm", "quadrotor")},
    "case118-solve": lambda: workloads.power_flow("case118_ieee"),
}
CALLS = 1000


def first_call(row):
    problem, x0, parameters, _ = ROWS[row]()
    began = time.process_time()
    if len(parameters) == 1:
        solution = jaxip.solve(problem, x0, parameters[0])
    else:
        solution = jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0))
    assert np.all(np.asarray(solution.status) == jaxip.Status.SUCCESS)
    return time.process_time() - began


def compare(rows):
    with release.unpacked() as released:
        for row in rows:
            now, then = (
                float(release.run(folder, __spec__.name, "--child", row))
                for folder in (jobs.ROOT, released)
            )
            print(f"{row:14}{now:6.1f} s against {then:5.1f} s: {now / then:.0%}", flush=True)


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
            print(first_call(row))
        case ["minimize"]:
            many_calls()
        case rows:
            compare(rows or ROWS)
