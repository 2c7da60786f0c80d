"""Warm throughput on one core, as a multiple of Ipopt's.

python -m bench.speed
"""

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402

import jaxip  # noqa: E402
from bench import timing, workloads  # noqa: E402

PEER_INSTANCES = 512  # Peers solve one at a time, so a sample gives their rate.


def main():
    jax.config.update("jax_enable_x64", True)
    problem, x0, parameters, symbolic = workloads.hs71(8192)
    ours = timing.measure(lambda: jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0)))
    theirs = timing.peer("ipopt", symbolic, parameters[:PEER_INSTANCES])
    each, ipopt = ours.warm / len(parameters), theirs.warm / PEER_INSTANCES
    print(ours.result.message)
    print(f"jaxip {each * 1e6:.1f} us, Ipopt {ipopt * 1e6:.0f} us: {ipopt / each:.0f} times")
    print(f"first call {ours.first:.1f} s")
    print(f"same objective: {timing.agreement(ours.result.objective, theirs.result):.1%}")


if __name__ == "__main__":
    main()
