"""Single solves of large sparse problems, warm and on one core, beside Ipopt.

python -m bench.speed.large
"""

import resource

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402
from bench.peers import solvers  # noqa: E402

CASES = ["case118_ieee", "case300_ieee", "case1354_pegase"]
STEPS = [2_000, 20_000]  # Five variables each.


def solve(name, workload):
    problem, x0, parameters, _ = workload
    ours = timing.measure(lambda: jaxip.solve(problem, x0, parameters[0]), repeats=2)
    iterations = int(ours.result.stats.iterations)
    print(
        f"{name}: {jaxip.Status(int(ours.result.status)).name}, {iterations} iterations, ", end=""
    )
    print(f"{ours.warm:.3f} s warm, {ours.first:.1f} s first", flush=True)
    return ours, ours.warm / iterations


def compare(name, workload):
    ours, per_iteration = solve(name, workload)
    theirs = solvers.measure("Ipopt", workload.symbolic, workload.parameters)
    same = timing.agreement(ours.result.objective[None], theirs.result) == 1
    print(
        f"  Ipopt {theirs.warm:.3f} s warm, {theirs.first:.1f} s to build; same objective: {same}"
    )
    print(f"  {theirs.warm / ours.warm:.2f} times Ipopt's speed", flush=True)
    return per_iteration


def main():
    jax.config.update("jax_enable_x64", True)
    for name in CASES:
        compare(name, workloads.power_flow(name))
    small = compare(f"unicycle, {5 * STEPS[0]} variables", workloads.unicycle(STEPS[0], 1))
    _, large = solve(f"unicycle, {5 * STEPS[1]} variables", workloads.unicycle(STEPS[1], 1))
    print(f"  time per iteration grew {large / small:.1f} times")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
