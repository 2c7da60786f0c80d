"""Warm throughput as a multiple of Ipopt's, beside other peers and the floor.

python -m bench.speed.throughput               # every row, on JAX's default device or one core
python -m bench.speed.throughput hs71 --quick  # one row, beside Ipopt alone
"""

import argparse

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402
from bench.peers import solvers  # noqa: E402
from bench.speed import floor  # noqa: E402

ROWS = {
    "hs71": lambda: workloads.hs71(8192),
    "single": lambda: workloads.hs71(256),
    "control-25": lambda: workloads.unicycle(5, 1024),
    "control-100": lambda: workloads.unicycle(20, 256),
    "power-flow": lambda: workloads.power_flow("case14_ieee", 256),
}
PEER_SECONDS = 1.0  # Peers solve one instance at a time, so a sample this long gives their rate.
PILOT = 4


def ours(workload, batched):
    """A timing of all instances, whose result is their objectives, successes and iterations."""
    problem, x0, parameters, _ = workload
    if batched:
        timed = timing.measure(
            lambda: jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0))
        )
        return timed._replace(result=_summary(timed.result))
    solve, rows = jax.jit(lambda p: jaxip.solve(problem, x0, p)), list(jax.device_put(parameters))
    timed = timing.measure(lambda: [jax.block_until_ready(solve(p)) for p in rows])
    return timed._replace(result=np.transpose([_summary(each) for each in timed.result]))


def _summary(solution):
    return np.array([solution.objective, solution.success, solution.stats.iterations])


def peer_seconds(name, workload, objectives):
    """Per instance. Also the share of its sample on which the peer reaches our objective."""
    pilot = solvers.measure(name, workload.symbolic, workload.parameters[:PILOT], repeats=0)
    sample = workload.parameters[: max(PILOT, int(PILOT * PEER_SECONDS / pilot.warm))]
    timed = solvers.measure(name, workload.symbolic, sample)
    return timed.warm / len(sample), timing.agreement(objectives, timed.result)


def compare(name, quick):
    workload, batched = ROWS[name](), name != "single"
    timed = ours(workload, batched)
    (objectives, successes, iterations), each = timed.result, timed.warm / len(workload.parameters)
    print(
        f"== {name}: {successes.mean():.1%} succeed in {iterations.mean():.1f} iterations; "
        f"first call {timed.first:.1f} s"
    )
    names = solvers.NAMES[:1] if quick else solvers.NAMES
    rates = {"jaxip": (each, 1.0)} | {n: peer_seconds(n, workload, objectives) for n in names}
    for solver, (seconds, same) in rates.items():
        ratio = rates["Ipopt"][0] / seconds
        print(f"{solver:10}{seconds * 1e6:9.1f} us {ratio:7.2f} x Ipopt, same objective {same:.0%}")
    if not quick:
        explain(each, iterations.mean(), floor.measure(workload, batched))


def explain(each, iterations, stages):
    parts = {
        "floor": iterations * stages.floor,
        "tests, solves and search": iterations * (stages.iteration - stages.floor),
        "start and last test": stages.start + stages.iteration,
    }
    parts["rare branches, idle slots, calls"] = each - sum(parts.values())
    print(
        f"floor {parts['floor'] * 1e6:.1f} us: jaxip takes {each / parts['floor']:.1f} times that"
    )
    print("; ".join(f"{part} {seconds / each:.0%}" for part, seconds in parts.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jaxip runs on {jax.devices()[0].device_kind}, and the peers on one core.")
    for name in arguments.rows:
        compare(name, arguments.quick)


if __name__ == "__main__":
    main()
