"""Warm throughput as a multiple of Ipopt's, in each way of calling the solver.

python -m bench.speed.throughput            # every row, on JAX's default device or one core
python -m bench.speed.throughput arm single
"""

import argparse
import warnings

from bench import jobs

jobs.pin_to_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402
from bench.peers import solvers  # noqa: E402
from bench.speed import figures  # noqa: E402

SINGLES = {
    "single": lambda: workloads.hs71(256),
    "single-quadrotor": lambda: workloads.application("quadrotor", 30, 4),
    **workloads.SINGLES,
}
ROWS = workloads.BATCHES | workloads.EVERYDAY | SINGLES
WITH_GRADIENT = ("arm",)
LEAST_SAMPLE = 32  # Where a model has several minima, fewer instances tell little of either solver.


def batch_calls(name, workload, **options):
    problem, x0, parameters = workload.problem, workload.x0, jax.device_put(workload.parameters)
    mapped = jax.vmap(lambda p: jaxip.solve(problem, x0, p, **options))
    jitted, gradient = jax.jit(mapped), jax.jit(jax.grad(lambda p: (mapped(p).x ** 2).sum()))
    calls = {
        "solve_batch": lambda: jaxip.solve_batch(
            problem, x0, parameters, in_axes=(None, 0), **options
        ),
        "jit(vmap(solve))": lambda: jitted(parameters),
    }
    if name in WITH_GRADIENT:
        calls["jit(grad(vmap(solve)))"] = lambda: gradient(parameters)
    return calls, calls["solve_batch"]()


def single_calls(_, workload, **options):
    solve = jax.jit(lambda p: jaxip.solve(workload.problem, workload.x0, p, **options))
    rows = list(jax.device_put(workload.parameters))

    def one_by_one():
        for p in rows:
            solve(p).status.block_until_ready()

    solutions = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, rows))
    return {"jit(solve)": one_by_one}, solutions


def compare(name, backend):
    workload = ROWS[name]()
    calls, solutions = (single_calls if name in SINGLES else batch_calls)(
        name, workload, backend=backend
    )
    ipopt, sample = solvers.prepare("Ipopt", workload, LEAST_SAMPLE)
    seconds = timing.in_turns(calls | {"Ipopt": ipopt})
    theirs = seconds.pop("Ipopt") / sample
    good = timing.as_good(solutions.objective, ipopt())
    print(
        f"{name}: {np.mean(solutions.success):.1%} succeed in "
        f"{np.mean(solutions.stats.iterations):.1f} iterations, as good as Ipopt on {good:.0%} "
        f"of {sample}; Ipopt takes {theirs * 1e3:.2f} ms"
    )
    for call, total in seconds.items():
        each = total / len(workload.parameters)
        print(f"  {call:24}{each * 1e6:9.1f} us {theirs / each:7.1f} x Ipopt", flush=True)
    set_up = solvers.measure("Ipopt", workload.symbolic, workload.parameters[:1], 0).first
    ours = next(iter(seconds.values())) / len(workload.parameters)
    figures.keep("throughput", name, jaxip=ours, ipopt=theirs, set_up=set_up)


def main():
    rows = list(ROWS)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=rows, help=", ".join(rows))
    parser.add_argument("--backend")
    warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi's, on NumPy calls.
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, and Ipopt on one core.")
    arguments = parser.parse_args()
    for name in arguments.rows:
        compare(name, arguments.backend)


if __name__ == "__main__":
    main()
