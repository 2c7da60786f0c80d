"""What `verbose` prints: a line per iteration, and a summary."""

import math
from typing import Any

import numpy as np

from jaxip.solution import History, Solution

HEADER = "iter    objective    inf_pr   inf_du    compl lg(mu)    ||d|| lg(rg)    alpha  ls"
LINES_PER_HEADER = 10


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


def print_try(method: str, is_new: bool) -> None:
    print(f"\nA second try, with {method}:" if is_new else f"\n{method} goes on:", flush=True)


def _logarithm(value: Any) -> str:
    return f"{math.log10(value):6.1f}" if value > 0 else f"{'-':>6}"


def print_summary(solution: Solution) -> None:
    if not np.ndim(solution.status):
        counts = (f"{name}: {int(n)}" for name, n in solution.stats._asdict().items())
        print("\n" + ", ".join(counts).replace("_", " "))
        print(f"objective: {float(solution.objective):.9g}")
    print(solution.message, flush=True)
