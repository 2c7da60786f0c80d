"""Compile for an H100 with XLA's GPU compiler and ptxas. No card is needed, and none is used.

It counts what each program would launch, and the loops and branches that go back to the host. A
native kernel's code is also run on the host, and compared with the CPU back end. It fails if a
figure exceeds its limit.

make gpu-compile
make gpu-compile CASES="hs71 --backend native"
"""

import argparse
import collections
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

import jaxip
from bench.models import workloads
from jaxip.backends.cuda.threads import WARP

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84929347584 cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
device_description_str: "H100"
"""
ARCHITECTURE = "sm_90"
GRADIENT = "-gradient"  # After a batch's name.
HELD = "hs71", "arm", "unicycle-20"
CASES = *HELD, "case14", "hs71" + GRADIENT  # The unicycle and the network are sparse.
# The most kernels and copies, and the most loops and branches.
LIMITS = {("hs71", "xla"): (500, 14)} | {(case, "native"): (25, 0) for case in HELD}
AGREEMENT = 1e-9


def toolkit():
    """The folder of NVIDIA's wheels, which XLA is then told of."""
    wheels = importlib.util.find_spec("nvidia")
    folders = [Path(path, "cu13") for path in wheels.submodule_search_locations] if wheels else []
    folder = next((path.resolve() for path in folders if (path / "bin/ptxas").exists()), None)
    if folder is None:
        sys.exit("NVIDIA's ptxas is not installed. `make gpu-compile` installs it.")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={folder}"
    return folder


def function(workload, backend, differentiated):
    def solve(p):
        return jaxip.solve_batch(
            workload.problem, workload.x0, p, in_axes=(None, 0), backend=backend
        )

    return jax.jit(jax.grad(lambda p: (solve(p).x ** 2).sum()) if differentiated else solve)


def assembled(lowered, ptxas):
    """A line for each kernel of jaxip's in the program."""
    call = r'kernel_data = "(.*?)".*tensor<\d+x(\d+)xui8>\)'
    for escaped, warp_bytes in re.findall(call, lowered.as_text()):
        with tempfile.TemporaryDirectory() as folder:
            text = re.sub(r"\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), escaped)
            Path(folder, "kernel.ptx").write_text(text)
            command, began = [ptxas, "-v", "-arch", ARCHITECTURE, "kernel.ptx"], time.perf_counter()
            report = subprocess.check_output(
                command, cwd=folder, stderr=subprocess.STDOUT, text=True
            )
        registers, stack, spilled = (
            max(map(int, re.findall(rf"(\d+) {words}", report)))
            for words in ("registers", "bytes (?:cumulative )?stack", "bytes spill stores")
        )
        yield (
            f"ptxas, {time.perf_counter() - began:.0f} s: {registers} registers, "
            f"{stack} B of stack, {spilled} B spilled; "
            f"{int(warp_bytes) // WARP / 1e3:.1f} kB of global memory a thread"
        )


def difference(workload, differentiated):
    """The largest between the kernel's code on the host and the CPU back end."""
    ours, theirs = (
        function(workload, backend, differentiated)(workload.parameters)
        for backend in ("cuda-on-host", "native")
    )
    if not differentiated:
        ours, theirs = ((each.x, each.objective, each.status) for each in (ours, theirs))
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return np.max([np.max(np.abs(a - b)) for a, b in pairs])


def report(case, backend, card, ptxas):
    """Print the figures, and return whether they are within their limits."""
    workload, differentiated = workloads.BATCHES[case.removesuffix(GRADIENT)](), GRADIENT in case
    given, began = workload.parameters, time.perf_counter()
    there = jax.NamedSharding(jax.sharding.Mesh([card], "card"), jax.P())
    kind, label = (
        jax.ShapeDtypeStruct(given.shape, given.dtype, sharding=there),
        f"{case:15}{backend:8}",
    )
    try:
        lowered = function(workload, backend, differentiated).lower(kind)
    except ValueError as error:
        if "too large for a thread" not in str(error):
            raise
        print(f"{label}{error}")
        return (case, backend) not in LIMITS
    compiled = lowered.compile()
    found = re.findall(r" (fusion|custom-call|copy|while|conditional)\(", compiled.as_text())
    counts, memory = collections.Counter(found), compiled.memory_analysis()
    kernels, copies = counts["fusion"] + counts["custom-call"], counts["copy"]
    loops, branches = counts["while"], counts["conditional"]
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    print(
        f"{label}{len(given):9}{kernels:9}{copies:8}{loops:7}{branches:10}{megabytes:9.1f}"
        f"{time.perf_counter() - began:9.0f}",
        flush=True,
    )
    most_launches, most_trips = LIMITS.get((case, backend), (np.inf, np.inf))
    within = kernels + copies <= most_launches and loops + branches <= most_trips
    if backend == "xla":
        return within
    lines, largest = list(assembled(lowered, ptxas)), difference(workload, differentiated)
    for line in *lines, f"on the host, it differs from the CPU back end by {largest:.1e}":
        print(f"    {line}", flush=True)
    return within and bool(lines) and (largest <= AGREEMENT or case not in HELD)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = f"{', '.join(workloads.BATCHES)}; any of them with {GRADIENT}"
    parser.add_argument("cases", nargs="*", default=CASES, help=names)
    parser.add_argument("--backend", choices=["xla", "native"])
    arguments, ptxas = parser.parse_args(), toolkit() / "bin/ptxas"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    card = topologies.get_topology_desc("card", "cuda", target_config=H100, topology="1x1x1")
    print(f"JAX {jax.__version__}, compiled for an H100 in float64. Nothing runs on a GPU.")
    print(f"{'':23}instances  kernels  copies  loops  branches       MB  seconds")
    beyond = [
        f"{case} ({backend})"
        for case in arguments.cases
        for backend in ([arguments.backend] if arguments.backend else ["xla", "native"])
        if not report(case, backend, card.devices[0], ptxas)
    ]
    if beyond:
        sys.exit(f"Beyond their limits: {', '.join(beyond)}.")


if __name__ == "__main__":
    main()
