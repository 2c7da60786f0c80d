"""What a running solve prints on the host: the iteration table and the progress bar."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxip.solution import History, Solution

HEADER = "iter    objective    inf_pr   inf_du    compl lg(mu)    ||d|| lg(rg)    alpha  ls"
LINES_PER_HEADER = 10
BAR_WIDTH = 30


def on_host(function: Callable[..., None], *inputs: Any) -> None:
    """Have the running program call `function` with `inputs` as NumPy arrays.

    They travel as bits. A callback's thread may not have x64 on, and would round them.
    """
    leaves, structure = jax.tree.flatten(inputs)
    wide = [jax.numpy.result_type(leaf) == np.float64 for leaf in leaves]

    def pack(leaf: Any, is_wide: bool) -> Any:
        return jax.lax.bitcast_convert_type(leaf, np.uint32) if is_wide else leaf

    def unpack(leaf: Any, is_wide: bool) -> np.ndarray:
        return np.ascontiguousarray(leaf).view(np.float64)[..., 0] if is_wide else np.asarray(leaf)

    def call(*packed: Any) -> None:
        function(*jax.tree.unflatten(structure, map(unpack, packed, wide)))

    jax.debug.callback(call, *map(pack, leaves, wide))


def print_iteration(shown: Any, iteration: Any, line: History) -> None:
    """One line of the table. Its columns are Ipopt's, where Ipopt has the same."""
    if not shown:
        return
    if iteration % LINES_PER_HEADER == 0:
        print(HEADER)
    print(
        f"{int(iteration):4}{'r' if line.restoration else ' '}{line.objective:14.7e}",
        *(f"{e:8.2e}" for e in (line.feasibility, line.stationarity, line.complementarity)),
        _logarithm(line.barrier),
        f"{line.step_size:8.2e}",
        _logarithm(line.shift),
        f"{line.step_fraction:8.2e}{'n' if line.negative_curvature else ' '}",
        f"{int(line.evaluations):2}",
        flush=True,
    )


def _logarithm(value: Any) -> str:
    return f"{math.log10(value):6.1f}" if value > 0 else f"{'-':>6}"


def print_summary(solution: Solution) -> None:
    if not np.ndim(solution.status):
        counts = (f"{name}: {int(n)}" for name, n in solution.stats._asdict().items())
        print("\n" + ", ".join(counts).replace("_", " "))
        print(f"objective: {float(solution.objective):.9g}")
    print(solution.message, flush=True)


class Bar:
    """A bar that redraws its own line, as terminals and notebooks both allow.

    Each of this process's `devices` reports how many of its `each` instances are finished.
    """

    def __init__(self, total: int, devices: int, each: int) -> None:
        self.total, self.work = total, devices * each
        self.finished: dict[int, int] = {}
        self.began = 0.0

    def report(self, device: Any, finished: Any) -> None:
        # A compiled program keeps its bar, so a report of zero may begin a new run.
        if not finished and (not self.finished or int(device) in self.finished):
            self.finished, self.began = {}, time.monotonic()
        self.finished[int(device)] = int(finished)
        done, elapsed = sum(self.finished.values()) / self.work, time.monotonic() - self.began
        left = f"{elapsed * (1 - done) / done:.0f} s" if done else "?"
        bar = ("#" * int(done * BAR_WIDTH)).ljust(BAR_WIDTH)
        counts = f"{round(done * self.total)}/{self.total}"
        line = f"\r{int(100 * done):3}% |{bar}| {counts} [{elapsed:.0f} s, {left} left]  "
        print(line, end="\n" if done == 1 else "", file=sys.stderr, flush=True)
