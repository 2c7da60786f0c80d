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
ROUNDS = 7


def solve(name, workload, peer=None):
    """Seconds per iteration. Ipopt, if it is the `peer`, takes turns with the solver."""
    problem, x0, parameters, _ = workload
    calls = {"jaxip": lambda: jaxip.solve(problem, x0, parameters[0])}
    first, _, solution = timing.measure(calls["jaxip"], repeats=0)
    if peer:
        calls[peer] = solvers.prepare(peer, workload)[0]
    seconds, iterations = timing.in_turns(calls, ROUNDS), int(solution.stats.iterations)
    print(
        f"{name}: {jaxip.Status(int(solution.status)).name}, {iterations} iterations, "
        f"{seconds['jaxip']:.3f} s warm, {first:.1f} s first",
        flush=True,
    )
    if peer:
        same = timing.agreement(solution.objective[None], calls[peer]()) == 1
        print(f"  {seconds[peer] / seconds['jaxip']:.2f} x {peer}; same objective: {same}")
    return seconds["jaxip"] / iterations


def main():
    jax.config.update("jax_enable_x64", True)
    for name in CASES:
        solve(name, workloads.power_flow(name), "Ipopt")
    small = solve(f"unicycle, {5 * STEPS[0]} variables", workloads.unicycle(STEPS[0], 1), "Ipopt")
    large = solve(f"unicycle, {5 * STEPS[1]} variables", workloads.unicycle(STEPS[1], 1))
    print(f"  time per iteration grew {large / small:.1f} times")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
