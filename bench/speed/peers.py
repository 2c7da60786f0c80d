"""The other solvers' warm throughput as a multiple of Ipopt's, on the batches of `throughput`.

python -m bench.speed.peers                    # every row and peer
python -m bench.speed.peers arm --only fatrop
"""

import argparse
import multiprocessing
import warnings

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402

from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402
from bench.peers import from_jax, solvers  # noqa: E402
from bench.speed import figures  # noqa: E402

NAMES = [*solvers.NAMES[1:], *from_jax.BUILDERS]
PATIENCE = 60  # Seconds for one peer on one row, with its compilation.
AS_GOOD = 0.8  # The share of its objectives that must be no higher than Ipopt's.
JAX_SAMPLE = 2**8  # Variables over all instances that a peer in JAX gets at once.


def measure(row, name):
    warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi's, on NumPy calls.
    jax.config.update("jax_enable_x64", True)
    workload = workloads.BATCHES[row]()
    if name in from_jax.BUILDERS:
        model = from_jax.Flat.of(workload)
        sample = workload.parameters[: max(1, JAX_SAMPLE // len(model.x0))]
        solve = from_jax.BUILDERS[name](model, sample[0])
        timed = timing.measure(lambda: solve(sample), repeats=1)
        seconds, objectives = timed.warm / len(sample), timed.result
    else:
        seconds, objectives = solvers.rate(name, workload)
    ipopt, theirs = solvers.rate("Ipopt", workload)
    good = timing.as_good(objectives, theirs)
    print(f"{row:12}{name:10}{ipopt / seconds:8.3f} x Ipopt, as good on {good:.0%}", flush=True)
    if good >= AS_GOOD:
        figures.keep("peers", f"{row}-{name}", work=row, peer=name, ratio=ipopt / seconds)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=workloads.BATCHES)
    parser.add_argument("--only", nargs="+", default=NAMES, choices=NAMES)
    arguments = parser.parse_args()
    for row in arguments.rows:
        for name in arguments.only:
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(row, name))
            process.start()
            process.join(PATIENCE)
            if process.exitcode != 0:
                reason = f"no answer in {PATIENCE} s" if process.is_alive() else "an error"
                print(f"{row:12}{name:10} {reason}", flush=True)
                process.kill()


if __name__ == "__main__":
    main()
