"""Count the loops and branches of a batch that is lowered for CUDA, now and in the first release.

Each trip of a loop and each branch costs a GPU a round trip to the host. Nothing is run.

python -m bench.speed.round_trips
"""

import sys

import jax

import jaxip
from bench import release
from bench.models import workloads

ROWS = ("hs71", "arm", "unicycle-20")


def count(row):
    problem, x0, parameters, _ = workloads.BATCHES[row]()
    solve = jax.jit(lambda p: jaxip.solve_batch(problem, x0, p, in_axes=(None, 0)).x)
    text = jax.export.export(solve, platforms=["cuda"])(parameters).mlir_module()
    return f"{text.count('stablehlo.while')} loops, {text.count('stablehlo.case')} branches"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(count(sys.argv[1]))
    else:
        with release.unpacked() as released:
            for row in ROWS:
                print(f"{row:12}{count(row)}, against {release.run(released, __spec__.name, row)}")
