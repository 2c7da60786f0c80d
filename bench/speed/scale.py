"""How a batch scales, and what a call costs. Each measurement needs a process of its own.

python -m bench.speed.scale stragglers | million | cores | devices | data | calls
"""

import functools
import os
import resource
import subprocess
import sys
import tempfile

from bench import jobs

# A child process inherits its parent's cores.
if sys.argv[1:] not in (["cores"], ["devices"], ["calls"]) and "ALL_CORES" not in os.environ:
    jobs.pin_to_one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxip  # noqa: E402
from bench import timing  # noqa: E402
from bench.models import workloads  # noqa: E402
from bench.peers import solvers  # noqa: E402

INSTANCES = 100_000
STRAGGLER_SHARE, STRAGGLER_FACTOR = 0.01, 10
PEER_INSTANCES = 256
DATA_SHAPE = 400_000, 12


def sweep(instances, **options):
    problem, x0, parameters, _ = workloads.hs71(instances)
    return lambda: jaxip.solve_batch(problem, x0, parameters, in_axes=(None, 0), **options)


def stragglers():
    """HS71 plus Rosenbrock's valley in two more variables, which stragglers start far along."""
    hs71, x0, parameters, _ = workloads.hs71(INSTANCES)
    problem = jaxip.Problem(
        lambda v, p: hs71.objective(v[0], p) + valley(v[1]),
        lambda v, p: hs71.eq(v[0], p),
        lambda v, p: hs71.ineq(v[0], p),
        bounds=((1.0, None), (5.0, None)),
    )

    def solve(distances):
        starts = x0, np.stack([-distances, distances**2], axis=1)
        return jaxip.solve_batch(problem, starts, parameters, in_axes=((None, 0), 0))

    def valley(y):
        return 100 * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2

    near, trials = np.full(INSTANCES, -1.0), np.arange(10.0, 101, 10)
    usual = solve(near).stats.iterations.mean()
    counts = solve(np.repeat(trials, INSTANCES // len(trials))).stats.iterations
    long_enough = trials[counts.reshape(len(trials), -1).mean(1) >= STRAGGLER_FACTOR * usual]
    slow = np.random.default_rng(0).random(INSTANCES) < STRAGGLER_SHARE
    far = np.where(slow, long_enough[0], near)
    without, mixed = (timing.measure(lambda d=d: solve(d), 3) for d in (near, far))
    counts = mixed.result.stats.iterations
    print(mixed.result.message)
    print(f"{slow.mean():.1%} take {counts[slow].mean():.0f} iterations, the others {usual:.1f}")
    print(f"the batch takes {mixed.warm / without.warm:.2f} times as long with them")


def million():
    small, large = (timing.measure(sweep(size), 2) for size in (INSTANCES, 10 * INSTANCES))
    print(large.result.message)
    print(f"time per instance: {large.warm / small.warm / 10:.2f} times that of {INSTANCES}")
    _print_peak_memory()


def one_core():
    print(timing.measure(sweep(INSTANCES)).warm)


def cores():
    alone, together = _child("one_core"), _child("one_core", ALL_CORES="1")
    print(
        f"{len(os.sched_getaffinity(0))} cores give {alone / together:.2f} times one's throughput"
    )


def data():
    """A few logistic fits, which differ in their penalty, to one large matrix."""
    rng = np.random.default_rng(0)
    cases = rng.normal(size=DATA_SHAPE)
    signs = np.sign(cases @ rng.normal(size=DATA_SHAPE[1]) + rng.logistic(size=len(cases)))

    def loss(b, penalty, cases=cases, signs=signs):
        return jnp.logaddexp(0, -signs * (cases @ b)).mean() + penalty * b @ b

    x0, penalties = np.zeros(DATA_SHAPE[1]), np.logspace(-4, 0, 5)
    for label, shared in (("as an argument", (cases, signs)), ("closed over", ())):
        axes = None, 0, *[None] * len(shared)
        call = functools.partial(jaxip.solve_batch, jaxip.Problem(loss), in_axes=axes)
        first, warm, solution = timing.measure(functools.partial(call, x0, penalties, *shared), 1)
        print(f"{label}: {solution.success.sum()} succeed; {first:.1f} s first, {warm:.2f} s warm")
        _print_peak_memory()


def _print_peak_memory():
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def devices():
    alone = _child("one_core")
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.sharding.Mesh(jax.devices("cpu"), "instances")
    both = timing.measure(sweep(INSTANCES, mesh=mesh))
    print(f"two devices give {alone / both.warm:.2f} times the throughput of one core")


def first_call():
    problem, x0, parameters, _ = workloads.hs71(1)
    print(timing.measure(lambda: jaxip.solve(problem, x0, parameters[0]), 0).first)


def first_batch():
    print(timing.measure(sweep(8192), 0).first)


def ipopt_solve():
    *_, parameters, symbolic = workloads.hs71(PEER_INSTANCES)
    print(solvers.measure("Ipopt", symbolic, parameters).warm / PEER_INSTANCES)


def repeated_call():
    """With no iterations to run, what is left is mostly the call."""
    problem, x0, parameters, _ = workloads.hs71(1)
    x0, p = jnp.asarray(x0), jnp.asarray(parameters[0])
    print(timing.measure(lambda: jaxip.solve(problem, x0, p, max_iter=0), 1000).warm)


def calls():
    ipopt = _child("ipopt_solve")
    for name in ("first_call", "first_batch"):
        times = {name: _child(name), "  on all cores": _child(name, ALL_CORES="1")}
        with tempfile.TemporaryDirectory() as folder:
            _child(name, JAX_COMPILATION_CACHE_DIR=folder)
            times["  from the persistent cache"] = _child(name, JAX_COMPILATION_CACHE_DIR=folder)
        for label, seconds in times.items():
            print(f"{label}: {seconds:.1f} s, or {seconds / ipopt:.0f} of Ipopt's solves")
    print(f"a repeated eager call with max_iter=0: {_child('repeated_call') * 1e6:.0f} us")


def _child(name, **environment):
    command = [sys.executable, "-m", "bench.speed.scale", name]
    return float(subprocess.check_output(command, env=os.environ | environment))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    children = one_core, first_call, first_batch, ipopt_solve, repeated_call
    commands = stragglers, million, cores, devices, data, calls, *children
    chosen = [command for command in commands if [command.__name__] == sys.argv[1:]]
    chosen[0]() if chosen else sys.exit(__doc__)
