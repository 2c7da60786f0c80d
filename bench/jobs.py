"""Run jobs in worker processes, and cache each result until the package or JAX changes."""

import ast
import functools
import hashlib
import json
import multiprocessing
import os
import warnings
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parent.parent
CACHE = Path(os.environ.get("JAXIP_BENCH_CACHE", ROOT / ".cache/bench"))
JOBS_PER_WORKER = 25  # Compiled programs pile up, so workers are replaced.
ONE_THREAD = "--xla_cpu_multi_thread_eigen=false"


@functools.cache
def fingerprint():
    """A hash of JAX's version and the package's code, without its comments and docstrings."""
    digest = hashlib.sha256(f"{metadata.version('jax')} {metadata.version('jaxlib')}".encode())
    for path in sorted((ROOT / "jaxip").rglob("*.py")):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()[:12]


def _cached(function, path, job):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi's, on NumPy calls.
            path.write_text(json.dumps(function(*job)))
    return json.loads(path.read_text())


def run(function, jobs, workers, optimization=0, keep_workers=False, peer=False):
    """Yield `function(*job)` for each job, in order.

    Counts do not depend on machine code's speed, so by default little time goes into optimising it.
    """
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        ONE_THREAD,
        f"--xla_backend_optimization_level={optimization}",
    ]
    os.environ.update(
        XLA_FLAGS=" ".join(flags).strip(), JAX_ENABLE_X64="1", OPENBLAS_NUM_THREADS="1"
    )
    folder = CACHE / ("peers" if peer else fingerprint()) / function.__name__
    paths = [
        folder / f"{job[0]}-{hashlib.sha256(repr(job).encode()).hexdigest()[:8]}.json"
        for job in jobs
    ]
    context = multiprocessing.get_context("spawn")
    with context.Pool(workers, maxtasksperchild=None if keep_workers else JOBS_PER_WORKER) as pool:
        pending = [
            None if path.exists() else pool.apply_async(_cached, (function, path, job))
            for path, job in zip(paths, jobs, strict=True)
        ]
        for path, result in zip(paths, pending, strict=True):
            yield json.loads(path.read_text()) if result is None else result.get()


def pin_to_one_core():
    """Call before importing JAX, whose thread pools take their size from the cores allowed."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
