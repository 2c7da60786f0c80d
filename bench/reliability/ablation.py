"""What each part of the default method buys, on the small problems of the development set.

python -m bench.reliability.ablation [workers]
"""

import sys
from unittest import mock

import numpy as np

from bench import jobs, tables
from bench.reliability import counts

LARGEST = 14  # Variables and rows, so that one shared compilation serves nearly all.


def _never_restore(state, local, iterate, infeasible):
    return state, infeasible & False


def _one(like, *_):
    return 0 * like + 1


# What to replace in the package to take each part out.
PARTS = {
    "nothing": {},
    "restoration": {"engine.restoration.switch": _never_restore},
    "scaling": {"model.scaling._power_of_two": _one},
    "non-monotone acceptance": {"methods.gradient_flow.MEMORY": 0.0},
    "leaps": {"methods.parts.watchdog.LONGEST_LEAP": 0.0},
    "restarts": {"engine.stopping.MAX_RESTARTS": 0, "engine.progress.ASTRAY_PATIENCE": 10**6},
    "stabilised rows": {"methods.parts.newton.SOFTNESS": 0.0},
    "raising a jammed barrier": {"methods.parts.barrier.JAMMED_STEP": 0.0},
    "least-squares multipliers": {"methods.parts.newton.LARGEST_ESTIMATE": 0.0},
    "iterative refinement": {"linalg.kkt.MAX_REFINEMENTS": 1},
    "slack resets": {"methods.parts.flow_search.reset_slacks": lambda model, point, ratio: point},
    "the cap on the violation": {"methods.parts.merit.LEAST_VIOLATION_CAP": np.inf},
    "the left-over violation": {"methods.parts.newton.RUNNING_OFF": np.inf},
    "negative curvature": {
        "methods.gradient_flow.NEAR_FEASIBLE": -1.0,
        "engine.stopping.MAX_ESCAPES": 0,
    },
}


def solve_without(name, part):
    # Each part has its own workers, so nothing compiled with another is reused.
    for target, replacement in PARTS[part].items():
        mock.patch(f"jaxip.{target}", replacement).start()
    return counts.solve(name, (), "linear_solver=Dense()", shared=True)


def main(workers=2):
    names = [row["problem"] for row in tables.read("ipopt") if tables.size(row) <= LARGEST]
    print(f"| Without | Verified, of {len(names)} | True minima | Median | Mean of the verified |")
    for part in PARTS:
        work = [(name, part) for name in names]
        results = list(jobs.run(solve_without, work, workers, keep_workers=True))
        good = list(filter(counts.verified, results))
        cells = (
            len(good),
            sum(result["second_order"] for result in good),
            np.median([result["iterations"] for result in results]),
            np.mean([result["iterations"] for result in good]).round(1),
        )
        print("", part, *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
