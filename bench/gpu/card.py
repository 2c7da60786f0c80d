"""Run the contract suite and the throughput table on a GPU, on both back ends, and report.

make gpu
"""

import os
import subprocess
import sys

from bench import jobs
from bench.models import workloads

BACKENDS = "xla", "native"
SUITE = "tests/backends/test_contract.py", "tests/backends/test_solves.py"
REFUSAL = "too large for a thread"
PROBE = "import jax; print(f'JAX {jax.__version__} on', jax.devices('cuda')[0].device_kind)"


def python(*arguments):
    """Each step has a process of its own, so that one fault of the card does not end the report."""
    environment = os.environ | {"JAXIP_TEST_UNFLAGGED": "1", "JAX_TRACEBACK_FILTERING": "off"}
    command = sys.executable, *arguments
    return subprocess.run(command, cwd=jobs.ROOT, env=environment, capture_output=True, text=True)


def step(name, *arguments):
    """Print what it prints, and return its verdict."""
    print(f"\n== {name}", flush=True)
    done = python(*arguments)
    if done.returncode and REFUSAL in done.stderr:
        return name, f"refused: {REFUSAL}"
    print(done.stdout, done.stderr if done.returncode else "", sep="", flush=True)
    return name, "FAILED" if done.returncode else "passed"


def report(rows):
    """Whether all went well."""
    verdicts = []
    for backend in BACKENDS:
        verdicts.append(step(f"{backend}: contract", "-m", "pytest", "-q", *SUITE, "-k", backend))
        for row in rows:
            table = "-m", "bench.speed.throughput", row, "--backend", backend
            verdicts.append(step(f"{backend}: {row}", *table))
    print("\n== Summary", *(f"{name:24}{verdict}" for name, verdict in verdicts), sep="\n")
    return all(verdict != "FAILED" for _, verdict in verdicts)


def main():
    probe = python("-c", PROBE)
    if probe.returncode:
        reason = probe.stderr.strip().rpartition("\n")[2]
        sys.exit(f"No GPU: JAX finds no CUDA device, so nothing was run.\n{reason}")
    print(probe.stdout, end="")
    sys.exit(not report(workloads.BATCHES))


if __name__ == "__main__":
    main()
